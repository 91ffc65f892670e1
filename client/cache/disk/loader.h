/*
 * Loads the disk cache's index at a start: the last checkpoint, and then the summaries of the
 * segments that were written after it. It skips whatever is damaged, as any part of the index is
 * safe to use without the rest.
 */
#pragma once

#include "client/cache/disk/contents.h"
#include "client/cache/disk/device.h"

struct cache_loader {
    /* Set by the user. */
    void (*done)(struct cache_loader *loader);

    struct cache_header header;
    bool has_rolled_forward; /* it has found segments that the checkpoint lacks */

    struct cache_contents *contents;
    struct cache_device *device;
    uint32_t *chunk_ids; /* by the id in the checkpoint; 0 for a chunk that was left out */
    uint32_t loaded_blocks, summary_count;
    bool is_past_checkpoint;
    enum cache_queue_kind queue;
    struct segment_ref next; /* of that queue */
    uint8_t *buffer;
    struct cache_call call;
};

/* `buffer` has CACHE_SEGMENT_BYTES, and is used only until `done`. */
void cache_loader_init(struct cache_loader *loader, struct cache_contents *contents,
                       struct cache_device *device, uint8_t *buffer);

/* The contents must be empty, and nothing else may change them until `done`, which may run inside
 * this call. */
void cache_loader_start(struct cache_loader *loader, const struct cache_header *header);
