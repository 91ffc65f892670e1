/*
 * The open streams. A roster changes in two steps: the next one is saved, and only then does it
 * become the current one and reach the nodes. So nothing depends on a change that a crash could
 * undo.
 */
#pragma once

#include "cluster/messages/roster.h"
#include "nbdsrv/state_home.h"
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

struct open_stream {
    struct list link;
    struct server_volume *volume;
    struct roster roster, next;
    bool is_changing, is_saving;
    bool is_forgettable; /* its writer has closed it with no write unanswered */
    struct tenant tenant;

    /* For takeover.c. */
    struct testimony owner_says, keeper_says;
    bool has_complained;

    /* For operator.c. */
    uint64_t drain_asked_id, drained_id, discard_asked_id, discarded_id;
};

struct registry {
    struct io *io;
    struct members *members;
    struct server_volumes *volumes;
    struct io_task *watcher; /* runs when a stream has changed or closed */
    struct state_home *home;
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

/* Needs the first five fields. */
void registry_init(struct registry *registry);

/* Forgets all streams, and any save in flight. */
void registry_clear(struct registry *registry);

/* Adds a stream with this roster, and no save. Returns NULL if there are too many. */
struct open_stream *registry_add(struct registry *registry, struct server_volume *volume,
                                 const struct roster *roster);

void registry_remember(struct registry *registry, const struct roster *closed);

struct open_stream *registry_find(const struct registry *registry, uint64_t stream_id);

/* Starts a change, and returns the next roster to edit. Not while `is_changing`. */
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
