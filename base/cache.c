#include "base/cache.h"

/* Adjacent blocks hash to adjacent buckets, so that a large request has fewer CPU cache misses. */
enum {
    GROUP_BLOCKS = 64
};

static void make_queues(struct cache *cache, size_t count)
{
    cache->queues = io_allocate(cache->io, count * sizeof *cache->queues);
    cache->queue_count = count;
    for (size_t i = 0; i < count; i++)
        list_init(&cache->queues[i].entries);
}

void cache_init(struct cache *cache, struct io *io, size_t capacity)
{
    /* At most one bucket for each entry, to stay within CACHE_ENTRY_BYTES. */
    unsigned bits = 63 - (unsigned)__builtin_clzll(capacity | 2);

    *cache = (struct cache){
        .io = io,
        .limit = capacity,
        .buckets = io_allocate(io, sizeof(void *) << bits),
        .hash_shift = 64 - bits,
    };
    pool_init(&cache->entries, io, sizeof(struct cache_entry), capacity);
    make_queues(cache, TIER_COUNT);
}

static struct cache_queue *queue_of(const struct cache *cache, const struct cache_entry *entry)
{
    return &cache->queues[cache->choose ? entry->volume & ~FORWARDED_KEY : entry->tier];
}

static void move_to(struct cache *cache, struct cache_entry *entry, enum cache_tier tier)
{
    queue_of(cache, entry)->count -= list_is_linked(&entry->age_link);
    entry->tier = tier & 7;
    queue_of(cache, entry)->count++;
    list_move(&queue_of(cache, entry)->entries, &entry->age_link);
}

void cache_partition(struct cache *cache, size_t volume_count,
                     struct cache_entry *(*choose)(struct cache *cache, uint32_t volume))
{
    struct cache_queue *tiers = cache->queues;

    ASSERT(!cache->choose);
    cache->choose = choose;
    make_queues(cache, volume_count);
    for (enum cache_tier tier = 0; tier < TIER_COUNT; tier++) {
        LIST_EACH (entry, &tiers[tier].entries, struct cache_entry, age_link) {
            list_remove(&entry->age_link);
            move_to(cache, entry, tier);
        }
    }
}

void cache_reset_use_counts(struct cache *cache)
{
    cache->counted_since_ms = (uint32_t)io_recent_ms(cache->io);
    for (size_t i = 0; i < cache->queue_count; i++)
        cache->queues[i].used_count = 0;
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

struct cache_entry *cache_oldest(const struct cache *cache, size_t queue)
{
    return LIST_FRONT(&cache->queues[queue].entries, struct cache_entry, age_link);
}

struct cache_entry *cache_victim(struct cache *cache, uint32_t volume)
{
    struct cache_entry *victim = NULL;

    if (cache->choose)
        return cache->choose(cache, volume);
    for (enum cache_tier tier = 0; !victim && tier < TIER_COUNT; tier++)
        victim = cache_oldest(cache, tier);
    return victim;
}

void cache_remove(struct cache *cache, struct cache_entry *entry)
{
    *find_slot(cache, entry->volume, entry->block) = entry->next;
    queue_of(cache, entry)->count--;
    list_remove(&entry->age_link);
    page_drop(entry->page);
    pool_give(&cache->entries, entry);
}

static void evict_one(struct cache *cache, uint32_t volume)
{
    struct cache_entry *victim = cache_victim(cache, volume);

    ASSERT(victim);
    if (cache->evicting)
        cache->evicting(cache, victim);
    cache_remove(cache, victim);
}

void cache_set_limit(struct cache *cache, size_t limit)
{
    cache->limit = max_u64(min_u64(limit, cache->entries.capacity), 1);
    while (cache->entries.used > cache->limit)
        evict_one(cache, CACHE_NO_VOLUME);
}

/* A quarter of the cache is left for probation, so that the blocks of a new working set stay long
 * enough to be used again. */
static void place(struct cache *cache, struct cache_entry *entry, enum cache_tier tier)
{
    bool is_counted = list_is_linked(&entry->age_link) &&
                      (int32_t)(entry->used_ms - cache->counted_since_ms) >= 0;

    cache->last_used = entry;
    entry->used_ms = (uint32_t)io_recent_ms(cache->io);
    move_to(cache, entry, tier);
    queue_of(cache, entry)->used_count += !is_counted;
    while (!cache->choose && cache->queues[TIER_PROTECTED].count > cache->limit - cache->limit / 4)
        move_to(cache, cache_oldest(cache, TIER_PROTECTED), TIER_PROBATION);
}

struct cache_entry *cache_enter(struct cache *cache, uint32_t volume, uint64_t block,
                                enum cache_tier tier)
{
    struct cache_entry *entry = cache_find(cache, volume, block);

    if (entry)
        return entry;
    if (cache_is_full(cache))
        evict_one(cache, volume);
    entry = pool_take(&cache->entries);
    entry->volume = volume;
    entry->block = block;
    *find_slot(cache, volume, block) = entry;
    place(cache, entry, tier);
    return entry;
}

void cache_touch(struct cache *cache, struct cache_entry *entry)
{
    /* A scan with small or unaligned requests uses each block twice in a row. That is one use. */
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
    for (size_t i = 0; i < cache->queue_count; i++) {
        LIST_EACH (entry, &cache->queues[i].entries, struct cache_entry, age_link) {
            if (entry->volume == volume && entry->block >= first && entry->block < end)
                cache_remove(cache, entry);
        }
    }
}
