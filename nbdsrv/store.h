/*
 * The only way to a volume's backing store. It adds three things:
 *
 * - Order. Ops that overlap run in the order they came, whichever connection or epoch sent them.
 * - Durability. A durable write is answered after a flush that began after it ended, with no failed
 *   flush or lost connection in between. Otherwise it is written again. Flushes are shared.
 * - Sticking errors. If a write that was answered without a flush may be gone, no FLUSH succeeds.
 */
#pragma once

#include "base/diag.h"
#include "nbdsrv/backing.h"

struct store {
    /* The user's: the range is about to change, or may have. */
    void (*changing)(struct store *store, struct range range);
    struct io_task *watcher; /* runs when the backing store has grown */
    uint64_t progress_ms;    /* when a write last succeeded */
    bool has_lost_writes;
    bool is_abandoned; /* the user's: no op is tried again, as the volume may have moved on by then
                        */

    struct io *io;
    struct backing *backing;
    struct page_pool *pages;
    const char *name;
    uint64_t patience_ms;
    struct pool jobs;
    struct list all;               /* reads and writes, in the order they came */
    struct list ready, background; /* may start */
    struct list written, flushing; /* wait for the next flush, or for the one in flight */
    struct list resting;           /* wait to try again */
    size_t running_count, background_count, writer_count;
    uint64_t generation; /* rises whenever the backing store may have dropped writes */
    bool has_unflushed, flush_covers_unflushed, is_flushing, wants_measure;
    struct op flush;
    struct io_task pump;
    struct io_timer retry;
    struct diag_limit complaints;
};

/* At most `capacity` ops may be in it. One that cannot reach the store fails after `patience_ms`.
 */
void store_init(struct store *store, struct io *io, struct backing *backing,
                struct page_pool *pages, const char *name, size_t capacity, uint64_t patience_ms);

/* The op's `done` never runs inside this call. */
void store_submit(struct store *store, struct op *op);

/* Finds out whether the backing store has grown. Ops wait until those in flight are flushed. */
void store_measure(struct store *store);

static inline bool store_is_idle(const struct store *store)
{
    return store->jobs.used == 0;
}
