/* Decides when a stream's owner makes a cut, and makes it. */
#pragma once

#include "logging/replica/sequences.h"
#include "logging/stream/stream.h"

struct checkpointer {
    struct stream *stream;
    uint64_t interval_ms; /* no record stays without a cut for longer */
    uint64_t last_sequence, wanted_sequence;
    uint64_t base_sequence; /* of the cut that must be in every log before a keeper is confirmed */
    uint64_t clean_count;   /* since the last cut */
    uint64_t open_since_ms, frozen_since_ms; /* when each of these layers got its first record */
};

/* Reasons for a cut before it is due. */
struct checkpoint_reasons {
    bool
        wants_clean_records; /* no sweep is running, so no further releases are worth waiting for */
    bool wants_writes;       /* something waits until all data is logged */
    bool is_starved;         /* the stream has no credit, and a cut may free some */
};

/* The stream's watcher runs whenever a cut is wanted. */
void checkpointer_init(struct checkpointer *checkpointer, struct stream *stream,
                       uint64_t interval_ms);

void checkpointer_note_write(struct checkpointer *checkpointer);
void checkpointer_note_clean(struct checkpointer *checkpointer);

/* Whether the next cut has room for another release. */
bool checkpointer_takes_clean(const struct checkpointer *checkpointer);

/* Asks for a cut that covers this sequence number. */
void checkpointer_want(struct checkpointer *checkpointer, uint64_t sequence);

/* Asks for a cut with a sequence number of its own, so that it differs from all earlier ones. The
 * second call also makes that `base_sequence`. */
void checkpointer_force(struct checkpointer *checkpointer);
void checkpointer_force_base(struct checkpointer *checkpointer);

bool checkpointer_is_due(const struct checkpointer *checkpointer, struct checkpoint_reasons reasons,
                         uint64_t now_ms);

/* Freezes the open layer. The caller passes it to the log. */
void checkpointer_freeze(struct checkpointer *checkpointer, bool is_final);

/* When the interval ends; 0 if nothing waits for it. */
uint64_t checkpointer_deadline_ms(const struct checkpointer *checkpointer);

/* When the oldest write that is not logged was made, or 0. */
uint64_t checkpointer_unlogged_since_ms(const struct checkpointer *checkpointer);
