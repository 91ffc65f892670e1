#include "base/cache.h"

/* Neighbours get neighbouring buckets, so that a large request misses in the processor's cache
 * less. */
enum {
    GROUP_BLOCKS = 64
};

void cache_init(struct cache *cache, struct io *io, size_t capacity)
{
    /* At most one bucket for each entry, to keep within the RAM promise. */
    unsigned bits = 63 - (unsigned)__builtin_clzll(capacity | 2);

    *cache = (struct cache){
        .io = io,
        .limit = capacity,
        .buckets = io_allocate(io, sizeof(void *) << bits),
        .hash_shift = 64 - bits,
    };
    pool_init(&cache->entries, io, sizeof(struct cache_entry), capacity);
    for (enum cache_tier tier = 0; tier < TIER_COUNT; tier++)
        list_init(&cache->tiers[tier]);
}

static struct cache_entry **bucket_of(const struct cache *cache, uint32_t volume, uint64_t block)
{
    uint64_t hash = (block / GROUP_BLOCKS + ((uint64_t)volume << 40)) * 0x9e3779b97f4a7c15;

    return &cache->buckets[((hash >> cache->hash_shift) + block % GROUP_BLOCKS) &
                           (UINT64_MAX >> cache->hash_shift)];
}

void cache_prefetch(const struct cache *cache, uint32_t volume, uint64_t block,
                    enum cache_prefetch step)
{
    struct cache_entry **bucket = bucket_of(cache, volume, block);
    const struct cache_entry *entry = step == PREFETCH_BUCKET ? NULL : *bucket;

    if (!entry) {
        __builtin_prefetch(bucket);
    } else if (step == PREFETCH_ENTRY) {
        __builtin_prefetch(entry);
        __builtin_prefetch(&entry->age_link.previous);
    } else if (entry->block != block) {
        __builtin_prefetch(entry->next);
    } else {
        __builtin_prefetch(entry->page, 1);
        __builtin_prefetch(entry->age_link.next, 1);
        __builtin_prefetch(entry->age_link.previous, 1);
    }
}

/* The pointer to the block's entry, or the NULL that ends its chain. */
static struct cache_entry **find_slot(const struct cache *cache, uint32_t volume, uint64_t block)
{
    struct cache_entry **slot = bucket_of(cache, volume, block);

    while (*slot && ((*slot)->block != block || (*slot)->volume != volume))
        slot = &(*slot)->next;
    return slot;
}

struct cache_entry *cache_find(const struct cache *cache, uint32_t volume, uint64_t block)
{
    return cache->entries.used ? *find_slot(cache, volume, block) : NULL;
}

struct cache_entry *cache_oldest(const struct cache *cache, enum cache_tier tier)
{
    return LIST_FRONT(&cache->tiers[tier], struct cache_entry, age_link);
}

void cache_remove(struct cache *cache, struct cache_entry *entry)
{
    *find_slot(cache, entry->volume, entry->block) = entry->next;
    cache->protected_count -= entry->tier == TIER_PROTECTED;
    list_remove(&entry->age_link);
    page_drop(entry->page);
    pool_give(&cache->entries, entry);
}

static void evict_one(struct cache *cache)
{
    struct cache_entry *victim = NULL;

    for (enum cache_tier tier = 0; !victim && tier < TIER_COUNT; tier++)
        victim = cache_oldest(cache, tier);
    ASSERT(victim);
    if (cache->evicting)
        cache->evicting(cache, victim);
    cache_remove(cache, victim);
}

void cache_set_limit(struct cache *cache, size_t limit)
{
    cache->limit = max_u64(min_u64(limit, cache->entries.capacity), 1);
    while (cache->entries.used > cache->limit)
        evict_one(cache);
}

static void move_to(struct cache *cache, struct cache_entry *entry, enum cache_tier tier)
{
    cache->protected_count -= entry->tier == TIER_PROTECTED;
    cache->protected_count += tier == TIER_PROTECTED;
    entry->tier = tier & 3;
    list_move(&cache->tiers[tier], &entry->age_link);
}

/* A quarter is left for probation, so that a new working set has time to prove itself. */
static void place(struct cache *cache, struct cache_entry *entry, enum cache_tier tier)
{
    cache->last_used = entry;
    entry->used_ms = (uint32_t)io_recent_ms(cache->io);
    move_to(cache, entry, tier);
    while (cache->protected_count > cache->limit - cache->limit / 4)
        move_to(cache, cache_oldest(cache, TIER_PROTECTED), TIER_PROBATION);
}

struct cache_entry *cache_enter(struct cache *cache, uint32_t volume, uint64_t block,
                                enum cache_tier tier)
{
    struct cache_entry *entry = cache_find(cache, volume, block);

    if (entry)
        return entry;
    if (cache_is_full(cache))
        evict_one(cache);
    entry = pool_take(&cache->entries);
    entry->volume = volume;
    entry->block = block;
    *find_slot(cache, volume, block) = entry;
    place(cache, entry, tier);
    return entry;
}

void cache_touch(struct cache *cache, struct cache_entry *entry)
{
    /* A scan in small or unaligned requests meets each block twice in a row. */
    bool is_new_use = !entry->is_unused && entry != cache->last_used;

    entry->is_unused = false;
    if (is_new_use)
        entry->is_scanned = false;
    place(cache, entry, is_new_use ? TIER_PROTECTED : entry->tier);
}

void cache_set_page(struct cache_entry *entry, struct page *page)
{
    page_hold(page);
    page_drop(entry->page);
    entry->page = page;
}

void cache_forget(struct cache *cache, uint32_t volume, struct range range)
{
    uint64_t first = range.start / BLOCK_BYTES,
             end = round_up(range.end, BLOCK_BYTES) / BLOCK_BYTES;

    if (end - first <= cache->entries.used) {
        for (uint64_t block = first; block < end; block++) {
            struct cache_entry *entry = cache_find(cache, volume, block);

            if (entry)
                cache_remove(cache, entry);
        }
        return;
    }
    for (enum cache_tier tier = 0; tier < TIER_COUNT; tier++) {
        LIST_EACH (entry, &cache->tiers[tier], struct cache_entry, age_link) {
            if (entry->volume == volume && entry->block >= first && entry->block < end)
                cache_remove(cache, entry);
        }
    }
}
