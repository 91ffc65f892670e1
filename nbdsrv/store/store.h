/*
 * Adds ordering, durability and timeouts to a volume's backing store. All ops go through here.
 *
 * - Order. Overlapping ops run in arrival order, whichever connection or epoch sent them.
 * - Durability. A durable write is acknowledged after a flush that began after the write ended,
 *   with no failed flush or lost connection in between. Otherwise it is written again. Writes share
 *   flushes.
 * - Sticky errors. If a write that was acknowledged without a flush may be lost, no FLUSH succeeds.
 * - Change map. A write starts only once its mark is durable.
 * - Timeouts. An op fails with EIO once neither it nor an earlier op has made progress for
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

/* What the change map says of a write. */
struct change_ticket {
    uint32_t generation;
    uint64_t save_number; /* the write waits for store_allow_writes() to reach this; 0 if not */
};

struct store {
    /* Set by the user. Called when the range is about to change, or may have changed. */
    void (*changing)(struct store *store, struct range range);
    /* Called for each write as it arrives, and again by store_renew_tickets(). */
    struct change_ticket (*record_change)(struct store *store, struct range range);
    /* Called when the backing store has completed an op or a flush, even one that will be
     * retried. */
    void (*answered)(struct store *store, const struct op *op, int result);
    /* Called when the backing store has lost its connection, or has failed a flush. */
    void (*was_reset)(struct store *store);
    struct io_task *watcher; /* runs when the backing store has grown */
    uint64_t progress_ms;    /* when a write last succeeded */
    /* Writes that have ended without being durable. One that has failed or timed out counts, as it
     * may be in the page cache. */
    uint64_t unsynced_count;
    bool has_lost_writes, is_held;
    bool has_failed_flush;
    /* A flush has failed that covered a write which nobody repeats. The page cache may keep that
     * write, and lose it at any time. The user may set this too. */
    bool has_unstored_pages;
    /* Set by the user: no op is retried, as the volume may have changed by then. */
    bool is_abandoned;

    struct io *io;
    struct backing *backing;
    struct page_pool *pages;
    const char *name;
    uint64_t timeout_ms;
    struct pool jobs;
    struct budget_account account; /* of the ops in flight at the backing store */
    struct op_load load;
    struct list all;               /* in arrival order */
    struct list ready, background; /* may start */
    struct list written, flushing; /* wait for the next flush, or for the one in flight */
    struct list unmarked;          /* wait for the change map */
    struct list resting;           /* wait to try again */
    size_t running_count, background_count, writer_count;
    struct store_lane lanes[2]; /* reads, and other ops: a frozen file system answers only reads */
    uint64_t generation;        /* rises whenever the backing store may have dropped writes */
    bool has_unflushed, flush_covers_unflushed, is_flushing, wants_measure;
    bool has_abandoned_write, flush_covers_abandoned; /* like the first two, for failed writes */
    struct op flush;
    struct io_task pump;
    struct io_timer retry, watchdog;
    struct diag_limit warning_limit;
};

/* Initializes the budget that all stores of a server share. It bounds the pages that calls keep
 * after their timeout, and reserves those pages. */
void store_budget_init(struct budget *budget, struct page_pool *pages, size_t volume_capacity);

/* At most `capacity` ops may be in the store at once. */
void store_init(struct store *store, struct io *io, struct backing *backing,
                struct page_pool *pages, struct budget *budget, const char *name, size_t capacity,
                uint64_t timeout_ms);

/* The op's `done` never runs inside this call. */
void store_submit(struct store *store, struct op *op);

/* Like store_submit(), but the op's timeout counts from `since_ms`. */
void store_submit_since(struct store *store, struct op *op, uint64_t since_ms);

/* Like store_submit(), but the op is never retried. */
void store_try(struct store *store, struct op *op);

/* Lets the writes start whose tickets have a save number up to this one. */
void store_allow_writes(struct store *store, uint64_t save_number);

/* Gets a new ticket for each write that has not ended. */
void store_renew_tickets(struct store *store);

/* Whether a write with a ticket of an older generation has yet to end. */
bool store_has_write_before(const struct store *store, uint32_t generation);

/* While the store is held, ops wait as if it were disconnected. Earlier writes are flushed. */
void store_hold(struct store *store, bool is_held);

/* Whether the store is held, flushed and has no op running, so its backing may be replaced. */
static inline bool store_is_quiet(const struct store *store)
{
    return store->is_held && store->running_count == 0 && !store->has_unflushed;
}

/* How long the backing store has made no progress, if that is `limit_ms` or more; else 0. */
uint64_t store_stall_ms(const struct store *store, uint64_t limit_ms);

/* Whether a write to the range has been in flight, without progress, since `since_ms`. */
bool store_is_writing_since(const struct store *store, struct range range, uint64_t since_ms);

/* How long the store has been idle. */
uint64_t store_idle_ms(const struct store *store);

/* Finds out whether the backing store has grown. Ops wait until those in flight are flushed. */
void store_measure(struct store *store);

static inline bool store_is_idle(const struct store *store)
{
    return store->jobs.used == 0;
}
