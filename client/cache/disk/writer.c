#include "client/cache/disk/writer.h"

enum {
    SEGMENTS_PER_BUFFER_MIN = 4,
};

static void release(struct segment_buffer *buffer)
{
    struct cache_writer *writer = buffer->writer;

    /* The buffer that was used last is used first, so that the others take no RAM. */
    list_remove(&buffer->link);
    list_insert_after(&writer->idle, &buffer->link);
    writer->idle_count++;
}

static void written(struct cache_call *call, int result)
{
    struct segment_buffer *buffer = container_of(call, struct segment_buffer, call);
    struct cache_writer *writer = buffer->writer;

    if (result < 0) {
        cache_contents_free_segment(writer->contents, buffer->ref.number);
    } else {
        cache_segments_move(&writer->contents->segments, buffer->ref.number,
                            (enum segment_state)buffer->queue);
        writer->written_bytes += CACHE_SEGMENT_BYTES;
        cache_contents_note_change(writer->contents);
    }
    release(buffer);
}

/* In a full file system, only a segment that has been written before has its space. */
static uint32_t find_segment(struct cache_writer *writer)
{
    uint32_t unused = cache_segments_find_free(&writer->contents->segments), evicted = NO_SEGMENT;

    if (unused == NO_SEGMENT || cache_device_is_full(writer->device))
        evicted = cache_eviction_evict(writer->eviction);
    return evicted == NO_SEGMENT ? unused : evicted;
}

static void open_segment(struct cache_writer *writer, enum cache_queue_kind queue)
{
    struct segment_buffer *buffer = LIST_FRONT(&writer->idle, struct segment_buffer, link);

    ASSERT(buffer);
    list_remove(&buffer->link);
    writer->idle_count--;
    buffer->ref.number = find_segment(writer);
    buffer->ref.nonce = io_random(writer->contents->io);
    buffer->queue = queue;
    buffer->slot_count = 0;
    cache_segments_claim(&writer->contents->segments, buffer->ref);
    writer->open[queue] = buffer;
}

/* Needs an idle buffer. */
static void seal(struct cache_writer *writer, enum cache_queue_kind queue)
{
    struct segment_buffer *buffer = writer->open[queue];
    uint64_t used_bytes = cache_slot_offset(buffer->slot_count);
    struct segment_summary summary = {0};

    open_segment(writer, queue);
    summary.next = writer->open[queue]->ref;
    for (uint32_t i = 0; i < buffer->slot_count; i++) {
        uint64_t block;
        const struct cache_chunk *chunk = cache_contents_at(
            writer->contents, buffer->ref.number * CACHE_SEGMENT_SLOTS + i, &block);

        if (chunk)
            summary.entries[i] = (struct summary_entry){
                {chunk->volume->id, chunk->volume->map_id, block}, chunk->generation};
    }
    memcpy(summary.checksums, buffer->checksums, buffer->slot_count * sizeof *summary.checksums);
    cache_summary_encode(&summary, buffer->ref.nonce, buffer->bytes);
    memset(buffer->bytes + used_bytes, 0, CACHE_SEGMENT_BYTES - used_bytes);
    checksum_table_put(&writer->contents->checksums, buffer->ref, summary.checksums);
    list_append(&writer->sealed, &buffer->link);
    buffer->call.done = written;
    cache_device_transfer(writer->device, &buffer->call, IO_WRITE,
                          (struct iovec){buffer->bytes, CACHE_SEGMENT_BYTES},
                          cache_segment_offset(&writer->contents->layout, buffer->ref.number));
}

/* A full segment is sealed at once if a buffer is idle, and otherwise with the next block. */
static bool seal_if_full(struct cache_writer *writer, enum cache_queue_kind queue)
{
    if (writer->open[queue]->slot_count == CACHE_SEGMENT_SLOTS && writer->idle_count > 0)
        seal(writer, queue);
    return writer->open[queue]->slot_count < CACHE_SEGMENT_SLOTS;
}

bool cache_writer_add(struct cache_writer *writer, struct cache_chunk *chunk, uint64_t block,
                      const struct page *page, enum cache_queue_kind queue)
{
    struct counters *counters = writer->device->counters;
    struct segment_buffer *buffer;

    if (!cache_device_takes_writes(writer->device) || !seal_if_full(writer, queue)) {
        counters->disk_cache_skipped_blocks++;
        return false;
    }
    buffer = writer->open[queue];
    memcpy(buffer->bytes + cache_slot_offset(buffer->slot_count), page->bytes, BLOCK_BYTES);
    buffer->checksums[buffer->slot_count] = cache_block_checksum(
        &(struct block_identity){chunk->volume->id, chunk->volume->map_id, block}, page->bytes);
    cache_contents_add(writer->contents, chunk, block,
                       buffer->ref.number * CACHE_SEGMENT_SLOTS + (uint32_t)buffer->slot_count++);
    counters->disk_cache_admitted_bytes += BLOCK_BYTES;
    seal_if_full(writer, queue);
    return true;
}

size_t cache_writer_room(const struct cache_writer *writer)
{
    return cache_device_takes_writes(writer->device) && writer->idle_count > 0
               ? (writer->idle_count - 1) * CACHE_SEGMENT_SLOTS
               : 0;
}

const uint8_t *cache_writer_data(const struct cache_writer *writer, uint32_t slot)
{
    uint32_t number = slot / CACHE_SEGMENT_SLOTS;
    const struct segment_buffer *buffer = writer->buffers;
    struct segment_ref ref = {number, writer->contents->segments.all[number].nonce};

    while (buffer->ref.number != ref.number || buffer->ref.nonce != ref.nonce) {
        buffer++;
        ASSERT(buffer < writer->buffers + CACHE_BUFFERS_MAX);
    }
    return buffer->bytes + cache_slot_offset(slot % CACHE_SEGMENT_SLOTS);
}

struct segment_ref cache_writer_unwritten(const struct cache_writer *writer,
                                          enum cache_queue_kind queue)
{
    LIST_EACH (buffer, &writer->sealed, struct segment_buffer, link) {
        if (buffer->queue == queue)
            return buffer->ref;
    }
    return writer->open[queue]->ref;
}

bool cache_writer_flush(struct cache_writer *writer)
{
    for (enum cache_queue_kind queue = 0; queue < QUEUE_KINDS; queue++) {
        if (writer->open[queue]->slot_count > 0 && writer->idle_count > 0)
            seal(writer, queue);
    }
    return list_is_empty(&writer->sealed);
}

void cache_writer_start(struct cache_writer *writer)
{
    size_t count = min_u64(CACHE_BUFFERS_MAX, QUEUE_KINDS + writer->contents->segments.count /
                                                                SEGMENTS_PER_BUFFER_MIN);

    ASSERT(count > QUEUE_KINDS && count < writer->contents->segments.count);
    list_init(&writer->idle);
    list_init(&writer->sealed);
    writer->idle_count = 0;
    for (struct segment_buffer *at = writer->buffers; at < writer->buffers + count; at++) {
        *at = (struct segment_buffer){
            .writer = writer,
            .bytes = at->bytes ? at->bytes : io_reserve(writer->contents->io, CACHE_SEGMENT_BYTES)};
        release(at);
    }
    for (enum cache_queue_kind queue = 0; queue < QUEUE_KINDS; queue++)
        open_segment(writer, queue);
}

void cache_writer_init(struct cache_writer *writer, struct cache_eviction *eviction,
                       struct cache_device *device)
{
    *writer = (struct cache_writer){
        .contents = eviction->contents, .eviction = eviction, .device = device};
}
