/* A bounded cache of whole blocks that evicts the least recently used. It knows nothing of dirty
 * data: whatever it holds can be had again from a stream or the server. */
#pragma once

#include "base/page.h"

struct cache {
    struct pool entries;
    struct cache_entry **buckets;
    unsigned hash_shift;
    struct list by_age;
};

void cache_init(struct cache *cache, struct io *io, size_t capacity);

/* The page is the cache's, and may go with the next change to it. */
struct page *cache_peek(struct cache *cache, uint32_t volume, uint64_t block);

/* The same, and counts as a use. */
struct page *cache_use(struct cache *cache, uint32_t volume, uint64_t block);

/* Takes a reference of its own, and replaces what it had for the block. */
void cache_put(struct cache *cache, uint32_t volume, uint64_t block, struct page *page);

/* Forgets each block that the bytes touch, in time bounded by the cache's size. */
void cache_forget(struct cache *cache, uint32_t volume, uint64_t offset, uint64_t length);
