/*
 * Manages the log's circular space and reads data blocks from it. It tracks which extents are in
 * which segment, and how far the head may advance.
 *
 *     safe_tail <= tail                          head                 safe_tail + blocks
 *         | freed    | live and dead segments      | room                    |
 */
#pragma once

#include "logging/wal/extent.h"
#include "logging/wal/format.h"

enum {
    RING_STEP_BLOCKS_MAX = 8 * SEGMENT_BLOCKS,
    /* Garbage collection has RING_STEP_BLOCKS_MAX more reads of its own, because a partial step
     * would waste the reserve. */
    RING_READS_MAX = 512,
};

/* How a ring's blocks are budgeted. The plan depends only on the size of the ring. */
struct ring_plan {
    uint64_t checkpoint_blocks; /* the most that one stream may have unlogged */
    uint64_t step_blocks;       /* how much one step of garbage collection examines */
    uint64_t reserve_blocks;    /* only for garbage collection, so it can always proceed */
    uint64_t collect_below;     /* garbage collection starts with fewer free blocks than this */
    uint64_t live_blocks;       /* the most that all streams together may keep */
};

struct segment {
    struct list extents;
    uint32_t reads; /* in flight; they prevent the segment's reuse */
    uint32_t bad_block;
    uint64_t bad_since_ms; /* when a read of `bad_block` first failed; 0 if none has */
};

struct ring {
    struct io *io;
    struct page_pool *pages;
    int handle;
    uint64_t blocks;
    struct ring_plan plan;
    struct segment *segments;

    uint64_t head; /* everything before it is durable */
    uint64_t tail;
    /* The tail as recorded in a durable header at the start of a segment. A scan finds its start
     * from those headers alone, so only blocks before `safe_tail` may be overwritten. */
    uint64_t safe_tail;

    struct pool reads;
    size_t read_limit; /* RING_READS_MAX unless the user lowers it. It must be enough for one op. */
    /* Runs when a read has ended, before the read's own `done`. */
    void (*read_ended)(struct ring *ring, uint32_t block, int result);
};

/* The read of one data block. It is freed when `done` returns. */
struct ring_read {
    void *reader;
    struct record record; /* the extent when the read began, with the page that was read */

    void (*done)(struct ring_read *read, int result); /* -EBADMSG: the block is lost */
    struct ring *ring;
    uint32_t block, crc;
    struct list link;
    struct iovec part;
    struct io_request request;
};

struct ring_plan ring_plan_for(uint64_t blocks);

void ring_init(struct ring *ring, struct io *io, struct page_pool *pages, int handle,
               uint64_t blocks);

static inline struct segment *ring_segment(const struct ring *ring, uint64_t position)
{
    return &ring->segments[position % ring->blocks / SEGMENT_BLOCKS];
}

/* Adds the extent to the segment that contains its `block`. */
void ring_place(struct ring *ring, struct extent *extent);

/* Moves the tail past segments that nothing needs, and returns how many. */
uint64_t ring_advance_tail(struct ring *ring);

static inline uint64_t ring_room(const struct ring *ring)
{
    return ring->safe_tail + ring->blocks - ring->head;
}

static inline size_t ring_reads_left(const struct ring *ring)
{
    return ring->read_limit - min_u64(ring->reads.used, ring->read_limit);
}

/* Reads a data extent's block. The read is in the list `pending` until just before `done`. */
void ring_read(struct ring *ring, const struct extent *extent, struct list *pending,
               void (*done)(struct ring_read *read, int result), void *reader);

/* Cancels the reads in the list. None of them will call `done`. */
void ring_cancel_reads(struct list *pending);
