#include "client/moves.h"

#include "client/commons.h"

/* Meanwhile, a reader may be sent here for a block that has gone. */
enum {
    DELAY_MS = 20
};

static void send_batch(struct moves *moves)
{
    struct message message = whereabouts_message(&moves->batch, MESSAGE_MOVED, moves->volume_id);

    message.flags = moves->flags;
    if (moves->batch.count > 0 && moves->commons->session->is_up)
        session_send(moves->commons->session, &message);
    moves->batch.count = 0;
}

static void delay_ended(struct io_timer *timer)
{
    send_batch(container_of(timer, struct moves, delay));
}

void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder)
{
    uint64_t volume_id = commons_volume_id(moves->commons, block);
    struct io *io = moves->commons->blocks.io;

    /* The directory knows nothing of what a client has written. */
    if (block->version == 0 || (block->version & VERSION_PRIVATE))
        return;
    if (volume_id != moves->volume_id || moves->batch.count == WHEREABOUTS_MAX)
        send_batch(moves);
    moves->volume_id = volume_id;
    whereabouts_add(&moves->batch, (struct whereabouts){block->block, block->version, holder});
    io_timer_by(io, &moves->delay, io_recent_ms(io) + DELAY_MS);
}

void moves_init(struct moves *moves, struct commons *commons)
{
    *moves = (struct moves){.commons = commons, .delay.fire = delay_ended};
}
