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
struct owner {
    enum owner_state state;
    struct stream *stream;
    struct roster roster;
    struct sequences sequences;
    struct owner_context *context;
    struct owner_observer *observer;
    const char *volume_name;

    struct checkpointer checkpointer;
    struct mirror mirror;
    struct keeper_choice keeper_choice;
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
void owner_start(struct owner *owner, struct owner_context *context, struct stream *stream,
                 const struct roster *roster, const char *volume_name);

/* `last` is the roster that takes the stream from this node, or NULL if that was never heard. */
void owner_stop(struct owner *owner, const struct roster *last);

void owner_set_roster(struct owner *owner, const struct roster *roster);

void owner_set_deposed(struct owner *owner, bool is_deposed);

/* For the writer. The observer must outlive the owner. */
void owner_set_observer(struct owner *owner, struct owner_observer *observer);

/* For a heir that is being repaired: `reviewed` runs at the end of each run of the owner's task. */
void owner_set_hook(struct owner *owner, void (*reviewed)(void *user), void *user);

/* Schedules that task. */

void owner_wake(struct owner *owner);

/* Forgets what the last session had asked. */
void owner_begin_session(struct owner *owner);

/* HAND_OVER or DRAIN. */
enum verdict owner_take_message(struct owner *owner, const struct message *message);

/* Whether owner_write() may be called. If not, the observer hears when to ask again. */
bool owner_can_write(struct owner *owner);

/* The part of that which also holds for a heir that writes what a donor supplies. */
bool owner_has_credit(struct owner *owner);

/* Returns the sequence number that it gives the record. */
uint64_t owner_write(struct owner *owner, struct record record);

/* Makes `sequences.complete` reach this soon. */
void owner_want_complete(struct owner *owner, uint64_t sequence);

/* Takes no more writes, destages all, and closes. */
void owner_finish(struct owner *owner);

/* Whether this copy, as a donor for that roster, must not log what it has not logged yet. */
bool owner_has_void_writes(const struct owner *owner, const struct roster *roster);

/* Whether every dirty byte is where the mode wants it. */
bool owner_is_protected(const struct owner *owner);
