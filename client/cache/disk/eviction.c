#include "client/cache/disk/eviction.h"

enum {
    PROBATION_SHARE = 3, /* the main queue loses nothing while probation has this part of all */
    PROMOTION_HITS = (CACHE_SEGMENT_SLOTS + 1) / 2,
    /* After this many promotions in a row, the next segment is evicted whatever its hits. That
     * bounds the time that one eviction takes. */
    PROMOTIONS_MAX = 4096,
};

static uint64_t hash_of(const struct cached_volume *volume, uint64_t block)
{
    uint64_t hash = (block + ((uint64_t)volume->name_hash << 32)) * 0x9e3779b97f4a7c15;

    hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
    return hash ^ hash >> 32;
}

static uint8_t ghost_of(uint64_t hash)
{
    return (uint8_t)(1 + (hash >> 48) % UINT8_MAX);
}

static void remember(struct cache_eviction *eviction, uint32_t slot)
{
    struct cache_contents *contents = eviction->contents;
    uint64_t block, hash;
    const struct cache_chunk *chunk = cache_contents_at(contents, slot, &block);

    if (!chunk)
        return;
    if (!eviction->ghosts) {
        eviction->ghost_count = (size_t)contents->segments.count * CACHE_SEGMENT_SLOTS;
        eviction->ghosts = io_allocate(contents->io, eviction->ghost_count);
    }
    hash = hash_of(chunk->volume, block);
    eviction->ghosts[hash % eviction->ghost_count] = ghost_of(hash);
}

enum cache_queue_kind cache_eviction_queue_for(const struct cache_eviction *eviction,
                                               const struct cached_volume *volume, uint64_t block)
{
    uint64_t hash = hash_of(volume, block);

    return eviction->ghosts && eviction->ghosts[hash % eviction->ghost_count] == ghost_of(hash)
               ? QUEUE_MAIN
               : QUEUE_PROBATION;
}

void cache_eviction_note_overwrite(struct cache_eviction *eviction, uint32_t slot)
{
    const struct cache_contents *contents = eviction->contents;

    if (contents->index.slots[slot].is_hit ||
        contents->segments.all[slot / CACHE_SEGMENT_SLOTS].state == SEGMENT_IN_MAIN)
        remember(eviction, slot);
}

static uint32_t oldest_segment(const struct cache_segments *segments)
{
    const struct segment_list *probation = &segments->lists[QUEUE_PROBATION],
                              *main = &segments->lists[QUEUE_MAIN];

    return main->count == 0 || probation->count * (uint64_t)(PROBATION_SHARE - 1) >= main->count
               ? probation->oldest
               : main->oldest;
}

/* Returns whether the segment has had enough hits to stay. If so, it starts again with none. */
static bool promote(struct cache_contents *contents, uint32_t number)
{
    uint32_t first = number * CACHE_SEGMENT_SLOTS, hit_count = 0;

    for (uint32_t slot = first; slot < first + CACHE_SEGMENT_SLOTS; slot++)
        hit_count += contents->index.slots[slot].is_hit;
    if (hit_count < PROMOTION_HITS)
        return false;
    for (uint32_t slot = first; slot < first + CACHE_SEGMENT_SLOTS; slot++)
        cache_index_set_hit(&contents->index, slot, false);
    cache_segments_move(&contents->segments, number, SEGMENT_IN_MAIN);
    return true;
}

uint32_t cache_eviction_evict(struct cache_eviction *eviction)
{
    struct cache_contents *contents = eviction->contents;
    uint32_t number = oldest_segment(&contents->segments), first;

    if (number == NO_SEGMENT)
        return NO_SEGMENT;
    for (size_t i = 0; i < PROMOTIONS_MAX && promote(contents, number); i++)
        number = oldest_segment(&contents->segments);
    first = number * CACHE_SEGMENT_SLOTS;
    for (uint32_t slot = first; slot < first + CACHE_SEGMENT_SLOTS; slot++) {
        if (contents->segments.all[number].state == SEGMENT_ON_PROBATION ||
            contents->index.slots[slot].is_hit)
            remember(eviction, slot);
    }
    cache_contents_free_segment(contents, number);
    return number;
}
