/*
 * Keeps a coordinator's open streams and their replica sets. A replica set changes in two steps.
 * The new one is saved first, and only then becomes current and is sent to the nodes. So nothing
 * depends on a change that a crash could undo.
 */
#pragma once

#include "cluster/messages/replica_set.h"
#include "nbdsrv/state/state_backend.h"
#include "nbdsrv/volume.h"
#include "recovery/decision.h"

enum {
    STREAM_TABLE_CLOSED_MAX = 64
};

/* What the primary's or the keeper's node has reported in a takeover. */
struct seal_report {
    struct replica_facts facts;
    bool is_asked, has_gaps;
    bool is_given_up; /* by the operator, who may have to give up the other slot too */
};

enum change_state {
    CHANGE_STATE_NONE,
    CHANGE_STATE_WAITING, /* `next` is set, and waits for a save to begin */
    CHANGE_STATE_SAVING,  /* the save in flight includes `next` */
};

struct open_stream {
    struct list link;
    struct server_volume *volume;
    struct replica_set replica_set, next;
    enum change_state change_state;
    bool is_forgettable; /* its writer closed it with no unacknowledged write */
    struct lease_holder holder;

    /* For takeover.c. */
    struct seal_report primary_report, keeper_report;
    bool has_warned;

    /* For admin_server.c. */
    uint64_t drain_asked_id, drained_id, discard_asked_id, discarded_id;
};

struct stream_table {
    struct io *io;
    struct members *members;
    struct server_volumes *volumes;
    struct io_task *watcher; /* runs when a stream has changed or closed */
    struct state_backend *backend;
    struct encoder (*encode)(struct stream_table *table); /* the whole state, for `backend` */
    /* Called when an open stream has a new replica set. */
    void (*published)(struct stream_table *table, struct open_stream *stream);
    uint64_t cluster_id; /* the coordinator's id */
    uint64_t last_id;    /* the id counter: the last id issued; starts at `cluster_id` */
    struct list streams;

    uint64_t old_lease_ms, started_ms;
    struct io_task save;
    uint64_t begun_saves, ended_saves;
    struct io_task *save_watcher; /* runs when a save has ended */
    bool is_saving, wants_save;   /* `wants_save`: save again after the one in flight */
    struct pool pool;
    struct ranges *sets; /* indexed like the streams in `pool` */
    /* These tell a writer that reconnects which of its unacknowledged writes were kept. */
    struct replica_set closed[STREAM_TABLE_CLOSED_MAX];
    size_t closed_count;
};

/* The fields up to `published` must be set. */
void stream_table_init(struct stream_table *table);

/* Continues from a stored state. An empty state gets a new coordinator id. */
void stream_table_resume(struct stream_table *table, uint64_t cluster_id, uint64_t last_id,
                         uint64_t old_lease_ms);

/* Forgets all streams, and any save in flight. */
void stream_table_clear(struct stream_table *table);

/* Adds a stream with this replica set, without saving. Returns NULL if there are too many. */
struct open_stream *stream_table_add(struct stream_table *table, struct server_volume *volume,
                                     const struct replica_set *replica_set);

void stream_table_remember(struct stream_table *table, const struct replica_set *closed);

struct open_stream *stream_table_find(const struct stream_table *table, uint64_t stream_id);

static inline bool open_stream_is_changing(const struct open_stream *stream)
{
    return stream->change_state != CHANGE_STATE_NONE;
}

/* Closes the stream under a new epoch, which fences its primary. The stream must not be
 * changing. */
void stream_table_abandon(struct stream_table *table, struct open_stream *stream);

/* Advances the id counter to at least `last_id`. */
void stream_table_skip_to(struct stream_table *table, uint64_t last_id);

/* Starts a change, and returns the next replica set to edit. The stream must not be changing. */
struct replica_set *stream_table_change(struct stream_table *table, struct open_stream *stream);

/* Records that acknowledged writes of the stream may be lost, and tells the nodes. */
void stream_table_note_loss(struct stream_table *table, struct open_stream *stream);

/* Saves the state, and then announces new volumes and sizes. Returns the number of that save. */
uint64_t stream_table_save(struct stream_table *table);

static inline bool stream_table_has_saved(const struct stream_table *table, uint64_t save_number)
{
    return table->ended_saves >= save_number;
}

/* Clears the volume's `is_withheld`, and announces the volume to the members. */
void stream_table_announce(struct stream_table *table, struct server_volume *volume);

void stream_table_send_volumes(struct stream_table *table, struct member *member);

/* Sends a member all volumes, and the replica sets that concern it. */
void stream_table_sync(struct stream_table *table, struct member *member);

/* These two handle messages from a member. */
enum handler_result stream_table_take_open(struct stream_table *table, struct member *member,
                                           struct server_volume *volume,
                                           const struct open_message *open);
enum handler_result stream_table_take_change(struct stream_table *table, struct member *member,
                                             const struct set_change_message *message);

/* Returns the stream's primary if that incarnation may still be running, or else NULL. */
struct member *stream_table_live_primary(const struct stream_table *table,
                                         const struct open_stream *stream);

/* Makes an id that leaves room above it for the id counter, which starts there. */
static inline uint64_t coordinator_id_make(uint64_t random)
{
    return max_u64(random >> 3, 1);
}
