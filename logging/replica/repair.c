#include "logging/replica/repair.h"

/* Numbers above the seal are the heir's own, for what it was supplied with before. */
static bool fills(const struct owner *heir, const struct record *record,
                  const struct extent *extent)
{
    return extent->kind == RECORD_GAP && (record->sequence >= extent->sequence ||
                                          extent->sequence > heir->roster.sealed_sequence);
}

/* What has been written is no gap any more, so a record that had to wait can be taken again. */
static enum verdict take_record(struct owner *heir, const struct record_message *message)
{
    enum verdict verdict = VERDICT_TAKEN;
    struct record record = message->record;

    if (record.kind == RECORD_RELEASE)
        return VERDICT_INVALID;
    if (record.kind == RECORD_GAP)
        return VERDICT_TAKEN;
    for (uint64_t at = record.offset, end; at < record.offset + record.length; at = end) {
        const struct extent *extent;

        end = record.offset + record.length;
        extent = stream_find(heir->stream, at, &end);
        if (!extent || !fills(heir, &record, extent))
            continue;
        if (heir->mirror.state != MIRROR_IDLE || !owner_has_credit(heir)) {
            verdict = VERDICT_LATER;
            break;
        }
        if (!record.page)
            record.page =
                payload_to_page(message->data, record.offset, heir->context->destage->pages);
        owner_write(heir, (struct record){record.kind, 0, at, (uint32_t)(end - at), record.page});
    }
    page_drop(record.page);
    return verdict;
}

static enum verdict supply_message(struct link *link, const struct message *message)
{
    struct supply *supply = link->owner;
    struct owner *heir = supply->heir;
    uint64_t destaged_sequence;

    if (supply->state != SUPPLY_RUNNING)
        return VERDICT_INVALID;
    if (message->type == MESSAGE_RECORD)
        return take_record(heir, &message->record);
    if (message->type != MESSAGE_REPAIR_DONE)
        return VERDICT_INVALID;
    supply->state = SUPPLY_DONE;
    destaged_sequence = min_u64(message->repair_done.logged_sequence, heir->roster.sealed_sequence);
    if (supply->damage_count == heir->stream->damage_count)
        writeback_void_gaps(&heir->writeback,
                            max_u64(destaged_sequence, heir->writeback.gaps.sequence));
    return VERDICT_TAKEN;
}

static void supply_closed(struct link *link)
{
    *(struct supply *)link->owner = (struct supply){0};
}

static void review(void *user)
{
    struct supply *supply = user;
    const struct stream *stream = supply->link ? supply->heir->stream : NULL;

    if (!stream)
        return;
    link_resume(supply->link);
    /* A gap that is newer than the request may have missed its data. The donor starts over. */
    if (supply->state != SUPPLY_IDLE && supply->damage_count != stream->damage_count)
        link_break(supply->link);
    if (supply->state != SUPPLY_IDLE || stream->logged.gap_count == 0)
        return;
    supply->state = SUPPLY_RUNNING;
    supply->damage_count = stream->damage_count;
    link_send(supply->link, EMPTY_MESSAGE(MESSAGE_REPAIR_REQUEST));
}

void supply_attach(struct supply *supply, struct owner *heir, struct link *link)
{
    static const struct link_handler handler = {.message = supply_message, .closed = supply_closed};

    link_close(supply->link);
    *supply = (struct supply){.heir = heir, .link = link};
    link->handler = &handler;
    link->owner = supply;
    owner_set_hook(heir, review, supply);
    review(supply);
}

void supply_stop(struct supply *supply)
{
    link_close(supply->link);
    *supply = (struct supply){0};
}
