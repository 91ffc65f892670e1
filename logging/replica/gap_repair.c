#include "logging/replica/gap_repair.h"

/* Whether the record repairs this extent. A sequence number above `sealed_sequence` is the promoted
 * keeper's own, given to data from an earlier repair, so it is not compared. */
static bool repairs_gap(const struct primary *promoted, const struct record *record,
                        const struct extent *extent)
{
    return extent->kind == RECORD_GAP && (record->sequence >= extent->sequence ||
                                          extent->sequence > promoted->replica_set.sealed_sequence);
}

/* A range that has been written is no longer a gap, so a deferred record can safely be retried. */
static enum handler_result take_record(struct primary *promoted,
                                       const struct record_message *message)
{
    enum handler_result result = HANDLER_DONE;
    struct record record = message->record;

    if (record.kind == RECORD_CLEAN)
        return HANDLER_INVALID;
    if (record.kind == RECORD_GAP)
        return HANDLER_DONE;
    for (uint64_t at = record.offset, end; at < record.offset + record.length; at = end) {
        const struct extent *extent;

        end = record.offset + record.length;
        extent = stream_find(promoted->stream, at, &end);
        if (!extent || !repairs_gap(promoted, &record, extent))
            continue;
        if (promoted->replicator.state != REPLICATOR_IDLE || !primary_has_credit(promoted)) {
            result = HANDLER_LATER;
            break;
        }
        if (!record.page)
            record.page =
                payload_to_page(message->data, record.offset, promoted->context->destage->pages);
        primary_write(promoted,
                      (struct record){record.kind, 0, at, (uint32_t)(end - at), record.page});
    }
    page_drop(record.page);
    return result;
}

static enum handler_result repair_message(struct link *link, const struct message *message)
{
    struct repair *repair = link->user;
    struct primary *promoted = repair->promoted;
    uint64_t destaged_sequence;

    if (repair->state != REPAIR_RUNNING)
        return HANDLER_INVALID;
    if (message->type == MESSAGE_RECORD)
        return take_record(promoted, &message->record);
    if (message->type != MESSAGE_REPAIR_DONE)
        return HANDLER_INVALID;
    repair->state = REPAIR_DONE;
    destaged_sequence =
        min_u64(message->repair_done.logged_sequence, promoted->replica_set.sealed_sequence);
    if (repair->damage_count == promoted->stream->damage_count)
        writeback_void_gaps(&promoted->writeback,
                            max_u64(destaged_sequence, promoted->writeback.gaps.sequence));
    return HANDLER_DONE;
}

static void repair_closed(struct link *link)
{
    *(struct repair *)link->user = (struct repair){0};
}

static void review(void *user)
{
    struct repair *repair = user;
    const struct stream *stream = repair->link ? repair->promoted->stream : NULL;

    if (!stream)
        return;
    link_resume(repair->link);
    /* The source may already have passed a gap that appeared after the request. Breaking the link
     * makes it start over. */
    if (repair->state != REPAIR_IDLE && repair->damage_count != stream->damage_count)
        link_break(repair->link);
    if (repair->state != REPAIR_IDLE || stream->logged.gap_count == 0)
        return;
    repair->state = REPAIR_RUNNING;
    repair->damage_count = stream->damage_count;
    link_send(repair->link, EMPTY_MESSAGE(MESSAGE_REPAIR_REQUEST));
}

void repair_attach(struct repair *repair, struct primary *promoted, struct link *link)
{
    static const struct link_handler handler = {.message = repair_message, .closed = repair_closed};

    link_close(repair->link);
    *repair = (struct repair){.promoted = promoted, .link = link};
    link->handler = &handler;
    link->user = repair;
    primary_set_hook(promoted, review, repair);
    review(repair);
}

void repair_stop(struct repair *repair)
{
    link_close(repair->link);
    *repair = (struct repair){0};
}
