/*
 * The owner of a stream is its writer, or the node that has inherited it. It numbers the records,
 * makes the cuts, keeps a keeper, destages, hands ranges over, and at last closes the stream.
 *
 * All of that is decided afresh in one task, from the state as it is. Events only change the state
 * and run the task, so no step depends on the order in which they come.
 */
#pragma once

#include "logging/destage.h"
#include "logging/mirror.h"
#include "logging/supply.h"

/* How a stream ended, for the writer's requests that were still waiting. */
struct stream_ending {
    uint64_t kept_sequence; /* writes up to here are safe with another node or the backing store */
    uint64_t void_sequence; /* those after this have had no effect; those between may have */
};

/* The writer's cache and leases. An inherited stream has none. */
struct owner_observer {
    /* A sequence number or the credit may have moved. */
    void (*changed)(struct owner_observer *observer);
    /* The range has left the stream for the backing store. */
    void (*released)(struct owner_observer *observer, struct range range);
    /* Whether that must not happen yet. Call owner_wake() once it may. */
    bool (*needs)(struct owner_observer *observer, struct range range);
    /* Write no more in `core`, nor in as much of `room` around it as is idle, and narrow `room` to
     * that. Returns how many grants have come in this session. */
    uint64_t (*surrender)(struct owner_observer *observer, struct range core, struct range *room);
    struct page *(*cached)(struct owner_observer *observer, uint64_t block);
    void (*ended)(struct owner_observer *observer, const struct stream_ending *ending);
};

/* What a node's owners of one authority's streams use. */
struct owner_context {
    struct conf_authority authority;
    struct session *session;
    struct peers *peers;
    struct destage_pool *destage;
    const struct conf *conf;
};

struct handover {
    uint64_t id; /* 0 if not in use */
    struct range core, room;
    uint64_t grant_count;
    uint64_t barrier; /* once `core` is empty: the sequence number that must be in every log */
    bool is_empty;
};

struct owner {
    /* For the observer to set and read. */
    struct owner_observer *observer;
    struct stream *stream;
    uint64_t answered_sequence; /* all holders have the writes up to here */
    uint64_t complete_sequence; /* and all logs that the roster names have those up to here */
    uint64_t progress_ms;
    uint64_t dirty_since_ms; /* no dirty byte is older; 0 without any */

    struct owner_context *context;
    struct roster roster;
    const char *volume_name;
    struct io_task pump;
    struct io_timer timer;
    struct mirror mirror;
    struct destage destage;

    uint64_t write_sequence, release_sequence; /* the last of each */
    uint64_t cut_sequence, wanted_sequence;
    uint64_t exposed_sequence; /* unanswered writes up to here may reach a heir through a donor */
    uint64_t releases_since_cut;
    uint64_t open_since_ms, frozen_since_ms, unswept_since_ms, last_write_ms, proposed_ms,
        orphaned_ms;
    bool is_final, is_starved;

    bool is_deposed;             /* unless the server dies before it has saved that */
    bool awaits_roster;          /* a change has been asked for */
    uint64_t asked_ms;           /* and when */
    uint64_t confirm_generation; /* that of the roster which a CONFIRM may yet replace */
    uint64_t filled_sequence;
    unsigned proposal_count; /* of keepers, since the last write */

    struct handover handovers[RECALLS_MAX];
    size_t handover_count;
    uint64_t drain_id, drain_sequence;
    uint64_t void_gaps_sequence, void_gaps_offset; /* see owner_void_gaps() */
    uint64_t void_gaps_damage;

    struct supply supply;
};

/* Needs a zeroed owner. The name must outlive it. */
void owner_start(struct owner *owner, struct owner_context *context, struct stream *stream,
                 const struct roster *roster, const char *volume_name);

/* `last` is the roster that takes the stream from this node, or NULL if that was never heard. */
void owner_stop(struct owner *owner, const struct roster *last);

void owner_set_roster(struct owner *owner, const struct roster *roster);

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

/* Makes `complete_sequence` reach this soon. */
void owner_want_complete(struct owner *owner, uint64_t sequence);

/* Takes no more writes, destages all, and closes. */
void owner_finish(struct owner *owner);

/* Releases the gaps up to `sequence`, without their data: it is on the backing store, or is given
 * up. It stops if the log loses more meanwhile. */
void owner_void_gaps(struct owner *owner, uint64_t sequence);

/* Whether this copy, as a donor for that roster, must not log what it has not logged yet. */
bool owner_has_void_writes(const struct owner *owner, const struct roster *roster);

/* Whether every dirty byte is where the mode wants it. */
bool owner_is_protected(const struct owner *owner);

/* For handover.c. */
void owner_hand_over(struct owner *owner, bool may_destage);
enum verdict owner_take_hand_over(struct owner *owner, const struct hand_over_message *message);
