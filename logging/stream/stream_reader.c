#include "logging/stream/stream_reader.h"

#include <errno.h>

/* `source` is NULL for zeros. The bytes lie within one block. */
static void lay(struct gather *gather, uint64_t offset, uint64_t end, struct page *source)
{
    struct op *op = gather->op;
    struct page **target = &op->pages[op_page_index(op, offset)];
    bool is_all = offset == max_u64(round_down(offset, BLOCK_BYTES), op->offset) &&
                  end == block_end(offset, op_end(op));

    gather->touched_blocks |= bit(op_page_index(op, offset));
    if (source && is_all) {
        page_drop(*target);
        *target = page_hold(source);
        return;
    }
    *target = page_unshare(*target, gather->pages);
    if (source)
        memcpy(page_at(*target, offset), page_at(source, offset), end - offset);
    else
        memset(page_at(*target, offset), 0, end - offset);
}

static void end_if_complete(struct gather *gather)
{
    if (gather->offset == op_end(gather->op) && list_is_empty(&gather->reads))
        gather->done(gather, gather->error);
}

static void block_read(struct ring_read *read, int result)
{
    struct gather *gather = read->reader;

    if (result < 0)
        gather->error = result;
    else
        lay(gather, read->record.offset, read->record.offset + read->record.length,
            read->record.page);
    end_if_complete(gather);
}

static const struct extent *find(const struct gather *gather, const struct stream *stream,
                                 uint64_t *end)
{
    const struct extent *extent;

    if (gather->skipped_blocks & bit(op_page_index(gather->op, gather->offset)))
        return NULL;
    if (!gather->only_logged)
        return stream_find(stream, gather->offset, end);
    extent = layer_from(&stream->logged, gather->offset);
    ASSERT(extent && extent->offset <= gather->offset);
    *end = min_u64(*end, extent_end(extent));
    return extent;
}

static bool take(struct gather *gather, const struct stream *stream, const struct extent *extent,
                 uint64_t end)
{
    struct extent piece;
    struct ring *ring;

    gather->newest_sequence = max_u64(gather->newest_sequence, extent->sequence);
    if (extent->kind == RECORD_GAP) {
        gather->error = -ENODATA;
        return true;
    }
    if (extent->kind != RECORD_DATA || extent->page) {
        lay(gather, gather->offset, end, extent->page);
        return true;
    }
    ring = &stream->streams->log->ring;
    if (ring_reads_left(ring) == 0)
        return false;
    piece = *extent;
    piece.offset = gather->offset;
    piece.length = (uint32_t)(end - gather->offset);
    ring_read(ring, &piece, &gather->reads, block_read, gather);
    return true;
}

void gather_begin(struct gather *gather)
{
    gather->offset = gather->op->offset;
    gather->newest_sequence = gather->touched_blocks = 0;
    gather->error = 0;
    list_init(&gather->reads);
}

bool gather_run(struct gather *gather, struct stream *stream)
{
    while (gather->offset < op_end(gather->op)) {
        uint64_t end = block_end(gather->offset, op_end(gather->op));
        const struct extent *extent = find(gather, stream, &end);

        if (extent && !take(gather, stream, extent, end))
            return false;
        gather->offset = end;
    }
    end_if_complete(gather);
    return true;
}

void gather_cancel(struct gather *gather)
{
    if (list_is_linked(&gather->reads))
        ring_cancel_reads(&gather->reads);
}
