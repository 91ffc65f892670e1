/*
 * Hands ranges of a stream over when the server asks for them. Before another node may use a range,
 * its data must be durable on the backing store, and its clean record must be in every log that a
 * recovery could use. Otherwise a replay could undo the next writer's work.
 */
#pragma once

#include "logging/replica/checkpointer.h"
#include "logging/replica/primary_context.h"

enum handover_state {
    HANDOVER_UNUSED,
    HANDOVER_DESTAGING, /* the range still has dirty data */
    HANDOVER_LOGGING,   /* it is clean, and waits for every log to reach `barrier` */
};

struct handover {
    enum handover_state state;
    uint64_t recall_id;
    struct range core, room; /* what was asked for, and what is given up */
    uint64_t grant_count, barrier;
};

/* To initialise it, set the user's fields and zero the rest. */
struct handovers {
    /* Set by the user. All must outlive this struct. */
    const struct sequences *sequences;
    struct checkpointer *checkpointer;
    struct destage *destage; /* Also gives access to the stream, its replica set and its session. */
    struct primary_observer *const *observer; /* may point at NULL */

    struct handover all[RECALLS_MAX];
    size_t count;
};

enum handler_result handovers_add(struct handovers *handovers,
                                  const struct hand_over_message *message);

/* Advances each hand-over as far as it can, and replies to those that are complete. */
void handovers_advance(struct handovers *handovers, bool may_destage);

/* Drops all hand-overs without a reply. */
void handovers_clear(struct handovers *handovers);
