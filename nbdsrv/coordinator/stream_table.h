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
    REGISTRY_CLOSED_MAX = 64
};

/* What the owner's or the keeper's node has said in a takeover. */
struct testimony {
    struct copy_facts facts;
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
    struct roster roster, next;
    enum change_state change_state;
    bool is_forgettable; /* its writer has closed it with no write unanswered */
    struct tenant tenant;

    /* For takeover.c. */
    struct testimony owner_says, keeper_says;
    bool has_complained;

    /* For admin_server.c. */
    uint64_t drain_asked_id, drained_id, discard_asked_id, discarded_id;
};

struct registry {
    struct io *io;
    struct members *members;
    struct server_volumes *volumes;
    struct io_task *watcher; /* runs when a stream has changed or closed */
    struct state_home *home;
    struct encoder (*encode)(struct registry *registry); /* all of the state, for `home` */
    /* An open stream has a new roster. */
    void (*published)(struct registry *registry, struct open_stream *stream);
    uint64_t cluster_id; /* the authority's id */
    uint64_t epoch;      /* the last number handed out; it counts on from that id */
    struct list streams;

    uint64_t old_lease_ms, started_ms;
    struct io_task save;
    uint64_t begun_saves, ended_saves;
    struct io_task *save_watcher; /* runs when one has ended */
    bool is_saving, wants_save;   /* the second: once the one in flight has ended */
    struct pool pool;
    struct ranges *sets; /* by a stream's place in the pool */
    /* For writers that come back: which of their unanswered writes were kept. */
    struct roster closed[REGISTRY_CLOSED_MAX];
    size_t closed_count;
};

/* Needs the fields up to `published`. */
void registry_init(struct registry *registry);

/* Goes on from a stored state. One that is empty gets a new id. */
void registry_resume(struct registry *registry, uint64_t cluster_id, uint64_t epoch,
                     uint64_t old_lease_ms);

/* Forgets all streams, and any save in flight. */
void registry_clear(struct registry *registry);

/* Adds a stream with this roster, and no save. Returns NULL if there are too many. */
struct open_stream *registry_add(struct registry *registry, struct server_volume *volume,
                                 const struct roster *roster);

void registry_remember(struct registry *registry, const struct roster *closed);

struct open_stream *registry_find(const struct registry *registry, uint64_t stream_id);

static inline bool open_stream_is_changing(const struct open_stream *stream)
{
    return stream->change_state != CHANGE_STATE_NONE;
}

/* Closes the stream under a new epoch, which fences its owner. Not while it is changing. */
void registry_abandon(struct registry *registry, struct open_stream *stream);

/* Hands out no number up to this one any more. */
void registry_skip_to(struct registry *registry, uint64_t epoch);

/* Starts a change, and returns the next roster to edit. Not while it is changing. */
struct roster *registry_change(struct registry *registry, struct open_stream *stream);

/* Records that answered writes of the stream may be lost, and tells the nodes. */
void registry_note_loss(struct registry *registry, struct open_stream *stream);

/* Saves the state, and then announces new volumes and sizes. Returns the number of that save. */
uint64_t registry_save(struct registry *registry);

static inline bool registry_has_saved(const struct registry *registry, uint64_t save_number)
{
    return registry->ended_saves >= save_number;
}

/* Ends the volume's `is_withheld`. */
void registry_announce(struct registry *registry, struct server_volume *volume);

void registry_send_volumes(struct registry *registry, struct member *member);

/* Tells a member of all volumes, and of the rosters that concern it. */
void registry_sync(struct registry *registry, struct member *member);

/* From a member. */
enum verdict registry_take_open(struct registry *registry, struct member *member,
                                struct server_volume *volume, const struct open_message *open);
enum verdict registry_take_change(struct registry *registry, struct member *member,
                                  const struct set_change_message *message);

/* The stream's owner, if that life of it may still be running. */
struct member *registry_live_owner(const struct registry *registry,
                                   const struct open_stream *stream);

/* With room above it for the epochs. */
static inline uint64_t authority_id_make(uint64_t random)
{
    return max_u64(random >> 3, 1);
}
