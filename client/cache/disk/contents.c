#include "client/cache/disk/contents.h"

enum {
    SWEEP_SLOTS = 8192 /* in one step, which takes about a millisecond */
};

void cache_contents_note_change(struct cache_contents *contents)
{
    contents->change_count++;
    io_soon(contents->io, contents->watcher);
}

static uint32_t key_of(const struct cache_contents *contents, const struct cache_chunk *chunk,
                       uint64_t block)
{
    return cache_chunk_id(&contents->chunks, chunk) << CACHE_KEY_BLOCK_BITS |
           (uint32_t)(block % contents->chunk_blocks);
}

static struct cache_chunk *chunk_in(const struct cache_contents *contents, uint32_t slot)
{
    return &contents->chunks.all[contents->index.slots[slot].key >> CACHE_KEY_BLOCK_BITS];
}

uint32_t cache_contents_find(const struct cache_contents *contents, const struct cache_chunk *chunk,
                             uint64_t block)
{
    return chunk && chunk->block_count
               ? cache_index_find(&contents->index, key_of(contents, chunk, block))
               : NO_SLOT;
}

struct cache_chunk *cache_contents_at(const struct cache_contents *contents, uint32_t slot,
                                      uint64_t *block)
{
    struct cache_chunk *chunk = chunk_in(contents, slot);

    if (!cache_chunk_is_live(chunk))
        return NULL;
    *block = chunk->number * contents->chunk_blocks +
             (contents->index.slots[slot].key & first_bits(CACHE_KEY_BLOCK_BITS));
    return chunk;
}

void cache_contents_add(struct cache_contents *contents, struct cache_chunk *chunk, uint64_t block,
                        uint32_t slot)
{
    cache_index_add(&contents->index, slot, key_of(contents, chunk, block));
    cache_chunks_count_block(&contents->chunks, chunk, 1);
    cache_segments_count_block(&contents->segments, slot / CACHE_SEGMENT_SLOTS, 1);
    cache_contents_note_change(contents);
}

void cache_contents_remove(struct cache_contents *contents, uint32_t slot)
{
    struct cache_chunk *chunk = chunk_in(contents, slot);

    cache_index_remove(&contents->index, slot);
    cache_chunks_count_block(&contents->chunks, chunk, -1);
    cache_segments_count_block(&contents->segments, slot / CACHE_SEGMENT_SLOTS, -1);
    cache_contents_note_change(contents);
}

void cache_contents_free_segment(struct cache_contents *contents, uint32_t number)
{
    for (uint32_t i = 0; i < CACHE_SEGMENT_SLOTS; i++) {
        if (contents->index.slots[number * CACHE_SEGMENT_SLOTS + i].key)
            cache_contents_remove(contents, number * CACHE_SEGMENT_SLOTS + i);
    }
    cache_segments_move(&contents->segments, number, SEGMENT_FREE);
}

void cache_contents_forget_in(struct cache_contents *contents, const struct cache_chunk *chunk,
                              struct range range)
{
    for (uint64_t block = range.start / BLOCK_BYTES;
         chunk->block_count > 0 && block * BLOCK_BYTES < range.end; block++) {
        uint32_t slot = cache_contents_find(contents, chunk, block);

        if (slot != NO_SLOT)
            cache_contents_remove(contents, slot);
    }
}

void cache_contents_forget(struct cache_contents *contents, struct cached_volume *volume,
                           struct range range)
{
    uint64_t chunk_bytes = contents->limits->chunk_bytes;

    for (uint64_t start = range.start, end; start < range.end; start = end) {
        struct cache_chunk *chunk =
            cache_chunks_find(&contents->chunks, volume, start / chunk_bytes);

        end = min_u64(range.end, round_up(start + 1, chunk_bytes));
        if (chunk && chunk->block_count > 0 && end - start == chunk_bytes)
            cache_chunks_drop(&contents->chunks, chunk);
        else if (chunk)
            cache_contents_forget_in(contents, chunk, (struct range){start, end});
    }
}

/* Frees the slots of dropped chunks. Doing all at once could stop the loop for many seconds. */
static void sweep_step(struct io_timer *timer)
{
    struct cache_contents *contents = container_of(timer, struct cache_contents, sweep_timer);
    uint32_t slot_count = contents->segments.used_count * CACHE_SEGMENT_SLOTS;

    for (size_t i = 0; i < SWEEP_SLOTS && contents->chunks.dropped_count > 0; i++) {
        contents->swept_slot = contents->swept_slot + 1 < slot_count ? contents->swept_slot + 1 : 0;
        if (chunk_in(contents, contents->swept_slot)->state == CHUNK_DROPPED)
            cache_contents_remove(contents, contents->swept_slot);
    }
    if (contents->chunks.dropped_count > 0)
        io_timer_set(contents->io, timer, io_now_ms(contents->io) + 1);
}

static void begin_sweep(struct io_task *task)
{
    struct cache_contents *contents = container_of(task, struct cache_contents, sweep);

    if (contents->sweep_timer.order == 0)
        io_timer_set(contents->io, &contents->sweep_timer, 0);
}

void cache_contents_reset(struct cache_contents *contents, const struct cache_layout *layout)
{
    struct io *io = contents->io;

    if (contents->index.slots) {
        cache_chunks_clear(&contents->chunks);
        cache_index_clear(&contents->index, contents->segments.used_count * CACHE_SEGMENT_SLOTS);
    } else {
        cache_index_init(&contents->index, io, layout->segment_count * CACHE_SEGMENT_SLOTS);
        cache_segments_init(&contents->segments, io, layout->segment_count);
        cache_chunks_allocate(&contents->chunks, (uint32_t)min_u64(layout->chunk_capacity,
                                                                   contents->limits->cache_chunks));
    }
    contents->layout = *layout;
    cache_segments_reset(&contents->segments, layout->segment_count);
}

void cache_contents_init(struct cache_contents *contents, struct io *io,
                         const struct conf_limits *limits)
{
    *contents = (struct cache_contents){.io = io,
                                        .limits = limits,
                                        .chunk_blocks = limits->chunk_bytes / BLOCK_BYTES,
                                        .sweep.run = begin_sweep,
                                        .sweep_timer.fire = sweep_step};
    ASSERT(contents->chunk_blocks <= bit(CACHE_KEY_BLOCK_BITS));
    cache_chunks_init(&contents->chunks, io, &contents->sweep);
}
