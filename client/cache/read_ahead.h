/* Detects sequential reads, and decides how far to read ahead. */
#pragma once

#include "base/block_op.h"

enum {
    READ_AHEAD_RUNS = 8,
    READ_AHEAD_OPS = 24,
    READ_AHEAD_PAGES = 1536,
};

struct sequential_run {
    uint64_t start, end; /* the range that has been requested */
    uint64_t ahead;      /* how far reads and read-ahead have got */
    uint64_t request_count, last_use;
};

/* Ready when zeroed. */
struct read_ahead {
    struct sequential_run runs[READ_AHEAD_RUNS];
    uint64_t use_count;
};

/* Records a read, and returns the run that it belongs to. */
struct sequential_run *read_ahead_note(struct read_ahead *state, const struct op *op);

/* Returns the offset up to which to read ahead now, or 0 for none. The caller advances `ahead`. The
 * window grows with the run, up to `most_bytes`. */
uint64_t read_ahead_goal(const struct sequential_run *run, uint64_t most_bytes);
