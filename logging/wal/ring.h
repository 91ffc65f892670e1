/*
 * The space of a log: which extents live in which segment, how far the head may go, and reads.
 *
 *     safe_tail <= tail                          head                 safe_tail + blocks
 *         | freed    | live and dead segments      | room                    |
 */
#pragma once

#include "logging/wal/extent.h"
#include "logging/wal/format.h"

enum {
    RING_STEP_BLOCKS_MAX = 8 * SEGMENT_BLOCKS,
    /* Collection has a step's worth more to itself: a short step would waste the reserve. */
    RING_READS_MAX = 512,
};

/* How a ring's blocks are shared out. It depends on their number alone. */
struct ring_plan {
    uint64_t checkpoint_blocks; /* the most that one stream may have unlogged */
    uint64_t step_blocks;       /* what one round of collection looks at */
    uint64_t reserve_blocks;    /* only collection may use these, so it can always go on */
    uint64_t collect_below;     /* free blocks */
    uint64_t live_blocks;       /* the most that all streams together may keep */
};

struct segment {
    struct list extents;
    uint32_t reads; /* in flight; they keep it from reuse */
    uint32_t bad_block;
    uint64_t bad_since_ms; /* when a read of that first failed; 0 if none has */
};

struct ring {
    struct io *io;
    struct page_pool *pages;
    int handle;
    uint64_t blocks;
    struct ring_plan plan;
    struct segment *segments;

    uint64_t head; /* all before it is durable */
    uint64_t tail;
    /* The tail as named by a durable header that starts a segment. A scan starts from those
     * headers alone, so only what lies before it may be overwritten. */
    uint64_t safe_tail;

    struct pool reads;
    size_t read_limit; /* RING_READS_MAX, unless the user lowers it; an op's worth at least */
    /* Runs after a read, with its result, before the reader hears of it. */
    void (*read_ended)(struct ring *ring, uint32_t block, int result);
};

/* The read of one data block. It is freed when `done` returns. */
struct ring_read {
    void *reader;
    struct record record; /* the extent as it was, with the page that was read */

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

/* Enters the extent in the segment of its `block`. */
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

/* None of them will call `done`. */
void ring_cancel_reads(struct list *pending);
