/*
 * Finds out which writes make a store's flushes fail. A store with a write cache reports a bad
 * block or a lack of space only at the next flush, and does not name the write. All writes that
 * share that flush would fail together, on every retry.
 *
 * So after a failed flush, writes go to the store one at a time. Each gets its own flush, and ends
 * with the result of that flush. Reads are not delayed. Isolation ends after a series of successes.
 */
#pragma once

#include "nbdsrv/store/backing.h"

struct isolated_op {
    struct op *op;
    void *context;
};

/* To initialize it, zero it and set the first two fields. */
struct error_isolation {
    struct backing *backing;
    /* Like the backing's `submit`, but the op must end with error_isolation_take_end(). */
    void (*start)(struct backing *backing, struct op *op, void *context);

    size_t successes_needed;                   /* 0 while ops are not isolated */
    struct isolated_op queue[BACKING_OPS_MAX]; /* a ring; its first op has started */
    size_t first, count;
    struct op flush;
};

void error_isolation_submit(struct error_isolation *isolation, struct op *op, void *context);

/* Calls the backing's `ended`, now or after a flush. */
void error_isolation_take_end(struct error_isolation *isolation, const struct op *op, void *context,
                              int result);
