#include "client/coop/directory_updates.h"

/* Sends those for the first one's authority, and leaves the others. */
static void send_some(struct moves *moves)
{
    struct session *session = moves->batch[0].session;
    uint8_t body[MESSAGE_BODY_BYTES_MAX];
    struct encoder encoder = encoder_of(body, sizeof body);
    size_t left_count = 0;

    for (const struct move *move = moves->batch; move < moves->batch + moves->count; move++) {
        if (move->session != session) {
            moves->batch[left_count++] = *move;
            continue;
        }
        block_move_encode(&encoder, move->block);
    }
    moves->count = left_count;
    if (session->is_up)
        session_send(session, MESSAGE(moved, .wants_sole = moves->wants_sole,
                                      .moves = payload_of(body, (size_t)(encoder.at - body))));
}

static void send_batch(struct io_timer *timer)
{
    struct moves *moves = container_of(timer, struct moves, delay);

    while (moves->count > 0)
        send_some(moves);
    io_timer_cancel(moves->io, timer);
}

void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder)
{
    const struct commons_volume *volume = commons_volume_at(moves->volumes, block->volume);

    if (!version_is_public(block->version))
        return;
    moves->batch[moves->count++] =
        (struct move){volume->session, {volume->id, {block->block, block->version, holder}}};
    moves->delay.fire = send_batch;
    if (moves->count == BLOCK_MOVES_MAX)
        send_batch(&moves->delay);
    else
        io_timer_by(moves->io, &moves->delay, io_recent_ms(moves->io) + moves->delay_ms);
}
