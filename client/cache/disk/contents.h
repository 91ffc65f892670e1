/* Joins the index, the chunks and the segments: it knows which block is in which slot. */
#pragma once

#include "base/ranges.h"
#include "client/cache/disk/checksums.h"
#include "client/cache/disk/chunks.h"
#include "client/cache/disk/index.h"
#include "client/cache/disk/segments.h"
#include "conf/conf.h"

struct cache_contents {
    struct io *io;
    const struct conf_limits *limits;
    struct cache_layout layout; /* zeros until the first cache_contents_reset() */
    struct cache_index index;
    struct cache_chunks chunks;
    struct cache_segments segments;
    struct checksum_table checksums; /* set up by the user */
    uint64_t change_count;           /* rises with each change that a checkpoint should have */
    struct io_task *watcher;         /* set by the user; runs after such a change */

    uint64_t chunk_blocks;
    uint32_t swept_slot;
    struct io_task sweep;
    struct io_timer sweep_timer;
};

void cache_contents_init(struct cache_contents *contents, struct io *io,
                         const struct conf_limits *limits);

/* Empties it. The first call allocates the tables, and no later layout may be larger. */
void cache_contents_reset(struct cache_contents *contents, const struct cache_layout *layout);

/* Returns NULL if the block's chunk is not in the table. */
static inline struct cache_chunk *cache_contents_chunk(const struct cache_contents *contents,
                                                       const struct cached_volume *volume,
                                                       uint64_t block)
{
    return cache_chunks_find(&contents->chunks, volume, block / contents->chunk_blocks);
}

/* `chunk` may be NULL. Returns NO_SLOT if the block is not cached. */
uint32_t cache_contents_find(const struct cache_contents *contents, const struct cache_chunk *chunk,
                             uint64_t block);

/* Returns NULL if the slot is unused, or its chunk is dropped. Otherwise sets `*block`. */
struct cache_chunk *cache_contents_at(const struct cache_contents *contents, uint32_t slot,
                                      uint64_t *block);

/* The slot must be unused and in a SEGMENT_BUFFERED, and the block must not be cached. */
void cache_contents_add(struct cache_contents *contents, struct cache_chunk *chunk, uint64_t block,
                        uint32_t slot);

void cache_contents_remove(struct cache_contents *contents, uint32_t slot);

/* Removes the segment's blocks, and frees it. */
void cache_contents_free_segment(struct cache_contents *contents, uint32_t number);

/* Removes each block that the range touches. The range must lie within the chunk. */
void cache_contents_forget_in(struct cache_contents *contents, const struct cache_chunk *chunk,
                              struct range range);

/* The same for any range. It drops the chunks that the range covers. */
void cache_contents_forget(struct cache_contents *contents, struct cached_volume *volume,
                           struct range range);

/* For a change that was made to the chunks directly. */
void cache_contents_note_change(struct cache_contents *contents);
