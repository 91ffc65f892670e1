/* Tracks the state of each segment of the disk cache, and the order of the eviction queues. */
#pragma once

#include "base/io/io.h"
#include "client/cache/disk/format.h"

#define NO_SEGMENT UINT32_MAX

/* A segment in one of the first three states is in the list of that state. */
enum segment_state {
    SEGMENT_ON_PROBATION = QUEUE_PROBATION,
    SEGMENT_IN_MAIN = QUEUE_MAIN,
    SEGMENT_FREE,
    SEGMENT_BUFFERED, /* it is being filled or written, and its data is in RAM */
};

struct cache_segment {
    uint64_t nonce; /* 0 while it is free */
    uint32_t older, newer;
    uint8_t state, block_count;
};

struct segment_list {
    uint32_t oldest, newest, count;
};

struct cache_segments {
    struct cache_segment *all;
    uint32_t count;
    uint32_t used_count; /* those from here on have never been used, and are in no list */
    struct segment_list lists[SEGMENT_FREE + 1];
    uint32_t cursor; /* see cache_segments_rewind() */
};

void cache_segments_init(struct cache_segments *segments, struct io *io, uint32_t capacity);

/* Makes all `count` segments unused. */
void cache_segments_reset(struct cache_segments *segments, uint32_t count);

/* Returns NO_SEGMENT if none is free. It prefers one that has been used, so that a sparse file
 * grows no more than it must. */
uint32_t cache_segments_find_free(const struct cache_segments *segments);

/* Makes the segment the newest in that state. */
void cache_segments_move(struct cache_segments *segments, uint32_t number,
                         enum segment_state state);

/* Makes a segment that has no blocks SEGMENT_BUFFERED, for the write with that nonce. */
void cache_segments_claim(struct cache_segments *segments, struct segment_ref ref);

/* `change` is 1 or -1. A segment in an eviction queue becomes free with its last block. */
void cache_segments_count_block(struct cache_segments *segments, uint32_t number, int change);

/* These walk a queue from its oldest segment. The queue may change during the walk. The second
 * returns NO_SEGMENT at the end. */
void cache_segments_rewind(struct cache_segments *segments, enum cache_queue_kind queue);
uint32_t cache_segments_next(struct cache_segments *segments);

static inline bool cache_segments_hold(const struct cache_segments *segments,
                                       struct segment_ref ref)
{
    return ref.number < segments->used_count && segments->all[ref.number].nonce == ref.nonce;
}
