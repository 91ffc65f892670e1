/*
 * A bounded hash table of blocks, with eviction. If its entries have pages, it is a data cache.
 * Otherwise it holds hints or a directory. Everything in it can be fetched again from elsewhere.
 *
 * Eviction is segmented LRU: a block starts on probation, and is protected once it is used again. A
 * scan of any length therefore leaves the protected blocks alone.
 *
 * A cache can instead be *partitioned*. Each volume then has one LRU queue, and the cache's user
 * picks each victim.
 */
#pragma once

#include "base/page.h"
#include "base/ranges.h"

enum {
    CACHE_HOLDERS = 3
};

/* Set in the volume key of a forwarded block, which is cached on behalf of another node. */
#define FORWARDED_KEY 0x80000000U

/* In the order in which they are evicted. */
enum cache_tier {
    TIER_FORWARDED = 5, /* forwarded blocks; those of lower rank use tiers 0 to 4 */
    TIER_PROBATION,
    TIER_PROTECTED,
    TIER_COUNT,
};

struct cache_queue {
    struct list entries; /* the oldest first */
    size_t count;
    size_t used_count; /* distinct blocks used since cache_reset_use_counts() */
};

struct cache_entry {
    /* These fields belong to the cache's user. They start as zeros. The cache drops the page when
     * it removes the entry. */
    struct page *page;
    uint64_t version;
    uint16_t holders[CACHE_HOLDERS]; /* each a node's index plus 1, or 0 */
    uint8_t chances : 7, is_master : 1;
    uint8_t is_unused : 1;  /* read ahead and not yet used: the first use does not protect it */
    uint8_t is_scanned : 1; /* read by a scan: not worth forwarding unless it is used again */
    uint8_t is_on_disk : 1; /* read from a disk cache, so not worth forwarding */

    uint8_t tier : 3;
    uint32_t volume, used_ms;
    uint64_t block;
    struct cache_entry *next;
    struct list age_link;
};

struct cache {
    /* Optional. Called just before an entry is evicted. It must not change this cache. */
    void (*evicting)(struct cache *cache, struct cache_entry *entry);
    /* For a partitioned cache: picks the entry to evict for a new block with this volume key. */
    struct cache_entry *(*choose)(struct cache *cache, uint32_t volume);

    struct io *io;
    struct pool entries;
    size_t limit;
    struct cache_entry **buckets;
    unsigned hash_shift;
    struct cache_queue *queues; /* by tier, or by volume */
    size_t queue_count;
    uint32_t counted_since_ms;
    const struct cache_entry *last_used;
};

/* The RAM that an entry takes, not counting its page's data. */
#define CACHE_ENTRY_BYTES (sizeof(struct cache_entry) + sizeof(void *))

void cache_init(struct cache *cache, struct io *io, size_t capacity);

/* Partitioning cannot be undone. `choose` gets CACHE_NO_VOLUME when the limit is lowered. */
#define CACHE_NO_VOLUME UINT32_MAX
void cache_partition(struct cache *cache, size_t volume_count,
                     struct cache_entry *(*choose)(struct cache *cache, uint32_t volume));

void cache_reset_use_counts(struct cache *cache);

/* The limit is capped at the capacity. Evicts the entries that no longer fit. */
void cache_set_limit(struct cache *cache, size_t limit);

static inline bool cache_is_full(const struct cache *cache)
{
    return cache->entries.used >= cache->limit;
}

/* The returned entry is valid only until the next change to the cache. */
struct cache_entry *cache_find(const struct cache *cache, uint32_t volume, uint64_t block);

enum cache_prefetch {
    PREFETCH_BUCKET,
    PREFETCH_ENTRY,
    PREFETCH_LIST_NEIGHBOURS,
    PREFETCH_STEPS,
};

/* Each step of an update can miss in the CPU cache. Prefetching one step for many blocks at once
 * overlaps those misses. */
void cache_prefetch(const struct cache *cache, uint32_t volume, uint64_t block,
                    enum cache_prefetch step);

/* Finds the entry, or else adds it, which may evict another. */
struct cache_entry *cache_enter(struct cache *cache, uint32_t volume, uint64_t block,
                                enum cache_tier tier);

void cache_touch(struct cache *cache, struct cache_entry *entry);

/* Takes its own reference to the page. */
void cache_set_page(struct cache_entry *entry, struct page *page);

void cache_remove(struct cache *cache, struct cache_entry *entry);

/* Removes each block that overlaps the range, in time bounded by the cache's size. */
void cache_forget(struct cache *cache, uint32_t volume, struct range range);

/* NULL if the queue is empty. */
struct cache_entry *cache_oldest(const struct cache *cache, size_t queue);

/* The entry that would be evicted for a new block of that volume, or NULL if there is none. */
struct cache_entry *cache_victim(struct cache *cache, uint32_t volume);

/* Ages wrap after 49 days, which costs at most a poor choice of victim. */
static inline uint32_t cache_age_ms(const struct cache *cache, const struct cache_entry *entry)
{
    return (uint32_t)io_recent_ms(cache->io) - entry->used_ms;
}
