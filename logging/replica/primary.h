/*
 * Runs a stream's primary, which is its writer or a promoted keeper. The primary numbers the
 * records, and asks the server for changes to the replica set. It drives checkpoints, replication,
 * writeback and hand-overs. primary_state.h has its life cycle.
 *
 * Events only change state and schedule the primary's task. That task decides what to do, so no
 * step depends on the order of events.
 */
#pragma once

#include "logging/replica/keeper_selection.h"
#include "logging/replica/primary_state.h"
#include "logging/replica/range_handover.h"
#include "logging/replica/writeback.h"

/* The change to the replica set that is in flight. There is at most one. */
struct pending_change {
    bool is_pending;
    uint64_t asked_ms;
    uint64_t confirm_generation; /* the replica set generation that a CONFIRM may still replace */
};

/* Other modules may read its fields. */
struct primary {
    enum primary_state state;
    struct stream *stream;
    struct replica_set replica_set;
    struct sequences sequences;
    struct primary_context *context;
    struct primary_observer *observer;
    const char *volume_name;

    struct checkpointer checkpointer;
    struct replicator replicator;
    struct keeper_selection keeper_selection;
    struct writeback writeback;
    struct handovers handovers;
    struct pending_change change;

    uint64_t progress_ms; /* when a write was last acknowledged, logged or destaged */
    uint64_t last_write_ms;
    /* Unacknowledged writes up to here may reach a promoted keeper through a repair. */
    uint64_t in_doubt_sequence;
    bool is_starved; /* out of credit */
    bool is_deposed; /* the server is saving a takeover, and may die before it is saved */

    void (*reviewed)(void *user);
    void *user;
    struct io_task pump;
    struct io_timer timer;
};

/* Needs a zeroed `primary`. The name must outlive it. */
void primary_start(struct primary *primary, struct primary_context *context, struct stream *stream,
                   const struct replica_set *replica_set, const char *volume_name);

/* `last` is the replica set that takes the stream from this node, or NULL if none was received. */
void primary_stop(struct primary *primary, const struct replica_set *last);

void primary_set_replica_set(struct primary *primary, const struct replica_set *replica_set);

void primary_set_deposed(struct primary *primary, bool is_deposed);

/* For the writer. The observer must outlive the primary. */
void primary_set_observer(struct primary *primary, struct primary_observer *observer);

/* For a promoted keeper under repair: `reviewed` runs after each run of the primary's task. */
void primary_set_hook(struct primary *primary, void (*reviewed)(void *user), void *user);

/* Schedules the primary's task. */
void primary_wake(struct primary *primary);

/* Drops the requests of the previous session. */
void primary_begin_session(struct primary *primary);

/* Handles HAND_OVER or DRAIN. */
enum handler_result primary_take_message(struct primary *primary, const struct message *message);

/* Whether primary_write() may be called. If not, ask again when the observer's `changed` runs. */
bool primary_can_write(struct primary *primary);

/* The credit check of primary_can_write(). A promoted keeper uses it alone, to write the data from
 * a repair source. */
bool primary_has_credit(struct primary *primary);

/* Returns the sequence number that it gives the record. */
uint64_t primary_write(struct primary *primary, struct record record);

/* Asks for a checkpoint, so that `sequences.complete` soon reaches `sequence`. */
void primary_want_complete(struct primary *primary, uint64_t sequence);

/* Stops taking writes, destages everything, and closes the stream. */
void primary_finish(struct primary *primary);

/* Whether this replica, as the repair source in that replica set, must not log its unlogged
 * data. */
bool primary_has_void_writes(const struct primary *primary, const struct replica_set *replica_set);

/* Whether every dirty byte is protected as the volume's mode requires. */
bool primary_is_protected(const struct primary *primary);
