/*
 * The owner of a stream is its writer, or the node that has inherited it. It numbers the records,
 * asks the server for changes to the roster, and drives the parts below: cuts, the keeper,
 * writeback and hand-overs. primary_state.h has its life cycle.
 *
 * Events only change state and schedule the owner's task. That task decides what to do, so no step
 * depends on the order in which the events come.
 */
#pragma once

#include "logging/replica/handover.h"
#include "logging/replica/keeper_selection.h"
#include "logging/replica/primary_state.h"
#include "logging/replica/writeback.h"

/* The one change to the roster that may be on its way. */
struct pending_change {
    bool is_pending;
    uint64_t asked_ms;
    uint64_t confirm_generation; /* that of the roster which a CONFIRM may yet replace */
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

    uint64_t progress_ms, last_write_ms;
    uint64_t
        in_doubt_sequence; /* unacknowledged writes up to here may reach a heir through a donor */
    bool is_starved;       /* of credit */
    bool is_deposed;       /* the server is saving a takeover, and may die before it has */

    void (*reviewed)(void *user);
    void *user;
    struct io_task pump;
    struct io_timer timer;
};

/* Needs a zeroed owner. The name must outlive it. */
void primary_start(struct primary *primary, struct primary_context *context, struct stream *stream,
                   const struct replica_set *replica_set, const char *volume_name);

/* `last` is the roster that takes the stream from this node, or NULL if that was never heard. */
void primary_stop(struct primary *primary, const struct replica_set *last);

void primary_set_replica_set(struct primary *primary, const struct replica_set *replica_set);

void primary_set_deposed(struct primary *primary, bool is_deposed);

/* For the writer. The observer must outlive the owner. */
void primary_set_observer(struct primary *primary, struct primary_observer *observer);

/* For a heir that is being repaired: `reviewed` runs at the end of each run of the owner's task. */
void primary_set_hook(struct primary *primary, void (*reviewed)(void *user), void *user);

/* Schedules that task. */

void primary_wake(struct primary *primary);

/* Forgets what the last session had asked. */
void primary_begin_session(struct primary *primary);

/* HAND_OVER or DRAIN. */
enum handler_result primary_take_message(struct primary *primary, const struct message *message);

/* Whether primary_write() may be called. If not, the observer hears when to ask again. */
bool primary_can_write(struct primary *primary);

/* The part of that which also holds for a heir that writes what a donor supplies. */
bool primary_has_credit(struct primary *primary);

/* Returns the sequence number that it gives the record. */
uint64_t primary_write(struct primary *primary, struct record record);

/* Makes `sequences.complete` reach this soon. */
void primary_want_complete(struct primary *primary, uint64_t sequence);

/* Takes no more writes, destages all, and closes. */
void primary_finish(struct primary *primary);

/* Whether this copy, as a donor for that roster, must not log what it has not logged yet. */
bool primary_has_void_writes(const struct primary *primary, const struct replica_set *replica_set);

/* Whether every dirty byte is where the mode wants it. */
bool primary_is_protected(const struct primary *primary);
