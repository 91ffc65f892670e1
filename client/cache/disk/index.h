/*
 * Maps keys to the disk cache's slots, in 9 bytes of RAM for each slot. A *slot* is the place of
 * one block in a segment. Keys are exact, so a lookup never leads to another block.
 */
#pragma once

#include "base/io/io.h"

#define NO_SLOT UINT32_MAX

struct cache_slot {
    uint32_t key;       /* 0 if the slot is unused */
    uint32_t next : 31; /* in its bucket: a slot number plus 1, or 0 */
    uint32_t is_hit : 1;
};

struct cache_index {
    struct cache_slot *slots;
    uint32_t *buckets;
    uint32_t bucket_count;
};

void cache_index_init(struct cache_index *index, struct io *io, uint32_t slot_count);

/* Only the first `used_count` slots may have been used. */
void cache_index_clear(struct cache_index *index, uint32_t used_count);

/* Returns NO_SLOT if the key is not there. */
uint32_t cache_index_find(const struct cache_index *index, uint32_t key);

/* The slot must be unused, and the key must not be there. */
void cache_index_add(struct cache_index *index, uint32_t slot, uint32_t key);

void cache_index_remove(struct cache_index *index, uint32_t slot);

static inline void cache_index_set_hit(struct cache_index *index, uint32_t slot, bool is_hit)
{
    index->slots[slot].is_hit = is_hit;
}
