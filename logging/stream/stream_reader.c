#include "logging/stream/stream_reader.h"

#include <errno.h>

/* `source` is NULL for zeros. The bytes lie within one block. */
static void overlay(struct stream_reader *reader, uint64_t offset, uint64_t end,
                    struct page *source)
{
    struct op *op = reader->op;
    struct page **target = &op->pages[op_page_index(op, offset)];
    bool is_all = offset == max_u64(round_down(offset, BLOCK_BYTES), op->offset) &&
                  end == block_end(offset, op_end(op));

    reader->touched_blocks |= bit(op_page_index(op, offset));
    if (source && is_all) {
        page_drop(*target);
        *target = page_hold(source);
        return;
    }
    *target = page_unshare(*target, reader->pages);
    if (source)
        memcpy(page_at(*target, offset), page_at(source, offset), end - offset);
    else
        memset(page_at(*target, offset), 0, end - offset);
}

static void end_if_complete(struct stream_reader *reader)
{
    if (reader->offset == op_end(reader->op) && list_is_empty(&reader->reads))
        reader->done(reader, reader->error);
}

static void block_read(struct ring_read *read, int result)
{
    struct stream_reader *reader = read->reader;

    if (result < 0)
        reader->error = result;
    else
        overlay(reader, read->record.offset, read->record.offset + read->record.length,
                read->record.page);
    end_if_complete(reader);
}

static const struct extent *find(const struct stream_reader *reader, const struct stream *stream,
                                 uint64_t *end)
{
    const struct extent *extent;

    if (reader->skipped_blocks & bit(op_page_index(reader->op, reader->offset)))
        return NULL;
    if (!reader->only_logged)
        return stream_find(stream, reader->offset, end);
    extent = extent_map_from(&stream->logged, reader->offset);
    ASSERT(extent && extent->offset <= reader->offset);
    *end = min_u64(*end, extent_end(extent));
    return extent;
}

static bool take(struct stream_reader *reader, const struct stream *stream,
                 const struct extent *extent, uint64_t end)
{
    struct extent piece;
    struct ring *ring;

    reader->newest_sequence = max_u64(reader->newest_sequence, extent->sequence);
    if (extent->kind == RECORD_GAP) {
        reader->error = -ENODATA;
        return true;
    }
    if (extent->kind != RECORD_DATA || extent->page) {
        overlay(reader, reader->offset, end, extent->page);
        return true;
    }
    ring = &stream->streams->log->ring;
    if (ring_reads_left(ring) == 0)
        return false;
    piece = *extent;
    piece.offset = reader->offset;
    piece.length = (uint32_t)(end - reader->offset);
    ring_read(ring, &piece, &reader->reads, block_read, reader);
    return true;
}

void stream_reader_begin(struct stream_reader *reader)
{
    reader->offset = reader->op->offset;
    reader->newest_sequence = reader->touched_blocks = 0;
    reader->error = 0;
    list_init(&reader->reads);
}

bool stream_reader_run(struct stream_reader *reader, struct stream *stream)
{
    while (reader->offset < op_end(reader->op)) {
        uint64_t end = block_end(reader->offset, op_end(reader->op));
        const struct extent *extent = find(reader, stream, &end);

        if (extent && !take(reader, stream, extent, end))
            return false;
        reader->offset = end;
    }
    end_if_complete(reader);
    return true;
}

void stream_reader_cancel(struct stream_reader *reader)
{
    if (list_is_linked(&reader->reads))
        ring_cancel_reads(&reader->reads);
}
