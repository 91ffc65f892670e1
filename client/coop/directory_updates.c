#include "client/coop/directory_updates.h"

/* Sends the updates for the same coordinator as the first one, and leaves the others in the
 * batch. */
static void send_some(struct directory_updates *updates)
{
    struct session *session = updates->batch[0].session;
    uint8_t body[MESSAGE_BODY_BYTES_MAX];
    struct encoder encoder = encoder_of(body, sizeof body);
    size_t left_count = 0;

    for (const struct pending_update *update = updates->batch;
         update < updates->batch + updates->count; update++) {
        if (update->session != session) {
            updates->batch[left_count++] = *update;
            continue;
        }
        directory_update_encode(&encoder, update->block);
    }
    updates->count = left_count;
    if (session->is_up)
        session_send(session, MESSAGE(moved, .wants_sole = updates->wants_sole,
                                      .updates = payload_of(body, (size_t)(encoder.at - body))));
}

static void send_batch(struct io_timer *timer)
{
    struct directory_updates *updates = container_of(timer, struct directory_updates, delay);

    while (updates->count > 0)
        send_some(updates);
    io_timer_cancel(updates->io, timer);
}

void directory_updates_add(struct directory_updates *updates, const struct cache_entry *block,
                           uint16_t holder)
{
    const struct coop_volume *volume = coop_volume_at(updates->volumes, block->volume);

    if (!version_is_public(block->version))
        return;
    updates->batch[updates->count++] = (struct pending_update){
        volume->session, {volume->id, {block->block, block->version, holder}}};
    updates->delay.fire = send_batch;
    if (updates->count == DIRECTORY_UPDATES_MAX)
        send_batch(&updates->delay);
    else
        io_timer_by(updates->io, &updates->delay, io_recent_ms(updates->io) + updates->delay_ms);
}
