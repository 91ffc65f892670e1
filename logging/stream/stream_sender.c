#include "logging/stream/stream_sender.h"

enum {
    READS_MAX = 64
};

static void emit(struct stream_sender *sender, const struct record *record)
{
    struct record_message message = record_message_of(sender->replica_id, record->sequence, record);

    message.is_resync = true;
    link_send(sender->link, MESSAGE_FROM(record, message));
    sender->sent_count++;
}

static void block_read(struct ring_read *read, int result)
{
    struct stream_sender *sender = read->reader;
    const struct extent *extent = extent_map_from(&sender->stream->logged, read->record.offset);

    sender->reading_count--;
    /* Skip an extent that was marked clean during the read. Its clean record has already been sent,
     * so the receiver would keep the data as dirty. */
    if (extent && extent->offset == read->record.offset) {
        if (extent->kind == RECORD_GAP)
            read->record.kind = RECORD_GAP;
        if (result == 0 || extent->kind == RECORD_GAP)
            emit(sender, &read->record);
        else
            sender->has_failed = true;
    }
    io_soon(sender->stream->streams->io, sender->task);
}

void stream_sender_begin(struct stream_sender *sender)
{
    sender->sent_count = sender->offset = sender->reading_count = 0;
    sender->has_failed = false;
    list_init(&sender->reads);
}

bool stream_sender_run(struct stream_sender *sender, uint64_t limit)
{
    struct extent *extent = extent_map_from(&sender->stream->logged, sender->offset);

    for (; extent; extent = extent_map_next(extent)) {
        struct record record = extent_record(extent);

        if (sender->sent_count + sender->reading_count >= limit ||
            sender->link->conn.output.bytes + sender->reading_count * BLOCK_BYTES >=
                sender->unsent_bytes_max)
            return false;
        if (record.kind == RECORD_DATA && sender->without_data)
            record.kind = RECORD_GAP;
        if (record.kind == RECORD_DATA && !record.page) {
            struct ring *ring = &sender->stream->streams->log->ring;

            if (sender->reading_count == READS_MAX || ring_reads_left(ring) == 0)
                return false;
            sender->reading_count++;
            ring_read(ring, extent, &sender->reads, block_read, sender);
        } else {
            emit(sender, &record);
        }
        sender->offset = extent_end(extent);
    }
    return sender->reading_count == 0 && !sender->has_failed;
}

void stream_sender_cancel(struct stream_sender *sender)
{
    if (list_is_linked(&sender->reads))
        ring_cancel_reads(&sender->reads);
}
