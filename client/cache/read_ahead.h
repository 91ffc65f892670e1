/* Spots sequential reads, and says what to read before it is asked for. */
#pragma once

#include "base/op.h"

enum {
    READ_AHEAD_RUNS = 8,
    READ_AHEAD_OPS = 24,
    READ_AHEAD_PAGES = 1536,
};

struct sequential_run {
    uint64_t start, end; /* what has been asked for */
    uint64_t ahead;      /* and what has been read */
    uint64_t request_count, last_use;
};

/* Ready when zeroed. */
struct read_ahead {
    struct sequential_run runs[READ_AHEAD_RUNS];
    uint64_t use_count;
};

/* Notes a read, and returns its run. */
struct sequential_run *read_ahead_note(struct read_ahead *state, const struct op *op);

/* How far to read now; the caller moves `ahead` on. The window grows with the run, up to
 * `most_bytes`. */
uint64_t read_ahead_goal(const struct sequential_run *run, uint64_t most_bytes);
