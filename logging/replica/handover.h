/*
 * Gives ranges of a stream up, when the server asks for them. Before anybody else may use a range,
 * its data must be durable on the backing store, and its release must be in every log that a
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

/* Ready when it has the user's fields, and the rest is zeroed. */
struct handovers {
    /* The user's. All must outlive it. */
    const struct sequences *sequences;
    struct checkpointer *checkpointer;
    struct destage *destage; /* which also names the stream, its roster and its session */
    struct primary_observer *const *observer; /* may point at NULL */

    struct handover all[RECALLS_MAX];
    size_t count;
};

enum handler_result handovers_add(struct handovers *handovers,
                                  const struct hand_over_message *message);

/* Takes the steps that are possible now, and answers those that are complete. */
void handovers_advance(struct handovers *handovers, bool may_destage);

/* Forgets them all, without an answer. */
void handovers_clear(struct handovers *handovers);
