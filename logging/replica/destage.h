/*
 * Writes a stream's logged layer to the backing store, in runs of adjacent extents. A sweep takes
 * the whole layer in the order of offsets. Urgent runs take a range that somebody is waiting for,
 * ahead of the sweep.
 *
 * The server answers a run once it is durable, and each then becomes one release record. A run
 * that fails is forgotten: its extents are still there, and are taken again. Runs never overlap.
 *
 * A run that the store has refused may have had just one bad block. So each sweep takes one such
 * run, the *suspect*, in small pieces. That bounds the cost when the store refuses everything.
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

/* What a node's streams share to destage. One whose store hangs holds no other up. */
struct destage_pool {
    struct page_pool *pages;
    struct counters *counters;
    struct destage_ops sweep, urgent;
    struct diag_limit run_complaints, block_complaints;
};

struct run {
    struct destage *destage;
    struct op *op;     /* NULL if the run is not in use */
    uint64_t sequence; /* the newest in it */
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

    /* Optional: whether the release of this range has to wait. */
    bool (*is_being_read)(struct destage *destage, struct range range);

    bool is_sweeping;
    bool is_refused;         /* the store has refused a run, and no sweep has succeeded since */
    uint64_t swept_sequence; /* every write up to here is on the backing store, or a later one is */
    uint64_t sent_sequence;  /* no later write has ever left for it */
    uint64_t progress_ms;

    struct destage_pool *pool;
    struct session *session;
    struct stream *stream;
    const struct replica_set *replica_set;
    const char *volume_name;
    uint64_t sweep_offset, sweep_sequence;
    bool sweep_has_skipped;
    struct range suspect, next_suspect;
    size_t durable_count; /* of the runs */
    struct destage_lane sweep, urgent;
    struct run runs[DESTAGE_RUNS];
};

/* It reserves its pages. It has `spare_percent` of the usual room beyond each stream's reserve. */
void destage_pool_init(struct destage_pool *pool, struct io *io, struct page_pool *pages,
                       struct counters *counters, uint64_t spare_percent);

/* The stream's watcher runs whenever there is more to do. The arguments must outlive it. */
void destage_init(struct destage *destage, struct destage_pool *pool, struct session *session,
                  struct stream *stream, const struct replica_set *replica_set,
                  const char *volume_name);
void destage_stop(struct destage *destage);

/* These two may be called only while all of the logged layer may go to the backing store. */
void destage_range(struct destage *destage, struct range range);
void destage_sweep(struct destage *destage, bool may_begin);

/* Ends one durable run, if there is any, and says what it releases. */
bool destage_take_clean(struct destage *destage, struct record *clean);

static inline bool destage_is_idle(const struct destage *destage)
{
    return destage->sweep.account.held.ops + destage->urgent.account.held.ops == 0;
}
