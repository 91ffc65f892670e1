/*
 * The only way to a volume's backing store. It adds four things:
 *
 * - Order. Ops that overlap run in the order they came, whichever connection or epoch sent them.
 * - Durability. A durable write is answered after a flush that began after it ended, with no failed
 *   flush or lost connection in between. Otherwise it is written again. Flushes are shared.
 * - Sticking errors. If a write that was answered without a flush may be gone, no FLUSH succeeds.
 * - Timeouts. An op fails with EIO once neither it nor an earlier one has made progress for
 *   `timeout_ms`. A call to the backing store cannot be cancelled, so it keeps its pages and its
 *   place in the order until it ends.
 */
#pragma once

#include "base/budget.h"
#include "base/diag.h"
#include "nbdsrv/store/backing.h"

struct store_lane {
    size_t running_count;
    uint64_t active_ms; /* when an op last ended, or started with no other running */
};

struct store {
    /* The user's: the range is about to change, or may have. */
    void (*changing)(struct store *store, struct range range);
    /* The backing store has ended an op or a flush, which may yet be tried again. */
    void (*answered)(struct store *store, const struct op *op, int result);
    struct io_task *watcher;       /* runs when the backing store has grown */
    struct io_task *reset_watcher; /* and when it may have lost its connection */
    uint64_t progress_ms;          /* when a write last succeeded */
    bool has_lost_writes, is_held;
    bool is_abandoned; /* the user's: no op is tried again, as the volume may have moved on by then
                        */

    struct io *io;
    struct backing *backing;
    struct page_pool *pages;
    const char *name;
    uint64_t timeout_ms;
    struct pool jobs;
    struct budget_account account; /* of the ops that the backing store has */
    struct op_load load;
    struct list all;               /* in the order they came */
    struct list ready, background; /* may start */
    struct list written, flushing; /* wait for the next flush, or for the one in flight */
    struct list resting;           /* wait to try again */
    size_t running_count, background_count, writer_count;
    struct store_lane lanes[2]; /* reads, and all else: a frozen file system answers only those */
    uint64_t generation;        /* rises whenever the backing store may have dropped writes */
    bool has_unflushed, flush_covers_unflushed, is_flushing, wants_measure;
    struct op flush;
    struct io_task pump;
    struct io_timer retry, watchdog;
    struct diag_limit complaints;
};

/* For all the stores of a server. It bounds the pages that calls keep after their timeout, and
 * reserves those. */
void store_budget_init(struct budget *budget, struct page_pool *pages, size_t volume_capacity);

/* At most `capacity` ops may be in it. */
void store_init(struct store *store, struct io *io, struct backing *backing,
                struct page_pool *pages, struct budget *budget, const char *name, size_t capacity,
                uint64_t timeout_ms);

/* The op's `done` never runs inside this call. */
void store_submit(struct store *store, struct op *op);

/* The same for an op whose sender has had no progress since that time. */
void store_submit_since(struct store *store, struct op *op, uint64_t since_ms);

/* The same for an op that is not worth a second attempt. */
void store_try(struct store *store, struct op *op);

/* While it is held, ops wait as for a store that is away. What was written before is flushed. */
void store_hold(struct store *store, bool is_held);

/* Whether it is held and has finished that, so that its backing store may be replaced. */
static inline bool store_is_quiet(const struct store *store)
{
    return store->is_held && store->running_count == 0 && !store->has_unflushed;
}

/* How long the backing store has made no progress, if that is `limit_ms` or more; else 0. */
uint64_t store_stall_ms(const struct store *store, uint64_t limit_ms);

/* Whether a write to the range has been with the backing store from that time on. */
bool store_is_writing_since(const struct store *store, struct range range, uint64_t since_ms);

/* How long it has had nothing to do. */
uint64_t store_idle_ms(const struct store *store);

/* Finds out whether the backing store has grown. Ops wait until those in flight are flushed. */
void store_measure(struct store *store);

static inline bool store_is_idle(const struct store *store)
{
    return store->jobs.used == 0;
}
