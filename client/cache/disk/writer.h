/*
 * Adds blocks to the disk cache. Each eviction queue has one open segment in RAM, which is written
 * whole when it is full. Nothing ever waits for that: if all buffers are in use, blocks are
 * skipped.
 */
#pragma once

#include "base/page.h"
#include "client/cache/disk/device.h"
#include "client/cache/disk/eviction.h"

enum {
    CACHE_BUFFERS_MAX = 32
};

struct segment_buffer {
    struct cache_writer *writer;
    struct segment_ref ref;
    enum cache_queue_kind queue;
    size_t slot_count;
    uint64_t checksums[CACHE_SEGMENT_SLOTS];
    uint8_t *bytes;
    struct cache_call call;
    struct list link;
};

struct cache_writer {
    uint64_t written_bytes; /* of segments, since the process started */

    struct cache_contents *contents;
    struct cache_eviction *eviction;
    struct cache_device *device;
    struct segment_buffer *open[QUEUE_KINDS];
    struct list idle;
    struct list sealed; /* being written, the oldest first */
    size_t idle_count;
    struct segment_buffer buffers[CACHE_BUFFERS_MAX];
};

void cache_writer_init(struct cache_writer *writer, struct cache_eviction *eviction,
                       struct cache_device *device);

/* Opens a segment for each queue. Any earlier content is forgotten; no write may be in flight. */
void cache_writer_start(struct cache_writer *writer);

/* The block must not be cached. Returns false if it was skipped. */
bool cache_writer_add(struct cache_writer *writer, struct cache_chunk *chunk, uint64_t block,
                      const struct page *page, enum cache_queue_kind queue);

/* How many blocks can be added now, at least, before one is skipped. */
size_t cache_writer_room(const struct cache_writer *writer);

/* The data of a slot in a SEGMENT_BUFFERED. It is valid until the next change to the cache. */
const uint8_t *cache_writer_data(const struct cache_writer *writer, uint32_t slot);

/* The queue's oldest segment that is not on the disk yet. Its summary will name the next one. */
struct segment_ref cache_writer_unwritten(const struct cache_writer *writer,
                                          enum cache_queue_kind queue);

/* Writes the open segments even if they are not full. Call it until it returns true. */
bool cache_writer_flush(struct cache_writer *writer);
