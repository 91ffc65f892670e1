/* Decides when a stream's primary makes a checkpoint, and makes it. */
#pragma once

#include "logging/replica/sequences.h"
#include "logging/stream/stream.h"

struct checkpointer {
    struct stream *stream;
    uint64_t interval_ms; /* the longest that a record waits for a checkpoint */
    uint64_t last_sequence, wanted_sequence;
    /* The checkpoint that must be in every log before a keeper is confirmed. */
    uint64_t base_sequence;
    uint64_t clean_count;                    /* clean records since the last checkpoint */
    uint64_t open_since_ms, frozen_since_ms; /* when each of these layers got its first record */
};

/* Reasons to make a checkpoint before the interval ends. */
struct checkpoint_reasons {
    /* No sweep is running, so there are no more clean records to wait for. */
    bool wants_clean_records;
    bool wants_writes; /* something waits until all data is logged */
    bool is_starved;   /* the stream has no credit, and a checkpoint may free some */
};

/* The stream's watcher runs whenever a checkpoint is wanted. */
void checkpointer_init(struct checkpointer *checkpointer, struct stream *stream,
                       uint64_t interval_ms);

void checkpointer_note_write(struct checkpointer *checkpointer);
void checkpointer_note_clean(struct checkpointer *checkpointer);

/* Whether the next checkpoint has room for another clean record. */
bool checkpointer_takes_clean(const struct checkpointer *checkpointer);

/* Asks for a checkpoint that covers this sequence number. */
void checkpointer_want(struct checkpointer *checkpointer, uint64_t sequence);

/* Both ask for a checkpoint with a new sequence number, so that it differs from all earlier ones.
 * checkpointer_force_base() also stores that number in `base_sequence`. */
void checkpointer_force(struct checkpointer *checkpointer);
void checkpointer_force_base(struct checkpointer *checkpointer);

bool checkpointer_is_due(const struct checkpointer *checkpointer, struct checkpoint_reasons reasons,
                         uint64_t now_ms);

/* Freezes the open layer. The caller passes it to the log. */
void checkpointer_freeze(struct checkpointer *checkpointer, bool is_final);

/* When the interval ends; 0 if nothing waits for it. */
uint64_t checkpointer_deadline_ms(const struct checkpointer *checkpointer);

/* The time of the oldest unlogged write, or 0. */
uint64_t checkpointer_unlogged_since_ms(const struct checkpointer *checkpointer);
