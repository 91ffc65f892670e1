#include "logging/replica/replicator.h"

/* For all the streams on one link: more than their writes can queue, and half of what it takes. */
enum {
    FILL_UNSENT_BYTES_MAX = 32 << 20
};

static void wake(struct mirror *mirror)
{
    io_soon(mirror->stream->streams->io, mirror->stream->watcher);
}

static enum verdict take_ack(struct peer_user *user, const struct ack_message *ack)
{
    struct mirror *mirror = container_of(user, struct mirror, user);

    if (mirror->epoch == 0 && ack->replica_id > mirror->older_epoch)
        mirror->epoch = ack->replica_id;
    if (mirror->epoch == 0 || ack->replica_id != mirror->epoch)
        return VERDICT_TAKEN;
    if (ack->received_sequence > mirror->stream->last_sequence ||
        ack->received_sequence < mirror->acked_sequence ||
        ack->logged_sequence > ack->received_sequence || ack->credit_total < mirror->credit_total)
        return VERDICT_INVALID;
    mirror->acked_sequence = ack->received_sequence;
    mirror->logged_sequence = ack->logged_sequence;
    mirror->credit_total = ack->credit_total;
    mirror->is_crowded = ack->is_crowded;
    wake(mirror);
    return VERDICT_TAKEN;
}

static void link_lost(struct peer_user *user)
{
    struct mirror *mirror = container_of(user, struct mirror, user);

    mirror_detach(mirror);
    wake(mirror);
}

/* It may have had no room for the copy, and would not offer one later. */
static void keeper_is_full(struct peer_user *user)
{
    if (container_of(user, struct mirror, user)->epoch == 0)
        link_lost(user);
}

static void link_has_room(struct peer_user *user)
{
    struct mirror *mirror = container_of(user, struct mirror, user);

    if (mirror->state == MIRROR_FILLING)
        wake(mirror);
}

void mirror_init(struct mirror *mirror, struct checkpointer *checkpointer, uint64_t stream_id,
                 struct mode mode, void (*changed)(struct mirror *mirror))
{
    *mirror = (struct mirror){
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

void mirror_propose(struct mirror *mirror, struct peer *peer, uint64_t roster_generation)
{
    ASSERT(mirror->state == MIRROR_IDLE);
    mirror->state = MIRROR_PROPOSED;
    mirror->peer = peer;
    mirror->older_epoch = roster_generation;
    peer_attach(peer, &mirror->user);
    mirror->changed(mirror);
}

void mirror_detach(struct mirror *mirror)
{
    if (mirror->state == MIRROR_IDLE)
        return;
    fill_cancel(&mirror->fill);
    if (mirror->epoch)
        link_send(mirror->peer->dialer.link,
                  MESSAGE(checkpoint, .replica_id = mirror->epoch, .is_detached = true));
    peer_detach(mirror->peer, &mirror->user);
    mirror_init(mirror, mirror->checkpointer, mirror->user.stream_id, mirror->mode,
                mirror->changed);
    mirror->changed(mirror);
}

static void fill_keeper(struct mirror *mirror)
{
    struct stream *stream = mirror->stream;

    if (mirror->state == MIRROR_PROPOSED && mirror->epoch && stream_unlogged_count(stream) == 0) {
        mirror->state = MIRROR_FILLING;
        mirror->fill = (struct fill){.stream = stream,
                                     .link = mirror->peer->dialer.link,
                                     .epoch = mirror->epoch,
                                     .task = stream->watcher,
                                     .unsent_bytes_max = FILL_UNSENT_BYTES_MAX,
                                     .without_data = !mirror->keeper_logs};
        fill_begin(&mirror->fill);
    }
    if (mirror->state != MIRROR_FILLING)
        return;
    if (mirror->fill.has_failed)
        link_break(mirror->peer->dialer.link);
    if (!fill_run(&mirror->fill, mirror->credit_total) || stream_is_cutting(stream)) {
        peer_await_room(mirror->peer);
        return;
    }
    mirror->state = MIRROR_FILLED;
    mirror->credit_used = mirror->fill.sent_count;
    checkpointer_force_base(mirror->checkpointer);
}

void mirror_advance(struct mirror *mirror, const struct roster *roster)
{
    fill_keeper(mirror);
    if (mirror->state == MIRROR_FILLED && roster->keeper.epoch == mirror->epoch) {
        mirror->state = MIRROR_CONFIRMED;
        mirror->changed(mirror);
    }
}

bool mirror_is_ready(const struct mirror *mirror, const struct roster *roster)
{
    return mirror->state == MIRROR_FILLED &&
           mirror->logged_sequence >= mirror->checkpointer->base_sequence &&
           roster->candidate.epoch == mirror->epoch;
}

void mirror_send(struct mirror *mirror, uint64_t number, const struct record *record)
{
    struct record_message message = record_message_of(mirror->epoch, number, record);

    if (mirror->state < MIRROR_FILLING)
        return;
    if (record->kind != RECORD_RELEASE) {
        ASSERT(mirror->state == MIRROR_CONFIRMED && mirror_credit(mirror) > 0);
        mirror->credit_used++;
    }
    if (record->kind == RECORD_DATA && mirror->mode.protection == PROTECTION_PARITY)
        message.pin = peer_pin(mirror->peer, record);
    link_send(mirror->peer->dialer.link, MESSAGE_FROM(record, message));
}

/* An earlier cut would make a half-filled copy pass for a whole one. */
static bool has_base_cut(const struct mirror *mirror)
{
    uint64_t base = mirror->checkpointer->base_sequence;

    return mirror->checkpointer->last_sequence >= base &&
           (mirror->keeper_logs || stream_logged_sequence(mirror->stream) >= base);
}

/* A keeper that logs hears of a cut as it is made. One that drops what the writer has logged hears
 * of it only when that is done. */
void mirror_send_cut(struct mirror *mirror)
{
    const struct stream *stream = mirror->stream;
    bool tells_early = mirror->keeper_logs && stream_is_cutting(stream);
    uint64_t sequence = tells_early ? stream->frozen.sequence : stream_logged_sequence(stream);
    bool is_final = tells_early ? stream->frozen.is_final : stream_is_final(stream);

    if (mirror->state < MIRROR_FILLED || sequence <= mirror->told_sequence || !has_base_cut(mirror))
        return;
    mirror->told_sequence = sequence;
    link_send(mirror->peer->dialer.link, MESSAGE(checkpoint, .replica_id = mirror->epoch,
                                                 .sequence = sequence, .is_final = is_final));
}
