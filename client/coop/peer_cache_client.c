#include "client/coop/peer_cache_client.h"

#include "base/diag.h"
#include "base/units.h"

/* The limit for all links together. Forwarded pages have left the cache, so no other limit covers
 * them. */
enum {
    UNSENT_BYTES_MAX = 4 << 20
};

static uint64_t now_ms(const struct cache_peer *peer)
{
    return io_now_ms(peer->peer_client->io);
}

/* The timeout grows with the lease. A long lease suggests that hosts may stall, and makes it costly
 * to avoid a peer by mistake. */
static uint64_t deadline_ms(const struct cache_peer *peer)
{
    return peer->heard_ms + max_u64(LOOKUP_TIMEOUT_MS_MIN, peer->peer_client->conf->lease_ms / 25);
}

void cache_peer_note_age(struct cache_peer *peer, uint32_t oldest_age_ms)
{
    peer->oldest_ms = (int64_t)now_ms(peer) - oldest_age_ms;
}

static void send_lookup(struct cache_peer *peer, const struct lookup *lookup)
{
    struct link *link = peer->dialer.link;
    uint64_t offset = lookup->location.block * BLOCK_BYTES;

    if (!lookup->map_id)
        link_send(link, MESSAGE(lookup, .volume_id = lookup->volume_id, .lookup_id = lookup->id,
                                .offset = offset, .version = lookup->location.version,
                                .wants_hints = lookup->hinted != NULL));
    /* If the holder has just been downgraded, the lookup times out. */
    else if (link && link_knows(link, MESSAGE_DISK_LOOKUP))
        link_send(link, MESSAGE(disk_lookup, .volume_id = lookup->volume_id,
                                .lookup_id = lookup->id, .offset = offset, .map_id = lookup->map_id,
                                .newest_mark = lookup->newest_mark));
}

static void fail_lookups(struct cache_peer *peer)
{
    struct lookup *lookup;

    while ((lookup = LIST_FRONT(&peer->lookups, struct lookup, link))) {
        list_remove(&lookup->link);
        lookup->done(lookup, NULL);
    }
}

/* The timeout counts from the peer's last message, so a long queue that makes progress does not
 * time out. */
static void timed_out(struct io_timer *timer)
{
    struct cache_peer *peer = container_of(timer, struct cache_peer, timeout);
    struct peer_cache_client *peer_client = peer->peer_client;
    const struct lookup *oldest = LIST_FRONT(&peer->lookups, struct lookup, link);

    if (!oldest)
        return;
    if (now_ms(peer) < deadline_ms(peer)) {
        io_timer_set(peer_client->io, timer, deadline_ms(peer));
        return;
    }
    diag(peer_client->io, DIAG_WARNING,
         "%s has not answered a read in %s; reading elsewhere for %s", peer->dialer.name,
         duration_text(now_ms(peer) - peer->heard_ms).text,
         duration_text(peer_client->conf->lease_ms).text);
    peer->avoided_until_ms = now_ms(peer) + peer_client->conf->lease_ms;
    if (peer->dialer.link)
        link_break(peer->dialer.link);
    if (oldest->session->is_up)
        session_send(oldest->session, MESSAGE(suspect, .holder = peer->client_id));
    fail_lookups(peer);
}

bool peer_cache_client_look_up(struct peer_cache_client *peer_client, struct lookup *lookup)
{
    size_t index = lookup->location.holder;
    struct cache_peer *peer;

    if (!conf_is_client(peer_client->conf, index) || index == peer_client->self)
        return false;
    peer = &peer_client->all[index];
    /* A lookup waits for a link to come up only on the first attempt to connect to that peer. */
    if (now_ms(peer) < peer->avoided_until_ms ||
        (!peer->dialer.link && (peer->dialer.has_failed || peer->avoided_until_ms)))
        return false;
    dialer_start(&peer->dialer);
    if (list_is_empty(&peer->lookups))
        peer->heard_ms = now_ms(peer);
    io_timer_by(peer_client->io, &peer->timeout, deadline_ms(peer));
    lookup->id = ++peer_client->last_lookup_id;
    list_append(&peer->lookups, &lookup->link);
    send_lookup(peer, lookup);
    return true;
}

void lookup_cancel(struct lookup *lookup)
{
    list_remove(&lookup->link);
}

static void link_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    struct cache_peer *peer = container_of(dialer, struct cache_peer, dialer);

    (void)welcome;
    cache_peer_note_age(peer, UINT32_MAX);
    LIST_EACH (lookup, &peer->lookups, struct lookup, link)
        send_lookup(peer, lookup);
}

/* Only answers from a disk cache arrive out of order. Returns NULL for a cancelled lookup. */
static struct lookup *find_lookup(struct cache_peer *peer, uint64_t id)
{
    LIST_EACH (lookup, &peer->lookups, struct lookup, link) {
        if (lookup->id >= id)
            return lookup->id == id ? lookup : NULL;
    }
    return NULL;
}

static enum handler_result link_message(struct dialer *dialer, const struct message *message)
{
    struct cache_peer *peer = container_of(dialer, struct cache_peer, dialer);
    struct lookup *lookup;

    peer->heard_ms = now_ms(peer);
    if (message->type == MESSAGE_AGE) {
        cache_peer_note_age(peer, message->age.oldest_age_ms);
        peer->told_age_ms = message->age.oldest_age_ms;
        return HANDLER_DONE;
    }
    if (message->type == MESSAGE_HINTS) {
        lookup = find_lookup(peer, message->hints.request_id);
        return !lookup || (lookup->hinted && lookup->hinted(lookup, &message->hints))
                   ? HANDLER_DONE
                   : HANDLER_INVALID;
    }
    if (message->type != MESSAGE_MISSED && message->type != MESSAGE_FOUND)
        return HANDLER_INVALID;
    lookup = find_lookup(peer, message->type == MESSAGE_FOUND ? message->found.lookup_id
                                                              : message->missed.lookup_id);
    if (lookup) {
        list_remove(&lookup->link);
        lookup->done(lookup, message);
    }
    return HANDLER_DONE;
}

static void link_down(struct dialer *dialer, bool was_up)
{
    (void)was_up;
    fail_lookups(container_of(dialer, struct cache_peer, dialer));
}

/* Forwarding targets. */

static size_t target_count(const struct peer_cache_client *peer_client)
{
    return min_u64(peer_client->conf->client_count - 1, FORWARD_TARGETS_MAX);
}

static struct cache_peer *target_at(const struct peer_cache_client *peer_client, size_t rank)
{
    size_t steps = 1 + rank * (peer_client->conf->client_count - 1) / target_count(peer_client);

    return &peer_client->all[conf_client_after(peer_client->conf, peer_client->self, steps)];
}

bool cache_peer_has_room(const struct cache_peer *peer)
{
    const struct link *link = peer->dialer.link;

    return link && !link->conn.closing && link->conn.output.bytes < CACHE_PEER_UNSENT_BYTES_MAX &&
           (!peer->avoided_until_ms || now_ms(peer) >= peer->avoided_until_ms);
}

static size_t find_targets(const struct peer_cache_client *peer_client, struct cache_peer **targets)
{
    size_t count = 0, unsent_bytes = 0;

    for (size_t rank = 0; rank < target_count(peer_client); rank++) {
        struct cache_peer *peer = target_at(peer_client, rank);

        unsent_bytes += peer->dialer.link ? peer->dialer.link->conn.output.bytes : 0;
        if (cache_peer_has_room(peer))
            targets[count++] = peer;
    }
    return unsent_bytes < UNSENT_BYTES_MAX ? count : 0;
}

struct cache_peer *peer_cache_client_any(struct peer_cache_client *peer_client,
                                         uint32_t least_told_age_ms)
{
    struct cache_peer *targets[FORWARD_TARGETS_MAX];
    size_t count = 0;

    for (size_t i = 0, all = find_targets(peer_client, targets); i < all; i++) {
        if (targets[i]->told_age_ms >= least_told_age_ms)
            targets[count++] = targets[i];
    }
    return count ? targets[random_next(&peer_client->random_state) % count] : NULL;
}

/* The clients in `set` may not be among the usual targets, so each link is limited to an equal part
 * of UNSENT_BYTES_MAX. */
struct cache_peer *peer_cache_client_among(struct peer_cache_client *peer_client,
                                           const struct client_set *set)
{
    size_t count = peer_client->conf->client_count;
    size_t first = 1 + random_next(&peer_client->random_state) % count;

    for (size_t step = 0; step < count; step++) {
        struct cache_peer *peer =
            &peer_client->all[conf_client_after(peer_client->conf, first, step)];

        if (peer->client_id == peer_client->self || !client_set_has(set, peer->client_id))
            continue;
        dialer_start(&peer->dialer);
        if (cache_peer_has_room(peer) &&
            peer->dialer.link->conn.output.bytes < UNSENT_BYTES_MAX / count)
            return peer;
    }
    return NULL;
}

struct cache_peer *peer_cache_client_with_older(struct peer_cache_client *peer_client,
                                                uint32_t age_ms)
{
    struct cache_peer *targets[FORWARD_TARGETS_MAX], *oldest = NULL;
    int64_t oldest_ms = (int64_t)io_recent_ms(peer_client->io) - age_ms;

    for (size_t i = 0, count = find_targets(peer_client, targets); i < count; i++) {
        if (targets[i]->oldest_ms < oldest_ms) {
            oldest = targets[i];
            oldest_ms = oldest->oldest_ms;
        }
    }
    return oldest;
}

void peer_cache_client_follow_conf(struct peer_cache_client *peer_client, struct link_pool *links)
{
    static const struct dialer_handler handler = {
        .up = link_up, .message = link_message, .down = link_down};
    const struct conf *conf = peer_client->conf;

    for (size_t i = 1; i <= conf->client_count; i++) {
        struct cache_peer *peer = &peer_client->all[i];

        if (peer->peer_client)
            continue;
        peer->peer_client = peer_client;
        peer->client_id = (uint16_t)i;
        peer->timeout.fire = timed_out;
        list_init(&peer->lookups);
        dialer_init(&peer->dialer, links, peer_client->hello, LINK_CACHE,
                    conf_client(conf, i)->name, &conf_client(conf, i)->address, &handler);
    }
    for (size_t rank = 0; rank < target_count(peer_client); rank++)
        dialer_start(&target_at(peer_client, rank)->dialer);
}

void peer_cache_client_init(struct peer_cache_client *peer_client, struct io *io,
                            const struct hello *hello, const struct conf *conf, size_t self,
                            struct page_pool *pages)
{
    page_pool_reserve(pages, conf->member_capacity * CACHE_PEER_UNSENT_PAGES_MAX);
    *peer_client = (struct peer_cache_client){
        .io = io,
        .conf = conf,
        .hello = hello,
        .self = self,
        .all = io_allocate(io, conf->member_capacity * sizeof(struct cache_peer)),
        .random_state = io_random(io),
    };
}

void peer_cache_client_note_alive(struct peer_cache_client *peer_client, size_t index)
{
    dialer_hurry(&peer_client->all[index].dialer);
}

void peer_cache_client_report(const struct peer_cache_client *peer_client,
                              struct node_status *status)
{
    for (size_t i = 1; peer_client->all && i <= peer_client->conf->client_count; i++)
        dialer_report(&peer_client->all[i].dialer, "the cache of", status);
}
