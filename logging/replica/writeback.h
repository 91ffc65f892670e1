/*
 * Moves a stream's dirty data to the backing store. It decides when destage.c sweeps, and turns
 * each run that is durable there into a release record. It also answers drains.
 */
#pragma once

#include "logging/replica/primary_context.h"
#include "logging/replica/replicator.h"

/* Releases gaps without their data. */
struct gap_sweep {
    uint64_t sequence; /* of the newest gap that may go; 0 while none may */
    uint64_t offset;
    uint64_t damage_count; /* the stream's, at the start */
};

struct writeback {
    /* The user's. All must outlive it. */
    const struct primary_context *context;
    const struct replica_set *replica_set;
    struct sequences *sequences; /* it sets `cleaned` */
    struct checkpointer *checkpointer;
    struct replicator *replicator;
    struct primary_observer *const *observer; /* may point at NULL */

    /* For the user to read. */
    uint64_t dirty_since_ms; /* no dirty byte is older; 0 without any */
    uint64_t drain_id;       /* 0 unless a drain waits */
    struct gap_sweep gaps;
    struct destage destage;

    uint64_t unswept_since_ms; /* the age that the dirty data will have once this sweep has ended */
    uint64_t orphaned_ms;      /* since when it has had unacknowledged writes and no keeper */
    uint64_t drain_sequence;
};

/* Needs the user's fields, and the rest zeroed. The name must outlive it. */
void writeback_start(struct writeback *writeback, const char *volume_name);
void writeback_stop(struct writeback *writeback);

/* The stream has new dirty data, or has none left. */
void writeback_note_dirty(struct writeback *writeback, uint64_t now_ms);
void writeback_note_empty(struct writeback *writeback);

/* Makes the releases that are due. */
void writeback_mark_clean(struct writeback *writeback);

/* Whether the logged layer may go to the backing store now. */
bool writeback_is_allowed(struct writeback *writeback, bool is_deposed, uint64_t now_ms);

/* Only while that is so. It begins a sweep if one is due or `is_urgent`, and goes on with it. */
void writeback_sweep(struct writeback *writeback, bool is_urgent, uint64_t now_ms);

/* When the dirty data will be old enough for a sweep, or 0. */
uint64_t writeback_deadline_ms(const struct writeback *writeback);

/* With 0, it forgets the drain that waits. */
void writeback_begin_drain(struct writeback *writeback, uint64_t drain_id);

/* Answers a drain that is complete. Returns true instead if the stream is empty, and should close:
 * that answers it too, and frees the keeper. */
bool writeback_answer_drain(struct writeback *writeback);

/* Releases the gaps up to `sequence`, without their data: it is on the backing store, or is given
 * up. It stops if the log loses more meanwhile. */
void writeback_void_gaps(struct writeback *writeback, uint64_t sequence);
