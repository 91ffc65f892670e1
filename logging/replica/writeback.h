/*
 * Moves a stream's dirty data to the backing store. It decides when destage.c sweeps, and turns
 * each run that is durable on the store into a clean record. It also replies to drain requests.
 */
#pragma once

#include "logging/replica/primary_context.h"
#include "logging/replica/replicator.h"

/* A pass that marks gaps clean without destaging them. */
struct gap_sweep {
    uint64_t sequence; /* of the newest gap to mark clean; 0 while there is no pass */
    uint64_t offset;
    uint64_t damage_count; /* the stream's `damage_count` at the start */
};

struct writeback {
    /* Set by the user. All must outlive this struct. */
    const struct primary_context *context;
    const struct replica_set *replica_set;
    struct sequences *sequences; /* this module sets `cleaned` */
    struct checkpointer *checkpointer;
    struct replicator *replicator;
    struct primary_observer *const *observer; /* may point at NULL */

    /* For the user to read. */
    uint64_t dirty_since_ms; /* no dirty byte is older; 0 if there is no dirty data */
    uint64_t drain_id;       /* 0 unless a drain waits */
    struct gap_sweep gaps;
    struct destage destage;

    uint64_t unswept_since_ms; /* the value of `dirty_since_ms` after this sweep */
    uint64_t orphaned_ms;      /* since when it has had unacknowledged writes and no keeper */
    uint64_t drain_sequence;
};

/* Needs the user's fields, and the rest zeroed. The name must outlive it. */
void writeback_start(struct writeback *writeback, const char *volume_name);
void writeback_stop(struct writeback *writeback);

/* The stream has new dirty data, or has none left. */
void writeback_note_dirty(struct writeback *writeback, uint64_t now_ms);
void writeback_note_empty(struct writeback *writeback);

/* Makes the clean records that are due. */
void writeback_mark_clean(struct writeback *writeback);

/* Whether the logged layer may go to the backing store now. */
bool writeback_is_allowed(struct writeback *writeback, bool is_deposed, uint64_t now_ms);

/* Call only while writeback_is_allowed(). Begins a sweep if one is due or `is_urgent` is set, and
 * continues a sweep that is running. */
void writeback_sweep(struct writeback *writeback, bool is_urgent, uint64_t now_ms);

/* When the dirty data will be old enough for a sweep, or 0. */
uint64_t writeback_deadline_ms(const struct writeback *writeback);

/* A `drain_id` of 0 cancels the waiting drain. */
void writeback_begin_drain(struct writeback *writeback, uint64_t drain_id);

/* Replies to a drain that is complete. If the stream is empty, it returns true instead, and the
 * caller should close the stream. Closing also completes the drain, and frees the keeper. */
bool writeback_answer_drain(struct writeback *writeback);

/* Marks the gaps up to `sequence` clean, because their data is on the backing store or has been
 * given up. It stops if the log loses more data meanwhile. */
void writeback_void_gaps(struct writeback *writeback, uint64_t sequence);
