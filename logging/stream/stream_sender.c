#include "logging/stream/stream_sender.h"

enum {
    READS_MAX = 64
};

static void emit(struct fill *fill, const struct record *record)
{
    struct record_message message = record_message_of(fill->epoch, record->sequence, record);

    message.is_resync = true;
    link_send(fill->link, MESSAGE_FROM(record, message));
    fill->sent_count++;
}

static void block_read(struct ring_read *read, int result)
{
    struct fill *fill = read->reader;
    const struct extent *extent = layer_from(&fill->stream->logged, read->record.offset);

    fill->reading_count--;
    /* If it was released meanwhile, that release has gone ahead, and this would outlive it. */
    if (extent && extent->offset == read->record.offset) {
        if (extent->kind == RECORD_GAP)
            read->record.kind = RECORD_GAP;
        if (result == 0 || extent->kind == RECORD_GAP)
            emit(fill, &read->record);
        else
            fill->has_failed = true;
    }
    io_soon(fill->stream->streams->io, fill->task);
}

void fill_begin(struct fill *fill)
{
    fill->sent_count = fill->offset = fill->reading_count = 0;
    fill->has_failed = false;
    list_init(&fill->reads);
}

bool fill_run(struct fill *fill, uint64_t limit)
{
    struct extent *extent = layer_from(&fill->stream->logged, fill->offset);

    for (; extent; extent = layer_next(extent)) {
        struct record record = extent_record(extent);

        if (fill->sent_count + fill->reading_count >= limit ||
            fill->link->conn.output.bytes + fill->reading_count * BLOCK_BYTES >=
                fill->unsent_bytes_max)
            return false;
        if (record.kind == RECORD_DATA && fill->without_data)
            record.kind = RECORD_GAP;
        if (record.kind == RECORD_DATA && !record.page) {
            struct ring *ring = &fill->stream->streams->log->ring;

            if (fill->reading_count == READS_MAX || ring_reads_left(ring) == 0)
                return false;
            fill->reading_count++;
            ring_read(ring, extent, &fill->reads, block_read, fill);
        } else {
            emit(fill, &record);
        }
        fill->offset = extent_end(extent);
    }
    return fill->reading_count == 0 && !fill->has_failed;
}

void fill_cancel(struct fill *fill)
{
    if (list_is_linked(&fill->reads))
        ring_cancel_reads(&fill->reads);
}
