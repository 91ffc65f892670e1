/* Counts the NBD requests that a daemon has completed, and keeps a histogram of their latency. */
#pragma once

#include "base/util.h"

enum io_stats_kind {
    IO_STATS_READ, /* includes CACHE and BLOCK_STATUS */
    IO_STATS_WRITE,
    IO_STATS_ZERO, /* includes TRIM */
    IO_STATS_FLUSH,
    IO_STATS_KINDS,
};

enum {
    IO_STATS_BUCKETS = 21
};

extern const char *const io_stats_names[IO_STATS_KINDS];

/* The upper bound of each bucket. The last bucket has none. */
extern const uint32_t io_stats_bounds_us[IO_STATS_BUCKETS - 1];

/* Ready when zeroed. */
struct io_stats {
    uint64_t count, errors, bytes, total_us;
    uint64_t buckets[IO_STATS_BUCKETS];
};

void io_stats_add(struct io_stats *stats, uint64_t bytes, uint64_t duration_us, bool has_failed);

void io_stats_merge(struct io_stats *sum, const struct io_stats *part);

/* Reduces a node's stats to what they have gained since an earlier sample. */
void io_stats_subtract(struct io_stats *stats, const struct io_stats *earlier);

/* A node that has restarted counts from 0 again. */
static inline uint64_t counter_increase(uint64_t earlier, uint64_t now)
{
    return now >= earlier ? now - earlier : now;
}

/* An estimate from the buckets, which must not all be empty. */
uint64_t io_stats_percentile_us(const struct io_stats *stats, unsigned percent);
