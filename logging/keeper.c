#include "logging/keeper.h"

#include "logging/credit.h"
#include "logging/wire.h"

void kept_stop(struct kept *kept, bool hang_up)
{
    if (hang_up)
        link_break(kept->guest->link);
    list_remove(&kept->link);
    io_task_cancel(&kept->pump);
    kept->stream->watcher = NULL;
    parity_reclaim(&kept->guest->keeper->parity, &kept->guest->sharer, kept->stream);
    kept->guest = NULL;
    credit_withdraw(kept->stream);
}

static void kept_end(struct kept *kept)
{
    kept_stop(kept, false);
    kept->ended(kept);
}

static void acknowledge(struct kept *kept)
{
    const struct stream *stream = kept->stream;
    const struct message *last = &kept->last_ack;
    struct message ack = {
        .type = MESSAGE_ACK,
        .flags = credit_is_crowded(stream) ? MESSAGE_CROWDED : 0,
        .subject = kept->stream_id,
        .epoch = stream->epoch,
        .id = stream->last_sequence,
        .offset =
            stream->medium == MEDIUM_GAPS ? stream->last_sequence : stream_logged_sequence(stream),
        .value = kept->credit_total,
    };

    if (ack.type == last->type && ack.flags == last->flags && ack.id == last->id &&
        ack.offset == last->offset && ack.value == last->value)
        return;
    link_send(kept->guest->link, &ack);
    kept->last_ack = ack;
}

static void pump(struct io_task *task)
{
    struct kept *kept = container_of(task, struct kept, pump);
    struct stream *stream = kept->stream;
    /* Until it is complete, no state of this copy counts, so it may cut wherever it likes. */
    bool wants_cut = kept->wants_cut ||
                     (!kept->is_complete && stream->open.layer.count + stream->open.release_count);

    if (stream->medium == MEDIUM_LOG) {
        if (stream->damage_count > 0 || stream->streams->log->is_failing) {
            link_break(kept->guest->link);
            return;
        }
        if (wants_cut && !stream->is_cutting) {
            stream_cut(stream, kept->wants_final);
            kept->wants_cut = false;
        }
    } else if (!kept->is_complete) {
        stream_forget_data(stream, UINT64_MAX);
    }
    kept->credit_total += credit_top_up(stream);
    acknowledge(kept);
}

static void store(struct kept *kept, const struct record *record, uint64_t pin)
{
    struct guest *guest = kept->guest;
    struct keeper *keeper = guest->keeper;

    if (!pin || record->kind != RECORD_DATA || kept->stream->medium != MEDIUM_GAPS ||
        !keeper->is_available ||
        !parity_write(&keeper->parity, &guest->sharer, pin, kept->stream, record))
        stream_write(kept->stream, record);
}

static enum verdict take_record(struct kept *kept, const struct message *message)
{
    struct stream *stream = kept->stream;
    bool is_fill = message->flags & MESSAGE_FILL;
    struct record record;

    if (!record_parse(&record, message) ||
        (is_fill ? kept->is_complete : message->id <= stream->last_sequence))
        return VERDICT_INVALID;
    if (record.kind == RECORD_RELEASE) {
        /* Only a log far slower than the backing store gets here. The owner starts over. */
        if (stream->open.release_count == STREAM_RELEASES_MAX) {
            link_break(kept->guest->link);
            return VERDICT_TAKEN;
        }
        stream_release(stream, &record);
    } else {
        if (stream->credit == 0 || kept->wants_final)
            return VERDICT_INVALID;
        record.page = link_copy_body(message, kept->guest->keeper->pages);
        store(kept, &record, message->subject);
        page_drop(record.page);
    }
    stream_advance(stream, message->id);
    return VERDICT_TAKEN;
}

static void take_cut(struct kept *kept, const struct message *message)
{
    struct stream *stream = kept->stream;

    if (message->flags & MESSAGE_DETACH) {
        kept_end(kept);
        return;
    }
    stream_advance(stream, message->id);
    kept->is_complete = true;
    kept->wants_final |= (message->flags & MESSAGE_FINAL) != 0;
    /* Now, if it can be: both logs should have the same cuts. */
    if (stream->medium == MEDIUM_GAPS)
        stream_forget_data(stream, message->id);
    else if (stream->is_cutting)
        kept->wants_cut = true;
    else
        stream_cut(stream, kept->wants_final);
}

static enum verdict take_stream_message(struct guest *guest, const struct message *message)
{
    LIST_EACH (kept, &guest->copies, struct kept, link) {
        if (kept->stream->epoch != message->epoch)
            continue;
        io_soon(guest->keeper->streams->io, &kept->pump);
        if (message->type == MESSAGE_RECORD)
            return take_record(kept, message);
        take_cut(kept, message);
    }
    /* If no copy matched, the server has closed it, and the owner will hear of that too. */
    return VERDICT_TAKEN;
}

static enum verdict guest_message(struct link *link, const struct message *message)
{
    struct guest *guest = link->owner;
    uint64_t pin = message->subject;
    enum verdict verdict;

    if (message->type == MESSAGE_PINNED)
        return parity_take_block(&guest->keeper->parity, &guest->sharer, message);
    if (message->type == MESSAGE_WITHDRAW) {
        parity_reclaim(&guest->keeper->parity, &guest->sharer, NULL);
        return VERDICT_TAKEN;
    }
    if ((message->type != MESSAGE_RECORD && message->type != MESSAGE_CUT) ||
        (pin && parity_has_pin(&guest->sharer, pin)))
        return VERDICT_INVALID;
    verdict = take_stream_message(guest, message);
    if (pin && !parity_has_pin(&guest->sharer, pin))
        parity_unpin(&guest->sharer, pin);
    return verdict;
}

static void guest_leave(struct guest *guest)
{
    guest->link = NULL;
    parity_lose(&guest->keeper->parity, &guest->sharer);
    LIST_EACH (kept, &guest->copies, struct kept, link)
        kept_end(kept);
}

static void guest_closed(struct link *link)
{
    guest_leave(link->owner);
}

/* An older owner would keep asking a full keeper, so it is told to leave. */
static void announce(struct guest *guest)
{
    const struct keeper *keeper = guest->keeper;
    bool is_available;

    if (!guest->link)
        return;
    is_available =
        keeper->is_available && (!keeper->is_full || guest->link->version >= PROTOCOL_FULL_KEEPER);
    link_send(guest->link, &(struct message){.type = MESSAGE_DUTY,
                                             .flags = (is_available ? MESSAGE_AVAILABLE : 0) |
                                                      (keeper->is_full ? MESSAGE_CROWDED : 0),
                                             .body = (const uint8_t *)keeper->standing.keys,
                                             .body_length = standing_bytes(&keeper->standing)});
}

void keeper_admit(struct keeper *keeper, struct link *link, size_t node)
{
    static const struct link_handler handler = {.message = guest_message, .closed = guest_closed};
    struct guest *guest = &keeper->guests[node];

    link_close(guest->link);
    guest_leave(guest);
    guest->link = link;
    sharer_begin(&guest->sharer, link);
    door_welcome(link, &handler, guest);
    announce(guest);
}

void keeper_set_available(struct keeper *keeper, bool is_available, bool is_full,
                          const struct standing *standing)
{
    if (keeper->is_available == is_available && keeper->is_full == is_full &&
        standing_equals(&keeper->standing, standing))
        return;
    keeper->standing = *standing;
    keeper->is_available = is_available;
    keeper->is_full = is_full;
    for (size_t i = 0; i < keeper->guest_count; i++) {
        announce(&keeper->guests[i]);
        if (!is_available)
            parity_reclaim(&keeper->parity, &keeper->guests[i].sharer, NULL);
    }
}

bool kept_start(struct kept *kept, struct keeper *keeper, size_t node)
{
    if (!keeper->guests[node].link)
        return false;
    kept->guest = &keeper->guests[node];
    kept->pump.run = pump;
    kept->stream->watcher = &kept->pump;
    list_append(&kept->guest->copies, &kept->link);
    io_soon(keeper->streams->io, &kept->pump);
    return true;
}

void keeper_init(struct keeper *keeper, struct streams *streams, struct page_pool *pages,
                 size_t node_count, struct io_task *watcher)
{
    *keeper = (struct keeper){
        .streams = streams,
        .pages = pages,
        .guests = io_allocate(streams->io, node_count * sizeof(struct guest)),
        .guest_count = node_count,
    };
    parity_init(&keeper->parity, streams->io, pages, streams->limit.pages, watcher);
    for (size_t i = 0; i < node_count; i++) {
        keeper->guests[i].keeper = keeper;
        list_init(&keeper->guests[i].copies);
    }
}
