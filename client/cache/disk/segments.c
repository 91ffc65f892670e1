#include "client/cache/disk/segments.h"

void cache_segments_init(struct cache_segments *segments, struct io *io, uint32_t capacity)
{
    segments->all = io_allocate(io, (size_t)capacity * sizeof *segments->all);
}

void cache_segments_reset(struct cache_segments *segments, uint32_t count)
{
    segments->count = count;
    segments->used_count = 0;
    segments->cursor = NO_SEGMENT;
    for (size_t i = 0; i < COUNT_OF(segments->lists); i++)
        segments->lists[i] = (struct segment_list){NO_SEGMENT, NO_SEGMENT, 0};
}

uint32_t cache_segments_find_free(const struct cache_segments *segments)
{
    if (segments->lists[SEGMENT_FREE].count > 0)
        return segments->lists[SEGMENT_FREE].oldest;
    return segments->used_count < segments->count ? segments->used_count : NO_SEGMENT;
}

static void leave_list(struct cache_segments *segments, uint32_t number)
{
    const struct cache_segment *segment = &segments->all[number];
    struct segment_list *list = &segments->lists[segment->state];

    if (segments->cursor == number)
        segments->cursor = segment->newer;
    *(segment->older == NO_SEGMENT ? &list->oldest : &segments->all[segment->older].newer) =
        segment->newer;
    *(segment->newer == NO_SEGMENT ? &list->newest : &segments->all[segment->newer].older) =
        segment->older;
    list->count--;
}

static void join_list(struct cache_segments *segments, uint32_t number)
{
    struct cache_segment *segment = &segments->all[number];
    struct segment_list *list = &segments->lists[segment->state];

    segment->older = list->newest;
    segment->newer = NO_SEGMENT;
    *(list->count == 0 ? &list->oldest : &segments->all[list->newest].newer) = number;
    list->newest = number;
    list->count++;
}

void cache_segments_move(struct cache_segments *segments, uint32_t number, enum segment_state state)
{
    struct cache_segment *segment = &segments->all[number];

    if (segment->state != SEGMENT_BUFFERED)
        leave_list(segments, number);
    if (state < SEGMENT_FREE && segment->block_count == 0)
        state = SEGMENT_FREE;
    if (state == SEGMENT_FREE)
        segment->nonce = 0;
    segment->state = (uint8_t)state;
    if (state != SEGMENT_BUFFERED)
        join_list(segments, number);
}

void cache_segments_claim(struct cache_segments *segments, struct segment_ref ref)
{
    while (segments->used_count <= ref.number) {
        segments->all[segments->used_count] = (struct cache_segment){.state = SEGMENT_FREE};
        join_list(segments, segments->used_count++);
    }
    ASSERT(segments->all[ref.number].state == SEGMENT_FREE);
    cache_segments_move(segments, ref.number, SEGMENT_BUFFERED);
    segments->all[ref.number].nonce = ref.nonce;
}

void cache_segments_count_block(struct cache_segments *segments, uint32_t number, int change)
{
    struct cache_segment *segment = &segments->all[number];

    segment->block_count = (uint8_t)(segment->block_count + change);
    if (segment->block_count == 0 && segment->state != SEGMENT_BUFFERED)
        cache_segments_move(segments, number, SEGMENT_FREE);
}

void cache_segments_rewind(struct cache_segments *segments, enum cache_queue_kind queue)
{
    segments->cursor = segments->lists[queue].oldest;
}

uint32_t cache_segments_next(struct cache_segments *segments)
{
    uint32_t number = segments->cursor;

    if (number != NO_SEGMENT)
        segments->cursor = segments->all[number].newer;
    return number;
}
