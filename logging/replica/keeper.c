#include "logging/replica/keeper.h"

void kept_stop(struct kept *kept, bool hang_up)
{
    if (hang_up)
        link_break(kept->primary->link);
    list_remove(&kept->link);
    io_task_cancel(&kept->pump);
    kept->stream->watcher = NULL;
    parity_reclaim(&kept->primary->keeper->parity, &kept->primary->source, kept->stream);
    kept->primary = NULL;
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
        .replica_id = stream->replica_id,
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
    link_send(kept->primary->link, MESSAGE_FROM(ack, ack));
    kept->last_ack = ack;
}

static void pump(struct io_task *task)
{
    struct kept *kept = container_of(task, struct kept, pump);
    struct stream *stream = kept->stream;
    /* Recovery never uses a replica whose resync is unfinished, so it may checkpoint anywhere. */
    bool wants_checkpoint =
        kept->wants_checkpoint ||
        (!kept->is_complete && stream->open.map.count + stream->open.clean_count);

    if (stream->medium == MEDIUM_LOG) {
        if (stream->damage_count > 0 || stream->streams->log->is_failing) {
            link_break(kept->primary->link);
            return;
        }
        if (wants_checkpoint && !stream_is_checkpointing(stream)) {
            stream_checkpoint(stream, kept->wants_final);
            kept->wants_checkpoint = false;
        }
    } else if (!kept->is_complete) {
        stream_forget_data(stream, UINT64_MAX);
    }
    kept->credit_total += stream_top_up(stream);
    acknowledge(kept);
}

static void store(struct kept *kept, const struct record *record, uint64_t pin)
{
    struct primary_link *primary = kept->primary;
    struct keeper *keeper = primary->keeper;

    if (!pin || record->kind != RECORD_DATA || kept->stream->medium != MEDIUM_GAPS ||
        !keeper->is_available ||
        !parity_write(&keeper->parity, &primary->source, pin, kept->stream, record))
        stream_write(kept->stream, record);
}

static enum handler_result take_record(struct kept *kept, const struct record_message *message)
{
    struct stream *stream = kept->stream;
    struct record record = message->record;

    if (message->is_resync ? kept->is_complete : message->position <= stream->last_sequence)
        return HANDLER_INVALID;
    if (record.kind == RECORD_CLEAN) {
        /* This happens only if the log is far slower than the backing store. The primary then
         * starts a new resync. */
        if (stream->open.clean_count == STREAM_CLEAN_RECORDS_MAX) {
            link_break(kept->primary->link);
            return HANDLER_DONE;
        }
        stream_mark_clean(stream, &record);
    } else {
        if (stream->account.credit == 0 || kept->wants_final)
            return HANDLER_INVALID;
        record.page = payload_to_page(message->data, record.offset, kept->primary->keeper->pages);
        store(kept, &record, message->pin);
        page_drop(record.page);
    }
    stream_advance(stream, message->position);
    return HANDLER_DONE;
}

static void take_checkpoint(struct kept *kept, const struct checkpoint_message *message)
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
    /* Checkpoint at once if possible, so that both logs have the same checkpoints. */
    if (stream->medium == MEDIUM_GAPS)
        stream_forget_data(stream, message->sequence);
    else if (stream_is_checkpointing(stream))
        kept->wants_checkpoint = true;
    else
        stream_checkpoint(stream, kept->wants_final);
}

/* Returns NULL if the server has closed the replica. The server tells the primary too. */
static struct kept *wake_replica(struct primary_link *primary, uint64_t replica_id)
{
    LIST_EACH (kept, &primary->replicas, struct kept, link) {
        if (kept->stream->replica_id == replica_id) {
            io_soon(primary->keeper->streams->io, &kept->pump);
            return kept;
        }
    }
    return NULL;
}

/* A block that does not end up in a parity stripe is unpinned at once. */
static enum handler_result take_pinned_record(struct primary_link *primary,
                                              const struct record_message *message)
{
    enum handler_result result = HANDLER_DONE;
    struct kept *kept;

    if (message->pin && parity_has_pin(&primary->source, message->pin))
        return HANDLER_INVALID;
    kept = wake_replica(primary, message->replica_id);
    if (kept)
        result = take_record(kept, message);
    if (message->pin && !parity_has_pin(&primary->source, message->pin))
        parity_unpin(&primary->source, message->pin);
    return result;
}

static enum handler_result primary_link_message(struct link *link, const struct message *message)
{
    struct primary_link *primary = link->user;

    switch (message->type) {
    case MESSAGE_RECORD:
        return take_pinned_record(primary, &message->record);
    case MESSAGE_CHECKPOINT:
        take_checkpoint(wake_replica(primary, message->checkpoint.replica_id),
                        &message->checkpoint);
        return HANDLER_DONE;
    case MESSAGE_PINNED:
        return parity_take_block(&primary->keeper->parity, &primary->source, &message->pinned);
    case MESSAGE_WITHDRAW:
        parity_reclaim(&primary->keeper->parity, &primary->source, NULL);
        return HANDLER_DONE;
    default:
        return HANDLER_INVALID;
    }
}

static void primary_link_end(struct primary_link *primary)
{
    primary->link = NULL;
    parity_lose(&primary->keeper->parity, &primary->source);
    LIST_EACH (kept, &primary->replicas, struct kept, link)
        kept_end(kept);
}

static void primary_link_closed(struct link *link)
{
    primary_link_end(link->user);
}

/* A primary with an older protocol version would keep asking a full keeper, so it is told that the
 * keeper is unavailable. */
static void announce(struct primary_link *primary)
{
    const struct keeper *keeper = primary->keeper;
    bool is_available;

    if (!primary->link)
        return;
    is_available = keeper->is_available &&
                   (!keeper->is_full || primary->link->version >= PROTOCOL_FULL_KEEPER);
    link_send(primary->link,
              MESSAGE(keeper_status, .is_available = is_available, .is_full = keeper->is_full,
                      .live_sessions = payload_of(keeper->live_sessions.keys,
                                                  live_sessions_bytes(&keeper->live_sessions))));
}

void keeper_admit(struct keeper *keeper, struct link *link, size_t node)
{
    static const struct link_handler handler = {.message = primary_link_message,
                                                .closed = primary_link_closed};
    struct primary_link *primary = &keeper->primaries[node];

    link_close(primary->link);
    primary_link_end(primary);
    primary->link = link;
    parity_source_begin(&primary->source, link);
    acceptor_welcome(link, &handler, primary);
    announce(primary);
}

void keeper_set_available(struct keeper *keeper, bool is_available, bool is_full,
                          const struct live_sessions *live_sessions)
{
    if (keeper->is_available == is_available && keeper->is_full == is_full &&
        live_sessions_equals(&keeper->live_sessions, live_sessions))
        return;
    keeper->live_sessions = *live_sessions;
    keeper->is_available = is_available;
    keeper->is_full = is_full;
    for (size_t i = 0; i < keeper->primary_count; i++) {
        announce(&keeper->primaries[i]);
        if (!is_available)
            parity_reclaim(&keeper->parity, &keeper->primaries[i].source, NULL);
    }
}

bool kept_start(struct kept *kept, struct keeper *keeper, size_t node)
{
    if (!keeper->primaries[node].link)
        return false;
    kept->primary = &keeper->primaries[node];
    kept->pump.run = pump;
    kept->stream->watcher = &kept->pump;
    list_append(&kept->primary->replicas, &kept->link);
    io_soon(keeper->streams->io, &kept->pump);
    return true;
}

void keeper_init(struct keeper *keeper, struct streams *streams, struct page_pool *pages,
                 size_t node_count, struct io_task *watcher)
{
    *keeper = (struct keeper){
        .streams = streams,
        .pages = pages,
        .primaries = io_allocate(streams->io, node_count * sizeof(struct primary_link)),
        .primary_count = node_count,
    };
    parity_init(&keeper->parity, streams->io, pages, streams->credit.limit.pages, watcher);
    for (size_t i = 0; i < node_count; i++) {
        keeper->primaries[i].keeper = keeper;
        list_init(&keeper->primaries[i].replicas);
    }
}
