#include "logging/replica/keeper.h"

void kept_stop(struct kept *kept, bool hang_up)
{
    if (hang_up)
        link_break(kept->guest->link);
    list_remove(&kept->link);
    io_task_cancel(&kept->pump);
    kept->stream->watcher = NULL;
    parity_reclaim(&kept->guest->keeper->parity, &kept->guest->sharer, kept->stream);
    kept->guest = NULL;
    stream_withdraw_credit(kept->stream);
}

static void kept_end(struct kept *kept)
{
    kept_stop(kept, false);
    kept->ended(kept);
}

static void acknowledge(struct kept *kept)
{
    const struct stream *stream = kept->stream;
    const struct ack_message *last = &kept->last_ack;
    struct ack_message ack = {
        .stream_id = kept->stream_id,
        .replica_id = stream->epoch,
        .received_sequence = stream->last_sequence,
        .logged_sequence =
            stream->medium == MEDIUM_GAPS ? stream->last_sequence : stream_logged_sequence(stream),
        .credit_total = kept->credit_total,
        .is_crowded = stream_is_crowded(stream),
    };

    if (ack.replica_id == last->replica_id && ack.received_sequence == last->received_sequence &&
        ack.logged_sequence == last->logged_sequence && ack.credit_total == last->credit_total &&
        ack.is_crowded == last->is_crowded)
        return;
    link_send(kept->guest->link, MESSAGE_FROM(ack, ack));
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
        if (wants_cut && !stream_is_cutting(stream)) {
            stream_cut(stream, kept->wants_final);
            kept->wants_cut = false;
        }
    } else if (!kept->is_complete) {
        stream_forget_data(stream, UINT64_MAX);
    }
    kept->credit_total += stream_top_up(stream);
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

static enum verdict take_record(struct kept *kept, const struct record_message *message)
{
    struct stream *stream = kept->stream;
    struct record record = message->record;

    if (message->is_resync ? kept->is_complete : message->position <= stream->last_sequence)
        return VERDICT_INVALID;
    if (record.kind == RECORD_RELEASE) {
        /* Only a log far slower than the backing store gets here. The owner starts over. */
        if (stream->open.release_count == STREAM_RELEASES_MAX) {
            link_break(kept->guest->link);
            return VERDICT_TAKEN;
        }
        stream_release(stream, &record);
    } else {
        if (stream->account.credit == 0 || kept->wants_final)
            return VERDICT_INVALID;
        record.page = payload_to_page(message->data, record.offset, kept->guest->keeper->pages);
        store(kept, &record, message->pin);
        page_drop(record.page);
    }
    stream_advance(stream, message->position);
    return VERDICT_TAKEN;
}

static void take_cut(struct kept *kept, const struct checkpoint_message *message)
{
    struct stream *stream = kept ? kept->stream : NULL;

    if (!kept)
        return;
    if (message->is_detached) {
        kept_end(kept);
        return;
    }
    stream_advance(stream, message->sequence);
    kept->is_complete = true;
    kept->wants_final |= message->is_final;
    /* Now, if it can be: both logs should have the same cuts. */
    if (stream->medium == MEDIUM_GAPS)
        stream_forget_data(stream, message->sequence);
    else if (stream_is_cutting(stream))
        kept->wants_cut = true;
    else
        stream_cut(stream, kept->wants_final);
}

/* Returns NULL if the server has closed the copy. The owner will hear of that too. */
static struct kept *wake_copy(struct guest *guest, uint64_t epoch)
{
    LIST_EACH (kept, &guest->copies, struct kept, link) {
        if (kept->stream->epoch == epoch) {
            io_soon(guest->keeper->streams->io, &kept->pump);
            return kept;
        }
    }
    return NULL;
}

/* A pin that does not end up in a parity line is released at once. */
static enum verdict take_pinned_record(struct guest *guest, const struct record_message *message)
{
    enum verdict verdict = VERDICT_TAKEN;
    struct kept *kept;

    if (message->pin && parity_has_pin(&guest->sharer, message->pin))
        return VERDICT_INVALID;
    kept = wake_copy(guest, message->replica_id);
    if (kept)
        verdict = take_record(kept, message);
    if (message->pin && !parity_has_pin(&guest->sharer, message->pin))
        parity_unpin(&guest->sharer, message->pin);
    return verdict;
}

static enum verdict guest_message(struct link *link, const struct message *message)
{
    struct guest *guest = link->owner;

    switch (message->type) {
    case MESSAGE_RECORD:
        return take_pinned_record(guest, &message->record);
    case MESSAGE_CHECKPOINT:
        take_cut(wake_copy(guest, message->checkpoint.replica_id), &message->checkpoint);
        return VERDICT_TAKEN;
    case MESSAGE_PINNED:
        return parity_take_block(&guest->keeper->parity, &guest->sharer, &message->pinned);
    case MESSAGE_WITHDRAW:
        parity_reclaim(&guest->keeper->parity, &guest->sharer, NULL);
        return VERDICT_TAKEN;
    default:
        return VERDICT_INVALID;
    }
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
    link_send(
        guest->link,
        MESSAGE(keeper_status, .is_available = is_available, .is_full = keeper->is_full,
                .standing = payload_of(keeper->standing.keys, standing_bytes(&keeper->standing))));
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
    parity_init(&keeper->parity, streams->io, pages, streams->credit.limit.pages, watcher);
    for (size_t i = 0; i < node_count; i++) {
        keeper->guests[i].keeper = keeper;
        list_init(&keeper->guests[i].copies);
    }
}
