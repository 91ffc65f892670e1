#include "logging/wal/ring.h"

#include <errno.h>

enum {
    CHECKPOINT_BLOCKS_MAX = 2048,
    /* A block counts as lost only after reads have failed this long, as the disk may recover. */
    UNREADABLE_MS = 30000,
    SLACK_BLOCKS = 3 * SEGMENT_BLOCKS,
};

struct ring_plan ring_plan_for(uint64_t blocks)
{
    uint64_t step_segments =
        min_u64(blocks / SEGMENT_BLOCKS / 32 + 1, RING_STEP_BLOCKS_MAX / SEGMENT_BLOCKS);
    struct ring_plan plan = {
        .checkpoint_blocks = min_u64(blocks / 16, CHECKPOINT_BLOCKS_MAX),
        .step_blocks = step_segments * SEGMENT_BLOCKS,
    };

    /* The space that a step frees becomes usable up to two steps later. Copying a long stretch of
     * live segments also costs a few header blocks for each step. */
    plan.reserve_blocks = 3 * plan.step_blocks + SLACK_BLOCKS + blocks / 32;
    plan.collect_below = plan.reserve_blocks + 2 * plan.checkpoint_blocks + SEGMENT_BLOCKS;
    /* Compacted live data must leave more than `collect_below` free, or garbage collection would
     * never stop. */
    plan.live_blocks =
        min_u64(blocks / 8 * 5, (blocks - plan.collect_below - SLACK_BLOCKS) / 8 * 7);
    return plan;
}

void ring_init(struct ring *ring, struct io *io, struct page_pool *pages, int handle,
               uint64_t blocks)
{
    *ring = (struct ring){
        .io = io,
        .pages = pages,
        .handle = handle,
        .blocks = blocks,
        .read_limit = RING_READS_MAX,
        .plan = ring_plan_for(blocks),
        .segments = io_allocate(io, blocks / SEGMENT_BLOCKS * sizeof(struct segment)),
    };
    for (uint64_t i = 0; i < blocks / SEGMENT_BLOCKS; i++)
        list_init(&ring->segments[i].extents);
    pool_init(&ring->reads, io, sizeof(struct ring_read), RING_READS_MAX + RING_STEP_BLOCKS_MAX);
}

void ring_place(struct ring *ring, struct extent *extent)
{
    list_move(&ring_segment(ring, extent->block)->extents, &extent->place);
}

uint64_t ring_advance_tail(struct ring *ring)
{
    uint64_t count = 0;

    /* The newest frame stays, so that a scan always has one to continue from. */
    for (; ring->tail + SEGMENT_BLOCKS < ring->head; ring->tail += SEGMENT_BLOCKS, count++) {
        struct segment *segment = ring_segment(ring, ring->tail);

        if (!list_is_empty(&segment->extents) || segment->reads > 0)
            break;
        segment->bad_since_ms = 0;
    }
    return count;
}

static int judge_read(struct ring_read *read, int result)
{
    struct segment *segment = ring_segment(read->ring, read->block);
    uint64_t now_ms = result < 0 ? io_now_ms(read->ring->io) : 0;
    bool is_known = segment->bad_since_ms && segment->bad_block == read->block;

    if (result < 0 && !segment->bad_since_ms) {
        segment->bad_block = read->block;
        segment->bad_since_ms = now_ms;
    }
    if (result < 0 && (!is_known || now_ms < segment->bad_since_ms + UNREADABLE_MS))
        return result;
    if (is_known)
        segment->bad_since_ms = 0;
    return result == 0 && crc32c(read->record.page->bytes, BLOCK_BYTES) == read->crc ? 0 : -EBADMSG;
}

static void read_done(struct io_request *request, int result)
{
    struct ring_read *read = container_of(request, struct ring_read, request);
    struct ring *ring = read->ring;

    result = judge_read(read, result);
    ring_segment(ring, read->block)->reads--;
    ring->read_ended(ring, read->block, result);
    if (list_is_linked(&read->link)) {
        list_remove(&read->link);
        read->done(read, result);
    }
    page_drop(read->record.page);
    pool_give(&ring->reads, read);
}

void ring_read(struct ring *ring, const struct extent *extent, struct list *pending,
               void (*done)(struct ring_read *read, int result), void *reader)
{
    struct ring_read *read = pool_take(&ring->reads);

    ASSERT(extent->kind == RECORD_DATA && !extent->page);
    read->reader = reader;
    read->record = extent_record(extent);
    read->record.page = page_new(ring->pages);
    read->done = done;
    read->ring = ring;
    read->block = extent->block;
    read->crc = extent->crc;
    read->part = (struct iovec){read->record.page->bytes, BLOCK_BYTES};
    read->request = (struct io_request){.done = read_done,
                                        .action = IO_READ,
                                        .handle = ring->handle,
                                        .parts = &read->part,
                                        .part_count = 1,
                                        .offset = log_disk_offset(ring->blocks, extent->block)};
    list_append(pending, &read->link);
    ring_segment(ring, extent->block)->reads++;
    io_submit(ring->io, &read->request);
}

void ring_cancel_reads(struct list *pending)
{
    LIST_EACH (read, pending, struct ring_read, link)
        list_remove(&read->link);
}
