#include "base/io_stats.h"

const char *const traffic_names[] = {"read", "write", "zero", "flush"};

const uint32_t traffic_bounds_us[] = {10,     20,      50,      100,     200,      500,     1000,
                                      2000,   5000,    10000,   20000,   50000,    100000,  200000,
                                      500000, 1000000, 2000000, 5000000, 10000000, 30000000};

void traffic_add(struct traffic *traffic, uint64_t bytes, uint64_t duration_us, bool has_failed)
{
    size_t bucket = 0;

    while (bucket < COUNT_OF(traffic_bounds_us) && duration_us > traffic_bounds_us[bucket])
        bucket++;
    traffic->buckets[bucket]++;
    traffic->count++;
    traffic->errors += has_failed;
    traffic->bytes += has_failed ? 0 : bytes;
    traffic->total_us += duration_us;
}

uint64_t traffic_percentile_us(const struct traffic *traffic, unsigned percent)
{
    double rank = (double)traffic->count * percent / 100;
    uint32_t from_us = 0;

    for (size_t i = 0; i < COUNT_OF(traffic_bounds_us); from_us = traffic_bounds_us[i++]) {
        double count = (double)traffic->buckets[i];

        if (count > 0 && rank <= count)
            return from_us + (uint64_t)((traffic_bounds_us[i] - from_us) * rank / count);
        rank -= count;
    }
    return from_us;
}
