#include "client/cache/disk/loader.h"

/* Restoring. */

/* Returns NULL unless the volume is in the config. A volume has one map at a time, so another
 * replaces it. */
static struct cache_chunk *restore_chunk(struct cache_contents *contents, uint64_t volume_id,
                                         uint64_t map_id, uint64_t number, uint32_t generation)
{
    if (map_id == 0 || generation == 0 || number >= RANGE_ALL.end / contents->limits->chunk_bytes)
        return NULL;
    LIST_EACH (volume, &contents->chunks.volumes, struct cached_volume, link) {
        struct cache_chunk *chunk;

        if (volume_id >> 32 != volume->name_hash)
            continue;
        cache_chunks_set_map(&contents->chunks, volume, volume_id, map_id);
        chunk = cache_chunks_find(&contents->chunks, volume, number);
        if (!chunk && cache_chunks_have_room(&contents->chunks))
            chunk = cache_chunks_enter(&contents->chunks, volume, number);
        if (chunk && chunk->generation == 0)
            cache_chunk_set(chunk, CHUNK_UNCHECKED, generation);
        return chunk;
    }
    return NULL;
}

/* Returns whether the segment is new. It replaces an earlier write to the same place. */
static bool restore_segment(struct cache_contents *contents, struct segment_ref ref)
{
    struct cache_segments *segments = &contents->segments;

    if (ref.number >= segments->count || ref.nonce == 0 || cache_segments_hold(segments, ref))
        return false;
    if (ref.number < segments->used_count)
        cache_contents_free_segment(contents, ref.number);
    cache_segments_claim(segments, ref);
    return true;
}

static void restore_block(struct cache_contents *contents, struct cache_chunk *chunk,
                          uint64_t block, uint32_t slot)
{
    uint32_t old = cache_contents_find(contents, chunk, block);

    if (old != NO_SLOT)
        cache_contents_remove(contents, old);
    cache_contents_add(contents, chunk, block, slot);
}

/* The checkpoint. */

static void take_chunk(struct cache_loader *loader, const struct saved_chunk *saved)
{
    struct cache_contents *contents = loader->contents;
    struct cache_chunk *chunk;

    if (saved->id > contents->chunks.capacity)
        return;
    chunk =
        restore_chunk(contents, saved->volume_id, saved->map_id, saved->number, saved->generation);
    /* A chunk that was dropped and added again during the checkpoint is in it twice. */
    if (chunk && chunk->generation <= saved->generation)
        loader->chunk_ids[saved->id] = cache_chunk_id(&contents->chunks, chunk);
}

static void take_segment(struct cache_loader *loader, const struct saved_segment *saved)
{
    struct cache_contents *contents = loader->contents;

    if (!restore_segment(contents, saved->ref))
        return;
    for (uint32_t i = 0; i < CACHE_SEGMENT_SLOTS; i++) {
        uint32_t id = saved->keys[i] >> CACHE_KEY_BLOCK_BITS;
        uint64_t place = saved->keys[i] & first_bits(CACHE_KEY_BLOCK_BITS);
        struct cache_chunk *chunk =
            &contents->chunks
                 .all[id && id <= contents->chunks.capacity ? loader->chunk_ids[id] : 0];

        if (cache_chunk_is_live(chunk) && place < contents->chunk_blocks)
            restore_block(contents, chunk, chunk->number * contents->chunk_blocks + place,
                          saved->ref.number * CACHE_SEGMENT_SLOTS + i);
    }
    cache_segments_move(&contents->segments, saved->ref.number, (enum segment_state)saved->queue);
}

static void take_saved_block(struct cache_loader *loader, const uint8_t *block)
{
    struct saved_block saved;

    if (!saved_block_decode(&saved, loader->header.checkpoint_nonce, block)) {
        cache_device_complain(loader->device, CACHE_DAMAGED,
                              "has a damaged index, so some of its blocks are dropped; check its "
                              "disk");
        return;
    }
    for (size_t i = 0; i < saved.count; i++) {
        if (saved.kind == SAVED_CHUNKS)
            take_chunk(loader, &saved.chunks[i]);
        else
            take_segment(loader, &saved.segments[i]);
    }
}

/* Later segments. */

/* A block of an older generation than its chunk's may have been overwritten since. */
static void take_summary(struct cache_loader *loader, const struct segment_summary *summary)
{
    struct cache_contents *contents = loader->contents;

    if (!restore_segment(contents, loader->next))
        return;
    loader->has_rolled_forward = true;
    for (uint32_t i = 0; i < CACHE_SEGMENT_SLOTS; i++) {
        const struct summary_entry *entry = &summary->entries[i];
        struct cache_chunk *chunk =
            restore_chunk(contents, entry->identity.volume_id, entry->identity.map_id,
                          entry->identity.block / contents->chunk_blocks, entry->generation);

        if (chunk && entry->generation >= chunk->generation)
            restore_block(contents, chunk, entry->identity.block,
                          loader->next.number * CACHE_SEGMENT_SLOTS + i);
    }
    cache_segments_move(&contents->segments, loader->next.number,
                        (enum segment_state)loader->queue);
}

/* Steps. */

static void read_next(struct cache_loader *loader)
{
    const struct cache_layout *layout = &loader->contents->layout;
    uint64_t offset = (uint64_t)loader->loaded_blocks * BLOCK_BYTES;
    uint64_t end =
        min_u64((uint64_t)loader->header.checkpoint_blocks * BLOCK_BYTES, layout->area_bytes);

    if (offset < end) {
        cache_device_transfer(
            loader->device, &loader->call, IO_READ,
            (struct iovec){loader->buffer, min_u64(end - offset, CACHE_SEGMENT_BYTES)},
            cache_area_offset(layout, loader->header.checkpoint_area) + offset);
        return;
    }
    loader->is_past_checkpoint = true;
    while (loader->next.nonce == 0 || loader->next.number >= layout->segment_count ||
           loader->summary_count > layout->segment_count) {
        if (++loader->queue == QUEUE_KINDS) {
            loader->done(loader);
            return;
        }
        loader->next = loader->header.next[loader->queue];
    }
    cache_device_transfer(loader->device, &loader->call, IO_READ,
                          (struct iovec){loader->buffer, BLOCK_BYTES},
                          cache_segment_offset(layout, loader->next.number));
}

static void was_read(struct cache_call *call, int result)
{
    struct cache_loader *loader = container_of(call, struct cache_loader, call);
    struct segment_summary summary;

    if (!loader->is_past_checkpoint) {
        uint32_t first = loader->loaded_blocks;

        loader->loaded_blocks += CACHE_SEGMENT_BYTES / BLOCK_BYTES;
        for (uint32_t at = first;
             result == 0 && at < loader->loaded_blocks && at < loader->header.checkpoint_blocks;
             at++)
            take_saved_block(loader, loader->buffer + (size_t)(at - first) * BLOCK_BYTES);
    } else if (result == 0 && cache_summary_decode(&summary, loader->next.nonce, loader->buffer) ==
                                  CACHE_SUMMARY_GOOD) {
        take_summary(loader, &summary);
        loader->next = summary.next;
        loader->summary_count++;
    } else {
        loader->next.nonce = 0;
    }
    read_next(loader);
}

void cache_loader_start(struct cache_loader *loader, const struct cache_header *header)
{
    size_t bytes = (1 + (size_t)loader->contents->chunks.capacity) * sizeof *loader->chunk_ids;

    loader->chunk_ids = loader->chunk_ids ? memset(loader->chunk_ids, 0, bytes)
                                          : io_allocate(loader->contents->io, bytes);
    loader->header = *header;
    loader->has_rolled_forward = loader->is_past_checkpoint = false;
    loader->loaded_blocks = loader->summary_count = 0;
    loader->queue = QUEUE_PROBATION;
    loader->next = header->next[QUEUE_PROBATION];
    read_next(loader);
}

void cache_loader_init(struct cache_loader *loader, struct cache_contents *contents,
                       struct cache_device *device, uint8_t *buffer)
{
    *loader = (struct cache_loader){.contents = contents, .device = device, .call.done = was_read};
    loader->buffer = buffer;
}
