/* Defines the cooperative cache's per-volume state. */
#pragma once

#include "base/cache.h"
#include "base/volume_stats.h"
#include "client/cache/disk/disk_volume.h"
#include "cluster/session.h"
#include "logging/stream/stream.h"

/* The client's volume code keeps this up to date. */
struct coop_volume {
    uint64_t id;
    struct session *session; /* with the volume's coordinator */
    uint64_t session_count;
    struct disk_volume *disk;    /* or NULL */
    const struct stream *stream; /* this client's own, or NULL */
    const struct ranges *leased;
    uint64_t grant_count; /* in this incarnation */
    const size_t *connection_count;
    uint64_t read_blocks[VOLUME_READ_COUNTERS]; /* see coop_cache_count_reads() */
};

/* The cache's entries name a volume by its *key*, which coop_cache_add_volume() hands out. */
struct coop_volumes {
    struct coop_volume *all; /* by key */
    uint32_t count;
};

/* The key may have FORWARDED_KEY added. */
static inline struct coop_volume *coop_volume_at(const struct coop_volumes *volumes, uint32_t key)
{
    return &volumes->all[key & ~FORWARDED_KEY];
}

/* Returns the key, or `count` if no volume has that id. */
static inline uint32_t coop_volume_find(const struct coop_volumes *volumes, uint64_t id)
{
    uint32_t key = 0;

    while (key < volumes->count && volumes->all[key].id != id)
        key++;
    return key;
}
