#include "base/cache.h"

struct cache_entry {
    struct cache_entry *next;
    struct list age_link;
    struct page *page;
    uint64_t block;
    uint32_t volume;
};

void cache_init(struct cache *cache, struct io *io, size_t capacity)
{
    /* At most one bucket for each entry, to keep within the RAM promise. */
    unsigned bits = 63 - (unsigned)__builtin_clzll(capacity | 2);

    pool_init(&cache->entries, io, sizeof(struct cache_entry), capacity);
    cache->buckets = io_allocate(io, sizeof(void *) << bits);
    cache->hash_shift = 64 - bits;
    list_init(&cache->by_age);
}

/* The pointer to the block's entry, or the NULL that ends its chain. */
static struct cache_entry **find(struct cache *cache, uint32_t volume, uint64_t block)
{
    uint64_t hash = (block + ((uint64_t)volume << 40)) * 0x9e3779b97f4a7c15;
    struct cache_entry **slot = &cache->buckets[hash >> cache->hash_shift];

    while (*slot && ((*slot)->block != block || (*slot)->volume != volume))
        slot = &(*slot)->next;
    return slot;
}

static void forget(struct cache *cache, uint32_t volume, uint64_t block)
{
    struct cache_entry **slot = find(cache, volume, block), *entry = *slot;

    if (!entry)
        return;
    *slot = entry->next;
    list_remove(&entry->age_link);
    page_drop(entry->page);
    pool_give(&cache->entries, entry);
}

struct page *cache_peek(struct cache *cache, uint32_t volume, uint64_t block)
{
    struct cache_entry *entry = *find(cache, volume, block);

    return entry ? entry->page : NULL;
}

struct page *cache_use(struct cache *cache, uint32_t volume, uint64_t block)
{
    struct cache_entry *entry = *find(cache, volume, block);

    if (!entry)
        return NULL;
    list_move(&cache->by_age, &entry->age_link);
    return entry->page;
}

void cache_put(struct cache *cache, uint32_t volume, uint64_t block, struct page *page)
{
    struct cache_entry *entry = *find(cache, volume, block);

    if (!entry) {
        if (cache->entries.used == cache->entries.capacity) {
            struct cache_entry *oldest =
                container_of(cache->by_age.next, struct cache_entry, age_link);

            forget(cache, oldest->volume, oldest->block);
        }
        entry = pool_take(&cache->entries);
        entry->volume = volume;
        entry->block = block;
        *find(cache, volume, block) = entry;
    }
    page_hold(page);
    page_drop(entry->page);
    entry->page = page;
    list_move(&cache->by_age, &entry->age_link);
}

void cache_forget(struct cache *cache, uint32_t volume, uint64_t offset, uint64_t length)
{
    uint64_t first = offset / BLOCK_BYTES;
    uint64_t end = round_up(offset + length, BLOCK_BYTES) / BLOCK_BYTES;

    if (end - first <= cache->entries.used) {
        for (uint64_t block = first; block < end; block++)
            forget(cache, volume, block);
        return;
    }
    LIST_EACH (entry, &cache->by_age, struct cache_entry, age_link) {
        if (entry->volume == volume && entry->block >= first && entry->block < end)
            forget(cache, volume, entry->block);
    }
}
