/*
 * A store with a write cache reports a bad block, or its lack of space, only at the next flush, and
 * does not say which write it was. All that share the flush would fail together, again and again.
 *
 * So after a flush has failed, changes go to the store one at a time, each with a flush of its own,
 * whose result is theirs. Reads are not held up. That ends after a series of successes.
 */
#pragma once

#include "nbdsrv/store/backing.h"

struct isolated_op {
    struct op *op;
    void *context;
};

/* Ready when zeroed, apart from the first two fields. */
struct error_isolation {
    struct backing *backing;
    /* As the backing's `submit`, but the op's end goes to error_isolation_take_end(). */
    void (*start)(struct backing *backing, struct op *op, void *context);

    size_t successes_needed;                   /* 0 while ops pass freely */
    struct isolated_op queue[BACKING_OPS_MAX]; /* a ring, whose first has started */
    size_t first, count;
    struct op flush;
};

void error_isolation_submit(struct error_isolation *isolation, struct op *op, void *context);

/* Calls the backing's `ended`, now or after a flush. */
void error_isolation_take_end(struct error_isolation *isolation, const struct op *op, void *context,
                              int result);
