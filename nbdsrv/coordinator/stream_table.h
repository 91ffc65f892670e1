/*
 * The open streams. A roster changes in two steps: the next one is saved, and only then does it
 * become the current one and reach the nodes. So nothing depends on a change that a crash could
 * undo.
 */
#pragma once

#include "cluster/messages/replica_set.h"
#include "nbdsrv/state/state_backend.h"
#include "nbdsrv/volume.h"
#include "recovery/decision.h"

enum {
    STREAM_TABLE_CLOSED_MAX = 64
};

/* What the owner's or the keeper's node has said in a takeover. */
struct seal_report {
    struct replica_facts facts;
    bool is_asked, has_gaps;
    bool is_given_up; /* by the operator, who may have to give up the other seat too */
};

enum change_state {
    CHANGE_STATE_NONE,
    CHANGE_STATE_WAITING, /* `next` is set, and waits for a save to begin */
    CHANGE_STATE_SAVING,  /* the save in flight has it */
};

struct open_stream {
    struct list link;
    struct server_volume *volume;
    struct replica_set replica_set, next;
    enum change_state change_state;
    bool is_forgettable; /* its writer has closed it with no write unanswered */
    struct lease_holder holder;

    /* For takeover.c. */
    struct seal_report primary_report, keeper_report;
    bool has_complained;

    /* For admin_server.c. */
    uint64_t drain_asked_id, drained_id, discard_asked_id, discarded_id;
};

struct stream_table {
    struct io *io;
    struct members *members;
    struct server_volumes *volumes;
    struct io_task *watcher; /* runs when a stream has changed or closed */
    struct state_backend *backend;
    struct encoder (*encode)(struct stream_table *table); /* all of the state, for `backend` */
    /* An open stream has a new roster. */
    void (*published)(struct stream_table *table, struct open_stream *stream);
    uint64_t cluster_id; /* the authority's id */
    uint64_t last_id;    /* the last number handed out; it counts on from that id */
    struct list streams;

    uint64_t old_lease_ms, started_ms;
    struct io_task save;
    uint64_t begun_saves, ended_saves;
    struct io_task *save_watcher; /* runs when one has ended */
    bool is_saving, wants_save;   /* the second: once the one in flight has ended */
    struct pool pool;
    struct ranges *sets; /* by a stream's place in the pool */
    /* For writers that come back: which of their unanswered writes were kept. */
    struct replica_set closed[STREAM_TABLE_CLOSED_MAX];
    size_t closed_count;
};

/* Needs the fields up to `published`. */
void stream_table_init(struct stream_table *table);

/* Goes on from a stored state. One that is empty gets a new id. */
void stream_table_resume(struct stream_table *table, uint64_t cluster_id, uint64_t last_id,
                         uint64_t old_lease_ms);

/* Forgets all streams, and any save in flight. */
void stream_table_clear(struct stream_table *table);

/* Adds a stream with this roster, and no save. Returns NULL if there are too many. */
struct open_stream *stream_table_add(struct stream_table *table, struct server_volume *volume,
                                     const struct replica_set *replica_set);

void stream_table_remember(struct stream_table *table, const struct replica_set *closed);

struct open_stream *stream_table_find(const struct stream_table *table, uint64_t stream_id);

static inline bool open_stream_is_changing(const struct open_stream *stream)
{
    return stream->change_state != CHANGE_STATE_NONE;
}

/* Closes the stream under a new epoch, which fences its owner. Not while it is changing. */
void stream_table_abandon(struct stream_table *table, struct open_stream *stream);

/* Hands out no number up to this one any more. */
void stream_table_skip_to(struct stream_table *table, uint64_t last_id);

/* Starts a change, and returns the next roster to edit. Not while it is changing. */
struct replica_set *stream_table_change(struct stream_table *table, struct open_stream *stream);

/* Records that answered writes of the stream may be lost, and tells the nodes. */
void stream_table_note_loss(struct stream_table *table, struct open_stream *stream);

/* Saves the state, and then announces new volumes and sizes. Returns the number of that save. */
uint64_t stream_table_save(struct stream_table *table);

static inline bool stream_table_has_saved(const struct stream_table *table, uint64_t save_number)
{
    return table->ended_saves >= save_number;
}

/* Ends the volume's `is_withheld`. */
void stream_table_announce(struct stream_table *table, struct server_volume *volume);

void stream_table_send_volumes(struct stream_table *table, struct member *member);

/* Tells a member of all volumes, and of the rosters that concern it. */
void stream_table_sync(struct stream_table *table, struct member *member);

/* From a member. */
enum handler_result stream_table_take_open(struct stream_table *table, struct member *member,
                                           struct server_volume *volume,
                                           const struct open_message *open);
enum handler_result stream_table_take_change(struct stream_table *table, struct member *member,
                                             const struct set_change_message *message);

/* The stream's owner, if that life of it may still be running. */
struct member *stream_table_live_primary(const struct stream_table *table,
                                         const struct open_stream *stream);

/* With room above it for the epochs. */
static inline uint64_t coordinator_id_make(uint64_t random)
{
    return max_u64(random >> 3, 1);
}
