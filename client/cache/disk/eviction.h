/*
 * Decides which segment the disk cache reuses. It follows S3-FIFO (Yang and others), but moves
 * whole segments between the queues, so that no block is written to the disk twice.
 *
 * A new block goes to a segment on *probation*. A segment that reaches the end of its queue goes to
 * the *main* queue if half of its slots have had a hit, and is reused otherwise. The *ghost* table
 * remembers the blocks that were evicted, and one that comes back goes straight to the main queue.
 */
#pragma once

#include "client/cache/disk/contents.h"

struct cache_eviction {
    struct cache_contents *contents;
    uint8_t *ghosts; /* a short hash in each place, or 0; NULL until the first is needed */
    size_t ghost_count;
};

/* Frees a segment and returns it, or returns NO_SEGMENT if both queues are empty. */
uint32_t cache_eviction_evict(struct cache_eviction *eviction);

/* The queue for a block that is entering the cache. */
enum cache_queue_kind cache_eviction_queue_for(const struct cache_eviction *eviction,
                                               const struct cached_volume *volume, uint64_t block);

/* Call this before a block is removed because it is overwritten. If it was in use, its next version
 * goes to the main queue. */
void cache_eviction_note_overwrite(struct cache_eviction *eviction, uint32_t slot);
