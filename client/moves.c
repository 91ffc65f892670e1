#include "client/moves.h"

#include "client/commons.h"

enum {
    MOVE_BYTES = 8 + WHEREABOUTS_BYTES
};

static void send_batch(struct io_timer *timer)
{
    struct moves *moves = container_of(timer, struct moves, delay);
    struct commons *commons = moves->commons;

    if (moves->length > 0 && commons->session->is_up)
        session_send(commons->session, &(struct message){.type = MESSAGE_MOVED,
                                                         .flags = commons->policy->move_flags,
                                                         .body = moves->body,
                                                         .body_length = moves->length});
    moves->length = 0;
    io_timer_cancel(commons->blocks.io, timer);
}

void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder)
{
    struct commons *commons = moves->commons;
    struct io *io = commons->blocks.io;
    struct encoder encoder = encoder_of(moves->body + moves->length, MOVE_BYTES);

    if (!version_is_public(block->version))
        return;
    encode_u64(&encoder, commons_volume_id(commons, block));
    whereabouts_encode(&encoder, (struct whereabouts){block->block, block->version, holder});
    moves->length += MOVE_BYTES;
    if (moves->length + MOVE_BYTES > sizeof moves->body)
        send_batch(&moves->delay);
    else
        io_timer_by(io, &moves->delay, io_recent_ms(io) + commons->policy->move_delay_ms);
}

void moves_init(struct moves *moves, struct commons *commons)
{
    *moves = (struct moves){.commons = commons, .delay.fire = send_batch};
}
