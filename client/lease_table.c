#include "client/lease_table.h"

#define RANGES_BYTES (2 * MIB) /* for all volumes together */

void tenure_drop(struct tenure *tenure, bool shared_too)
{
    ranges_clear(&tenure->exclusive);
    if (!shared_too)
        return;
    ranges_clear(&tenure->shared);
    commons_forget(tenure->commons, tenure->volume, RANGE_ALL);
    tenure->lost(tenure, RANGE_ALL);
}

void tenure_begin_session(struct tenure *tenure)
{
    tenure_drop(tenure, true);
    tenure->grant_count = tenure->wish_count = 0;
}

static void make_room(struct tenure *tenure)
{
    if (ranges_are_full(&tenure->shared) || ranges_are_full(&tenure->exclusive))
        tenure_drop(tenure, ranges_are_full(&tenure->shared));
}

void tenure_ask(struct tenure *tenure, struct range range, bool is_exclusive)
{
    bool wants_hints = tenure->commons->policy->read_flags & READ_HINTS;

    if (!tenure->session->is_up || !session_has_lease(tenure->session) ||
        tenure->wish_count == ACQUIRES_MAX)
        return;
    for (const struct wish *wish = tenure->wishes; wish < tenure->wishes + tenure->wish_count;
         wish++) {
        if (range_covers(wish->range, range) && wish->is_exclusive >= is_exclusive)
            return;
    }
    tenure->wishes[tenure->wish_count++] =
        (struct wish){++tenure->last_wish_id, range, is_exclusive, io_now_ms(tenure->session->io)};
    session_send(tenure->session,
                 MESSAGE(acquire, .volume_id = tenure->commons->volumes.all[tenure->volume].id,
                         .request_id = tenure->last_wish_id, .range = range,
                         .is_exclusive = is_exclusive,
                         .wants_hints = wants_hints && !is_exclusive));
}

bool tenure_end_wish(struct tenure *tenure, uint64_t id, struct wish *wish)
{
    size_t at = 0;

    while (at < tenure->wish_count && tenure->wishes[at].id != id)
        at++;
    if (at == tenure->wish_count)
        return false;
    *wish = tenure->wishes[at];
    tenure->wishes[at] = tenure->wishes[--tenure->wish_count];
    return true;
}

bool tenure_take_grant(struct tenure *tenure, const struct grant_message *grant, uint64_t stream_id,
                       struct wish *wish)
{
    if (!tenure_end_wish(tenure, grant->request_id, wish))
        return false;
    make_room(tenure);
    tenure->grant_count++;
    commons_note_grant(tenure->commons, tenure->volume);
    ranges_add(&tenure->shared, grant->range);
    if (grant->is_exclusive && grant->stream_id == stream_id)
        ranges_add(&tenure->exclusive, grant->range);
    return true;
}

/* A cached block is one in use: giving it up too would only bring it back. */
static void narrow_to_idle(struct tenure *tenure, struct range core, struct range *room)
{
    struct range idle = core;

    while (idle.start > room->start &&
           !cache_find(&tenure->commons->blocks, tenure->volume, idle.start / BLOCK_BYTES - 1))
        idle.start -= BLOCK_BYTES;
    while (idle.end < room->end &&
           !cache_find(&tenure->commons->blocks, tenure->volume, idle.end / BLOCK_BYTES))
        idle.end += BLOCK_BYTES;
    *room = idle;
}

uint64_t tenure_surrender(struct tenure *tenure, struct range core, struct range *room)
{
    /* Where it has no right to write any more, there is nothing to spare. */
    if (ranges_touch(&tenure->exclusive, *room))
        narrow_to_idle(tenure, core, room);
    make_room(tenure);
    ranges_remove(&tenure->exclusive, *room);
    return tenure->grant_count;
}

void tenure_take_recall(struct tenure *tenure, const struct recall_message *recall)
{
    struct range room = range_widen(recall->range, LEASE_EXTENT_BYTES);

    narrow_to_idle(tenure, recall->range, &room);
    make_room(tenure);
    ranges_remove(&tenure->shared, room);
    ranges_remove(&tenure->exclusive, room);
    commons_forget(tenure->commons, tenure->volume, room);
    tenure->lost(tenure, room);
    session_send(tenure->session,
                 MESSAGE(yield, .volume_id = tenure->commons->volumes.all[tenure->volume].id,
                         .recall_id = recall->recall_id, .range = room,
                         .grant_count = tenure->grant_count));
}

void tenure_init(struct tenure *tenure, struct commons *commons, uint32_t volume)
{
    const struct conf *conf = commons->conf;
    size_t capacity =
        min_u64(RANGES_BYTES / sizeof(struct range) / 2 / max_u64(conf->volume_count, 4),
                conf->limits.lease_ranges);
    struct session *session = commons->volumes.all[volume].session;

    tenure->session = session;
    tenure->commons = commons;
    tenure->volume = volume;
    ranges_init(&tenure->shared, session->io, capacity);
    ranges_init(&tenure->exclusive, session->io, capacity);
}
