/*
 * Writes a stream's logged layer to the backing store, in runs of adjacent extents. A sweep writes
 * the whole layer in offset order. Urgent runs write a range that somebody is waiting for, ahead of
 * the sweep.
 *
 * The server replies to a run when it is durable, and the run then becomes one clean record. A
 * failed run is dropped: its extents stay in the layer, and a later run retries them. Runs never
 * overlap.
 *
 * The store may have refused a run because of a single bad block. So each sweep retries one refused
 * run, the *suspect*, in small pieces. Splitting only one bounds the cost when the store refuses
 * everything.
 */
#pragma once

#include "base/budget.h"
#include "cluster/messages/replica_set.h"
#include "cluster/session.h"
#include "logging/stream/stream_reader.h"

enum {
    DESTAGE_SWEEP_RUNS = 96,
    DESTAGE_RUNS = DESTAGE_SWEEP_RUNS + 16,
};

struct destage_ops {
    struct op_pool ops;
    struct budget budget;
};

/* The destage resources that a node's streams share. A stream whose store hangs does not block the
 * others. */
struct destage_pool {
    struct page_pool *pages;
    struct counters *counters;
    struct destage_ops sweep, urgent;
    struct diag_limit run_complaints, block_complaints;
};

struct run {
    struct destage *destage;
    struct op *op;     /* NULL if the run is not in use */
    uint64_t sequence; /* the newest sequence number in the run */
    bool is_durable;
    struct stream_reader reader;
    struct call call;
};

struct destage_lane {
    struct destage *destage;
    struct destage_ops *pool;
    struct budget_account account;
    struct io_timer pause; /* after a failure */
};

struct destage {
    /* Optional: the block's current content, if that is in RAM. */
    struct page *(*cached)(struct destage *destage, uint64_t block);

    /* Optional: whether the range must not be marked clean yet. */
    bool (*is_being_read)(struct destage *destage, struct range range);

    bool is_sweeping;
    bool is_refused; /* the store has refused a run, and no sweep has succeeded since */
    /* Every write up to here is on the backing store, unless a later write has replaced it
     * there. */
    uint64_t swept_sequence;
    uint64_t sent_sequence; /* no later write has been sent to the backing store */
    uint64_t progress_ms;

    struct destage_pool *pool;
    struct session *session;
    struct stream *stream;
    const struct replica_set *replica_set;
    const char *volume_name;
    uint64_t sweep_offset, sweep_sequence;
    bool sweep_has_skipped;
    struct range suspect, next_suspect;
    size_t durable_count; /* runs with `is_durable` set */
    struct destage_lane sweep, urgent;
    struct run runs[DESTAGE_RUNS];
};

/* Reserves the pool's pages. `spare_percent` scales the room that the pool has beyond each stream's
 * own reserve. */
void destage_pool_init(struct destage_pool *pool, struct io *io, struct page_pool *pages,
                       struct counters *counters, uint64_t spare_percent);

/* The stream's watcher runs whenever there is more to do. The arguments must outlive `destage`. */
void destage_init(struct destage *destage, struct destage_pool *pool, struct session *session,
                  struct stream *stream, const struct replica_set *replica_set,
                  const char *volume_name);
void destage_stop(struct destage *destage);

/* These two may be called only while all of the logged layer may go to the backing store. */
void destage_range(struct destage *destage, struct range range);
void destage_sweep(struct destage *destage, bool may_begin);

/* Returns a durable run that may be marked clean, or NULL. The caller ends it after that. */
struct run *destage_find_durable(struct destage *destage);
void destage_end_run(struct run *run);

static inline bool destage_is_idle(const struct destage *destage)
{
    return destage->sweep.account.held.ops + destage->urgent.account.held.ops == 0;
}
