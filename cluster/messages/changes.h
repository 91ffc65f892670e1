/*
 * Messages about the change map, and about reading from other clients' disk caches.
 *
 * The change map is queried one *chunk* at a time: an aligned part of a volume, of `chunk_bytes`
 * (conf/conf.h). Generations are comparable only within one map, which its id names.
 */
#pragma once

#include "cluster/messages/payload.h"

enum {
    CHUNK_REGIONS_MAX = 1024,
    CHUNK_SET_BITS = 4096,
    DISK_HOLDERS_MAX = 3, /* in one redirect */
};

/* A bit for each region of a chunk. */
struct region_set {
    uint8_t bits[CHUNK_REGIONS_MAX / 8];
};

/* A bit for each chunk number, modulo CHUNK_SET_BITS. */
struct chunk_set {
    uint8_t bits[CHUNK_SET_BITS / 8];
};

static inline bool bitmap_has(const uint8_t *bits, uint64_t index)
{
    return bits[index / 8] >> index % 8 & 1;
}

static inline void bitmap_add(uint8_t *bits, uint64_t index)
{
    bits[index / 8] |= (uint8_t)bit(index % 8);
}

/* Between a client and the coordinator. */

/* Which regions of the chunk have been written in generation `since`, or later? */
struct changes_query_message {
    uint64_t volume_id, chunk;
    uint64_t map_id; /* that `since` is from, or 0 */
    uint32_t since;
};

struct changes_message {
    uint64_t volume_id, chunk;
    int result;     /* -EAGAIN: ask again soon; -ENOTSUP: the volume has no map for now */
    uint32_t since; /* from the query */
    uint64_t map_id;
    /* Every write of an older generation is durable, and no later write gets an older one. */
    uint32_t generation;
    bool is_settled; /* no region of the chunk has a mark of `generation` or later */
    struct region_set changed;
};

/* The store may have changed in ways that the map does not show. */
struct map_retired_message {
    uint64_t volume_id;
};

/* The chunks of which the client's disk cache has blocks. It replaces the previous list. */
struct disk_chunks_message {
    uint64_t volume_id, map_id;
    struct chunk_set chunks;
};

/* In place of a read's DATA for those blocks: other clients may have them in their disk caches. */
struct disk_redirect_message {
    uint64_t call_id, map_id;
    uint64_t blocks;                    /* a bit for each page of the read */
    uint32_t newest_mark;               /* of their regions */
    uint16_t holders[DISK_HOLDERS_MAX]; /* client ids, and then zeros */
};

/* Between clients. The answer is FOUND or MISSED. */
struct disk_lookup_message {
    uint64_t volume_id, lookup_id, offset, map_id;
    uint32_t newest_mark; /* the holder's copy must be known to be newer than this */
};
