#include "logging/replica/replicator.h"

/* For all the streams on one link. It is more than their writes can queue, and half of the link's
 * limit. */
enum {
    RESYNC_UNSENT_BYTES_MAX = 32 << 20
};

static void wake(struct replicator *replicator)
{
    io_soon(replicator->stream->streams->io, replicator->stream->watcher);
}

static enum handler_result take_ack(struct keeper_link_user *user, const struct ack_message *ack)
{
    struct replicator *replicator = container_of(user, struct replicator, user);

    if (replicator->replica_id == 0 && ack->replica_id > replicator->older_id)
        replicator->replica_id = ack->replica_id;
    if (replicator->replica_id == 0 || ack->replica_id != replicator->replica_id)
        return HANDLER_DONE;
    if (ack->received_sequence > replicator->stream->last_sequence ||
        ack->received_sequence < replicator->acked_sequence ||
        ack->logged_sequence > ack->received_sequence ||
        ack->credit_total < replicator->credit_total)
        return HANDLER_INVALID;
    replicator->acked_sequence = ack->received_sequence;
    replicator->logged_sequence = ack->logged_sequence;
    replicator->credit_total = ack->credit_total;
    replicator->is_crowded = ack->is_crowded;
    wake(replicator);
    return HANDLER_DONE;
}

static void link_lost(struct keeper_link_user *user)
{
    struct replicator *replicator = container_of(user, struct replicator, user);

    replicator_detach(replicator);
    wake(replicator);
}

/* A full keeper may have had no room for the replica, and would not offer one later. */
static void keeper_is_full(struct keeper_link_user *user)
{
    if (container_of(user, struct replicator, user)->replica_id == 0)
        link_lost(user);
}

static void link_has_room(struct keeper_link_user *user)
{
    struct replicator *replicator = container_of(user, struct replicator, user);

    if (replicator->state == REPLICATOR_RESYNCING)
        wake(replicator);
}

void replicator_init(struct replicator *replicator, struct checkpointer *checkpointer,
                     uint64_t stream_id, struct mode mode,
                     void (*changed)(struct replicator *replicator))
{
    *replicator = (struct replicator){
        .changed = changed,
        .stream = checkpointer->stream,
        .checkpointer = checkpointer,
        .mode = mode,
        .keeper_logs = mode.logging != LOGGING_CLIENT,
        .user = {.stream_id = stream_id,
                 .ack = take_ack,
                 .lost = link_lost,
                 .full = keeper_is_full,
                 .writable = link_has_room},
    };
}

void replicator_propose(struct replicator *replicator, struct keeper_link *keeper,
                        uint64_t replica_set_generation)
{
    ASSERT(replicator->state == REPLICATOR_IDLE);
    replicator->state = REPLICATOR_PROPOSED;
    replicator->keeper = keeper;
    replicator->older_id = replica_set_generation;
    keeper_link_attach(keeper, &replicator->user);
    replicator->changed(replicator);
}

void replicator_detach(struct replicator *replicator)
{
    if (replicator->state == REPLICATOR_IDLE)
        return;
    stream_sender_cancel(&replicator->sender);
    if (replicator->replica_id)
        link_send(replicator->keeper->dialer.link,
                  MESSAGE(checkpoint, .replica_id = replicator->replica_id, .is_detached = true));
    keeper_link_detach(replicator->keeper, &replicator->user);
    replicator_init(replicator, replicator->checkpointer, replicator->user.stream_id,
                    replicator->mode, replicator->changed);
    replicator->changed(replicator);
}

static void resync(struct replicator *replicator)
{
    struct stream *stream = replicator->stream;

    if (replicator->state == REPLICATOR_PROPOSED && replicator->replica_id &&
        stream_unlogged_count(stream) == 0) {
        replicator->state = REPLICATOR_RESYNCING;
        replicator->sender = (struct stream_sender){.stream = stream,
                                                    .link = replicator->keeper->dialer.link,
                                                    .replica_id = replicator->replica_id,
                                                    .task = stream->watcher,
                                                    .unsent_bytes_max = RESYNC_UNSENT_BYTES_MAX,
                                                    .without_data = !replicator->keeper_logs};
        stream_sender_begin(&replicator->sender);
    }
    if (replicator->state != REPLICATOR_RESYNCING)
        return;
    if (replicator->sender.has_failed)
        link_break(replicator->keeper->dialer.link);
    if (!stream_sender_run(&replicator->sender, replicator->credit_total) ||
        stream_is_checkpointing(stream)) {
        keeper_link_await_room(replicator->keeper);
        return;
    }
    replicator->state = REPLICATOR_RESYNCED;
    replicator->credit_used = replicator->sender.sent_count;
    checkpointer_force_base(replicator->checkpointer);
}

void replicator_advance(struct replicator *replicator, const struct replica_set *replica_set)
{
    resync(replicator);
    if (replicator->state == REPLICATOR_RESYNCED &&
        replica_set->keeper.replica_id == replicator->replica_id) {
        replicator->state = REPLICATOR_CONFIRMED;
        replicator->changed(replicator);
    }
}

bool replicator_is_ready(const struct replicator *replicator, const struct replica_set *replica_set)
{
    return replicator->state == REPLICATOR_RESYNCED &&
           replicator->logged_sequence >= replicator->checkpointer->base_sequence &&
           replica_set->candidate.replica_id == replicator->replica_id;
}

void replicator_send(struct replicator *replicator, uint64_t number, const struct record *record)
{
    struct record_message message = record_message_of(replicator->replica_id, number, record);

    if (replicator->state < REPLICATOR_RESYNCING)
        return;
    if (record->kind != RECORD_CLEAN) {
        ASSERT(replicator->state == REPLICATOR_CONFIRMED && replicator_credit(replicator) > 0);
        replicator->credit_used++;
    }
    if (record->kind == RECORD_DATA && replicator->mode.protection == PROTECTION_PARITY)
        message.pin = keeper_link_pin(replicator->keeper, record);
    link_send(replicator->keeper->dialer.link, MESSAGE_FROM(record, message));
}

/* A checkpoint before the base would make a partly resynced replica look complete. */
static bool has_base_checkpoint(const struct replicator *replicator)
{
    uint64_t base = replicator->checkpointer->base_sequence;

    return replicator->checkpointer->last_sequence >= base &&
           (replicator->keeper_logs || stream_logged_sequence(replicator->stream) >= base);
}

/* A keeper that logs is told of a checkpoint when it is made. A keeper that drops the data which
 * the writer has logged is told only when the checkpoint is logged. */
void replicator_send_checkpoint(struct replicator *replicator)
{
    const struct stream *stream = replicator->stream;
    bool tells_early = replicator->keeper_logs && stream_is_checkpointing(stream);
    uint64_t sequence = tells_early ? stream->frozen.sequence : stream_logged_sequence(stream);
    bool is_final = tells_early ? stream->frozen.is_final : stream_is_final(stream);

    if (replicator->state < REPLICATOR_RESYNCED || sequence <= replicator->told_sequence ||
        !has_base_checkpoint(replicator))
        return;
    replicator->told_sequence = sequence;
    link_send(replicator->keeper->dialer.link,
              MESSAGE(checkpoint, .replica_id = replicator->replica_id, .sequence = sequence,
                      .is_final = is_final));
}
