#include "base/volume_stats.h"

const char *const volume_counter_names[] = {"read_local_blocks",  "read_disk_cache_blocks",
                                            "read_peer_blocks",   "read_server_blocks",
                                            "throttled_requests", "throttled_us"};

const char *const connection_kind_names[] = {"nbd", "device"};

void volume_stats_add(struct volume_stats *sum, const struct volume_stats *part)
{
    for (size_t i = 0; i < IO_STATS_KINDS; i++)
        io_stats_merge(&sum->requests[i], &part->requests[i]);
    for (size_t i = 0; i < VOLUME_COUNTERS; i++)
        sum->counters[i] += part->counters[i];
    for (size_t i = 0; i < CONNECTION_KINDS; i++)
        sum->connections[i] += part->connections[i];
    sum->dirty_bytes += part->dirty_bytes;
    sum->limits.iops = (unsigned)max_u64(sum->limits.iops, part->limits.iops);
    sum->limits.bytes = max_u64(sum->limits.bytes, part->limits.bytes);
}

void volume_stats_subtract(struct volume_stats *stats, const struct volume_stats *earlier)
{
    for (size_t i = 0; i < IO_STATS_KINDS; i++)
        io_stats_subtract(&stats->requests[i], &earlier->requests[i]);
    for (size_t i = 0; i < VOLUME_COUNTERS; i++)
        stats->counters[i] = counter_increase(earlier->counters[i], stats->counters[i]);
}
