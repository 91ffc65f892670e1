#include "client/cache/disk/index.h"

#include <string.h>

enum {
    SLOTS_PER_BUCKET = 4
};

void cache_index_init(struct cache_index *index, struct io *io, uint32_t slot_count)
{
    index->bucket_count = slot_count / SLOTS_PER_BUCKET + 1;
    index->slots = io_allocate(io, (size_t)slot_count * sizeof *index->slots);
    index->buckets = io_allocate(io, (size_t)index->bucket_count * sizeof *index->buckets);
}

void cache_index_clear(struct cache_index *index, uint32_t used_count)
{
    memset(index->slots, 0, (size_t)used_count * sizeof *index->slots);
    memset(index->buckets, 0, (size_t)index->bucket_count * sizeof *index->buckets);
}

static uint32_t *bucket_of(const struct cache_index *index, uint32_t key)
{
    uint64_t hash = key * 0x9e3779b97f4a7c15 >> 32;

    return &index->buckets[hash * index->bucket_count >> 32];
}

uint32_t cache_index_find(const struct cache_index *index, uint32_t key)
{
    uint32_t at = *bucket_of(index, key);

    while (at && index->slots[at - 1].key != key)
        at = index->slots[at - 1].next;
    return at ? at - 1 : NO_SLOT;
}

void cache_index_add(struct cache_index *index, uint32_t slot, uint32_t key)
{
    uint32_t *bucket = bucket_of(index, key);

    ASSERT(key != 0 && index->slots[slot].key == 0);
    index->slots[slot] = (struct cache_slot){.key = key, .next = *bucket & INT32_MAX};
    *bucket = slot + 1;
}

void cache_index_remove(struct cache_index *index, uint32_t slot)
{
    struct cache_slot *removed = &index->slots[slot];
    uint32_t *bucket = bucket_of(index, removed->key), at = *bucket;

    if (at == slot + 1) {
        *bucket = removed->next;
    } else {
        while (index->slots[at - 1].next != slot + 1)
            at = index->slots[at - 1].next;
        index->slots[at - 1].next = removed->next;
    }
    *removed = (struct cache_slot){0};
}
