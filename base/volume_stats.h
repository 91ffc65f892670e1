/* Defines the figures of one volume, at one node or summed over several. */
#pragma once

#include "base/io_stats.h"
#include "base/volume_limits.h"

enum volume_counter {
    COUNTER_READ_LOCAL_BLOCKS,
    COUNTER_READ_DISK_CACHE_BLOCKS, /* these are part of the local ones */
    COUNTER_READ_PEER_BLOCKS,
    COUNTER_READ_SERVER_BLOCKS,
    COUNTER_THROTTLED_REQUESTS,
    COUNTER_THROTTLED_US, /* for how long at least one request has waited for the limits */
    VOLUME_COUNTERS,
    VOLUME_READ_COUNTERS = COUNTER_READ_SERVER_BLOCKS + 1,
};

enum connection_kind {
    CONNECTION_NBD,
    CONNECTION_DEVICE,
    CONNECTION_KINDS,
};

extern const char *const volume_counter_names[VOLUME_COUNTERS];
extern const char *const connection_kind_names[CONNECTION_KINDS];

/* Ready when zeroed. */
struct volume_stats {
    /* Since the process started. */
    struct io_stats requests[IO_STATS_KINDS];
    uint64_t counters[VOLUME_COUNTERS];

    /* Now. */
    uint64_t dirty_bytes, connections[CONNECTION_KINDS];
    struct volume_limits limits;
};

/* Limits are for each node, so the sum gets the higher ones. */
void volume_stats_add(struct volume_stats *sum, const struct volume_stats *part);

/* Reduces a node's counters to what they have gained since an earlier sample. */
void volume_stats_subtract(struct volume_stats *stats, const struct volume_stats *earlier);
