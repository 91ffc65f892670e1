#include "base/io_stats.h"

const char *const io_stats_names[] = {"read", "write", "zero", "flush"};

const uint32_t io_stats_bounds_us[] = {10,     20,      50,      100,     200,      500,     1000,
                                       2000,   5000,    10000,   20000,   50000,    100000,  200000,
                                       500000, 1000000, 2000000, 5000000, 10000000, 30000000};

void io_stats_add(struct io_stats *stats, uint64_t bytes, uint64_t duration_us, bool has_failed)
{
    size_t bucket = 0;

    while (bucket < COUNT_OF(io_stats_bounds_us) && duration_us > io_stats_bounds_us[bucket])
        bucket++;
    stats->buckets[bucket]++;
    stats->count++;
    stats->errors += has_failed;
    stats->bytes += has_failed ? 0 : bytes;
    stats->total_us += duration_us;
}

void io_stats_merge(struct io_stats *sum, const struct io_stats *part)
{
    sum->count += part->count;
    sum->errors += part->errors;
    sum->bytes += part->bytes;
    sum->total_us += part->total_us;
    for (size_t i = 0; i < IO_STATS_BUCKETS; i++)
        sum->buckets[i] += part->buckets[i];
}

void io_stats_subtract(struct io_stats *stats, const struct io_stats *earlier)
{
    if (stats->count < earlier->count) /* the node has restarted */
        return;
    stats->count -= earlier->count;
    stats->errors = counter_increase(earlier->errors, stats->errors);
    stats->bytes = counter_increase(earlier->bytes, stats->bytes);
    stats->total_us = counter_increase(earlier->total_us, stats->total_us);
    for (size_t i = 0; i < IO_STATS_BUCKETS; i++)
        stats->buckets[i] = counter_increase(earlier->buckets[i], stats->buckets[i]);
}

uint64_t io_stats_percentile_us(const struct io_stats *stats, unsigned percent)
{
    double rank = (double)stats->count * percent / 100;
    uint32_t from_us = 0;

    for (size_t i = 0; i < COUNT_OF(io_stats_bounds_us); from_us = io_stats_bounds_us[i++]) {
        double count = (double)stats->buckets[i];

        if (count > 0 && rank <= count)
            return from_us + (uint64_t)((io_stats_bounds_us[i] - from_us) * rank / count);
        rank -= count;
    }
    return from_us;
}
