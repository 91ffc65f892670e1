#include "client/lease_table.h"

#define RANGES_BYTES (2 * MIB) /* for all volumes together */

void lease_table_drop(struct lease_table *leases, bool shared_too)
{
    ranges_clear(&leases->exclusive);
    if (!shared_too)
        return;
    ranges_clear(&leases->shared);
    coop_cache_forget(leases->coop, leases->volume, RANGE_ALL);
    leases->lost(leases, RANGE_ALL);
}

void lease_table_begin_session(struct lease_table *leases)
{
    lease_table_drop(leases, true);
    leases->grant_count = leases->request_count = 0;
}

static void make_room(struct lease_table *leases)
{
    if (ranges_are_full(&leases->shared) || ranges_are_full(&leases->exclusive))
        lease_table_drop(leases, ranges_are_full(&leases->shared));
}

void lease_table_ask(struct lease_table *leases, struct range range, bool is_exclusive)
{
    bool wants_hints = leases->coop->policy->read_flags & READ_HINTS;

    if (!leases->session->is_up || !session_has_lease(leases->session) ||
        leases->request_count == ACQUIRES_MAX)
        return;
    for (const struct lease_request *lease_request = leases->requests;
         lease_request < leases->requests + leases->request_count; lease_request++) {
        if (range_covers(lease_request->range, range) &&
            lease_request->is_exclusive >= is_exclusive)
            return;
    }
    leases->requests[leases->request_count++] = (struct lease_request){
        ++leases->last_request_id, range, is_exclusive, io_now_ms(leases->session->io)};
    session_send(leases->session,
                 MESSAGE(acquire, .volume_id = leases->coop->volumes.all[leases->volume].id,
                         .request_id = leases->last_request_id, .range = range,
                         .is_exclusive = is_exclusive,
                         .wants_hints = wants_hints && !is_exclusive));
}

bool lease_table_end_request(struct lease_table *leases, uint64_t id,
                             struct lease_request *lease_request)
{
    size_t at = 0;

    while (at < leases->request_count && leases->requests[at].id != id)
        at++;
    if (at == leases->request_count)
        return false;
    *lease_request = leases->requests[at];
    leases->requests[at] = leases->requests[--leases->request_count];
    return true;
}

bool lease_table_take_grant(struct lease_table *leases, const struct grant_message *grant,
                            uint64_t stream_id, struct lease_request *lease_request)
{
    if (!lease_table_end_request(leases, grant->request_id, lease_request))
        return false;
    make_room(leases);
    leases->grant_count++;
    coop_cache_note_grant(leases->coop, leases->volume, grant->range);
    ranges_add(&leases->shared, grant->range);
    if (grant->is_exclusive && grant->stream_id == stream_id)
        ranges_add(&leases->exclusive, grant->range);
    return true;
}

/* Narrows `room` to `core` and the uncached blocks next to it. A cached block is in use, so the
 * client would only have to request its lease again. */
static void narrow_to_idle(struct lease_table *leases, struct range core, struct range *room)
{
    struct range idle = core;

    while (idle.start > room->start &&
           !cache_find(&leases->coop->blocks, leases->volume, idle.start / BLOCK_BYTES - 1))
        idle.start -= BLOCK_BYTES;
    while (idle.end < room->end &&
           !cache_find(&leases->coop->blocks, leases->volume, idle.end / BLOCK_BYTES))
        idle.end += BLOCK_BYTES;
    *room = idle;
}

uint64_t lease_table_give_up(struct lease_table *leases, struct range core, struct range *room)
{
    /* If the client has no exclusive lease left in `room`, narrowing it would save nothing. */
    if (ranges_touch(&leases->exclusive, *room))
        narrow_to_idle(leases, core, room);
    make_room(leases);
    ranges_remove(&leases->exclusive, *room);
    return leases->grant_count;
}

void lease_table_take_recall(struct lease_table *leases, const struct recall_message *recall)
{
    struct range room = range_widen(recall->range, LEASE_EXTENT_BYTES);

    narrow_to_idle(leases, recall->range, &room);
    make_room(leases);
    ranges_remove(&leases->shared, room);
    ranges_remove(&leases->exclusive, room);
    coop_cache_forget(leases->coop, leases->volume, room);
    leases->lost(leases, room);
    session_send(leases->session,
                 MESSAGE(yield, .volume_id = leases->coop->volumes.all[leases->volume].id,
                         .recall_id = recall->recall_id, .range = room,
                         .grant_count = leases->grant_count));
}

void lease_table_init(struct lease_table *leases, struct coop_cache *coop, uint32_t volume)
{
    const struct conf *conf = coop->conf;
    size_t capacity =
        min_u64(RANGES_BYTES / sizeof(struct range) / 2 / max_u64(conf->volume_count, 4),
                conf->limits.lease_ranges);
    struct session *session = coop->volumes.all[volume].session;

    leases->session = session;
    leases->coop = coop;
    leases->volume = volume;
    ranges_init(&leases->shared, session->io, capacity);
    ranges_init(&leases->exclusive, session->io, capacity);
}
