#include "client/coop/peer_cache_client.h"

#include "base/diag.h"
#include "base/units.h"

/* For all links together: forwarded pages have left the cache, and count against no pool. */
enum {
    UNSENT_BYTES_MAX = 4 << 20
};

static uint64_t now_ms(const struct neighbour *neighbour)
{
    return io_now_ms(neighbour->neighbours->io);
}

/* A long lease says that hosts may falter, and makes it costly to shun one by mistake. */
static uint64_t deadline_ms(const struct neighbour *neighbour)
{
    return neighbour->heard_ms +
           max_u64(LOOKUP_TIMEOUT_MS_MIN, neighbour->neighbours->conf->lease_ms / 25);
}

void neighbour_note_age(struct neighbour *neighbour, uint32_t oldest_age_ms)
{
    neighbour->oldest_ms = (int64_t)now_ms(neighbour) - oldest_age_ms;
}

static void send_lookup(struct neighbour *neighbour, const struct lookup *lookup)
{
    link_send(neighbour->dialer.link,
              MESSAGE(lookup, .volume_id = lookup->volume_id, .lookup_id = lookup->id,
                      .offset = lookup->place.block * BLOCK_BYTES, .version = lookup->place.version,
                      .wants_hints = lookup->hinted != NULL));
}

static void fail_lookups(struct neighbour *neighbour)
{
    struct lookup *lookup;

    while ((lookup = LIST_FRONT(&neighbour->lookups, struct lookup, link))) {
        list_remove(&lookup->link);
        lookup->done(lookup, NULL);
    }
}

/* It counts from the last answer, so a long queue that moves is no reason to give up. */
static void timed_out(struct io_timer *timer)
{
    struct neighbour *neighbour = container_of(timer, struct neighbour, timeout);
    struct neighbours *neighbours = neighbour->neighbours;
    const struct lookup *oldest = LIST_FRONT(&neighbour->lookups, struct lookup, link);

    if (!oldest)
        return;
    if (now_ms(neighbour) < deadline_ms(neighbour)) {
        io_timer_set(neighbours->io, timer, deadline_ms(neighbour));
        return;
    }
    diag(neighbours->io, DIAG_WARNING, "%s has not answered a read in %s; reading elsewhere for %s",
         neighbour->dialer.name, duration_text(now_ms(neighbour) - neighbour->heard_ms).text,
         duration_text(neighbours->conf->lease_ms).text);
    neighbour->shunned_until_ms = now_ms(neighbour) + neighbours->conf->lease_ms;
    if (neighbour->dialer.link)
        link_break(neighbour->dialer.link);
    if (oldest->session->is_up)
        session_send(oldest->session, MESSAGE(suspect, .holder = neighbour->tag));
    fail_lookups(neighbour);
}

bool neighbours_look_up(struct neighbours *neighbours, struct lookup *lookup)
{
    size_t index = lookup->place.holder;
    struct neighbour *neighbour;

    if (!conf_is_client(neighbours->conf, index) || index == neighbours->self)
        return false;
    neighbour = &neighbours->all[index];
    /* Only the very first link is worth waiting for. */
    if (now_ms(neighbour) < neighbour->shunned_until_ms ||
        (!neighbour->dialer.link && (neighbour->dialer.has_failed || neighbour->shunned_until_ms)))
        return false;
    dialer_start(&neighbour->dialer);
    if (list_is_empty(&neighbour->lookups))
        neighbour->heard_ms = now_ms(neighbour);
    io_timer_by(neighbours->io, &neighbour->timeout, deadline_ms(neighbour));
    lookup->id = ++neighbours->last_lookup_id;
    list_append(&neighbour->lookups, &lookup->link);
    send_lookup(neighbour, lookup);
    return true;
}

void lookup_cancel(struct lookup *lookup)
{
    list_remove(&lookup->link);
}

static void link_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    struct neighbour *neighbour = container_of(dialer, struct neighbour, dialer);

    (void)welcome;
    neighbour_note_age(neighbour, UINT32_MAX);
    LIST_EACH (lookup, &neighbour->lookups, struct lookup, link)
        send_lookup(neighbour, lookup);
}

/* Answers come in the order of their lookups, but those may have been cancelled. */
static enum verdict link_message(struct dialer *dialer, const struct message *message)
{
    struct neighbour *neighbour = container_of(dialer, struct neighbour, dialer);
    struct lookup *lookup = LIST_FRONT(&neighbour->lookups, struct lookup, link);

    neighbour->heard_ms = now_ms(neighbour);
    if (message->type == MESSAGE_AGE) {
        neighbour_note_age(neighbour, message->age.oldest_age_ms);
        neighbour->told_age_ms = message->age.oldest_age_ms;
        return VERDICT_TAKEN;
    }
    if (message->type == MESSAGE_HINTS)
        return !lookup || lookup->id != message->hints.request_id ||
                       (lookup->hinted && lookup->hinted(lookup, &message->hints))
                   ? VERDICT_TAKEN
                   : VERDICT_INVALID;
    if (message->type != MESSAGE_MISSED && message->type != MESSAGE_FOUND)
        return VERDICT_INVALID;
    if (lookup && lookup->id == (message->type == MESSAGE_FOUND ? message->found.lookup_id
                                                                : message->missed.lookup_id)) {
        list_remove(&lookup->link);
        lookup->done(lookup, message);
    }
    return VERDICT_TAKEN;
}

static void link_down(struct dialer *dialer, bool was_up)
{
    (void)was_up;
    fail_lookups(container_of(dialer, struct neighbour, dialer));
}

/* Targets. */

static size_t target_count(const struct neighbours *neighbours)
{
    return min_u64(neighbours->conf->client_count - 1, FORWARD_TARGETS_MAX);
}

static struct neighbour *target_at(const struct neighbours *neighbours, size_t rank)
{
    size_t steps = 1 + rank * (neighbours->conf->client_count - 1) / target_count(neighbours);

    return &neighbours->all[conf_client_after(neighbours->conf, neighbours->self, steps)];
}

bool neighbour_has_room(const struct neighbour *neighbour)
{
    const struct link *link = neighbour->dialer.link;

    return link && !link->conn.closing && link->conn.output.bytes < NEIGHBOUR_UNSENT_BYTES_MAX &&
           (!neighbour->shunned_until_ms || now_ms(neighbour) >= neighbour->shunned_until_ms);
}

static size_t find_targets(const struct neighbours *neighbours, struct neighbour **targets)
{
    size_t count = 0, unsent_bytes = 0;

    for (size_t rank = 0; rank < target_count(neighbours); rank++) {
        struct neighbour *neighbour = target_at(neighbours, rank);

        unsent_bytes += neighbour->dialer.link ? neighbour->dialer.link->conn.output.bytes : 0;
        if (neighbour_has_room(neighbour))
            targets[count++] = neighbour;
    }
    return unsent_bytes < UNSENT_BYTES_MAX ? count : 0;
}

struct neighbour *neighbours_any(struct neighbours *neighbours, uint32_t least_told_age_ms)
{
    struct neighbour *targets[FORWARD_TARGETS_MAX];
    size_t count = 0;

    for (size_t i = 0, all = find_targets(neighbours, targets); i < all; i++) {
        if (targets[i]->told_age_ms >= least_told_age_ms)
            targets[count++] = targets[i];
    }
    return count ? targets[random_next(&neighbours->random_state) % count] : NULL;
}

/* These need not be among the usual targets, so each link has only its share of the RAM. */
struct neighbour *neighbours_among(struct neighbours *neighbours, const struct client_set *set)
{
    size_t count = neighbours->conf->client_count;
    size_t first = 1 + random_next(&neighbours->random_state) % count;

    for (size_t step = 0; step < count; step++) {
        struct neighbour *neighbour =
            &neighbours->all[conf_client_after(neighbours->conf, first, step)];

        if (neighbour->tag == neighbours->self || !client_set_has(set, neighbour->tag))
            continue;
        dialer_start(&neighbour->dialer);
        if (neighbour_has_room(neighbour) &&
            neighbour->dialer.link->conn.output.bytes < UNSENT_BYTES_MAX / count)
            return neighbour;
    }
    return NULL;
}

struct neighbour *neighbours_with_older(struct neighbours *neighbours, uint32_t age_ms)
{
    struct neighbour *targets[FORWARD_TARGETS_MAX], *oldest = NULL;
    int64_t oldest_ms = (int64_t)io_recent_ms(neighbours->io) - age_ms;

    for (size_t i = 0, count = find_targets(neighbours, targets); i < count; i++) {
        if (targets[i]->oldest_ms < oldest_ms) {
            oldest = targets[i];
            oldest_ms = oldest->oldest_ms;
        }
    }
    return oldest;
}

void neighbours_grow(struct neighbours *neighbours, struct link_pool *links)
{
    static const struct dialer_handler handler = {
        .up = link_up, .message = link_message, .down = link_down};
    const struct conf *conf = neighbours->conf;

    for (size_t i = 1; i <= conf->client_count; i++) {
        struct neighbour *neighbour = &neighbours->all[i];

        if (neighbour->neighbours)
            continue;
        neighbour->neighbours = neighbours;
        neighbour->tag = (uint16_t)i;
        neighbour->timeout.fire = timed_out;
        list_init(&neighbour->lookups);
        dialer_init(&neighbour->dialer, links, neighbours->hello, LINK_CACHE,
                    conf_client(conf, i)->name, &conf_client(conf, i)->address, &handler);
    }
    for (size_t rank = 0; rank < target_count(neighbours); rank++)
        dialer_start(&target_at(neighbours, rank)->dialer);
}

void neighbours_init(struct neighbours *neighbours, struct io *io, const struct hello *hello,
                     const struct conf *conf, size_t self, struct page_pool *pages)
{
    page_pool_reserve(pages, conf->member_capacity * NEIGHBOUR_UNSENT_PAGES_MAX);
    *neighbours = (struct neighbours){
        .io = io,
        .conf = conf,
        .hello = hello,
        .self = self,
        .all = io_allocate(io, conf->member_capacity * sizeof(struct neighbour)),
        .random_state = io_random(io),
    };
}

void neighbours_notice(struct neighbours *neighbours, size_t index)
{
    dialer_hurry(&neighbours->all[index].dialer);
}

void neighbours_report(const struct neighbours *neighbours, struct node_status *status)
{
    for (size_t i = 1; neighbours->all && i <= neighbours->conf->client_count; i++)
        dialer_report(&neighbours->all[i].dialer, "the cache of", status);
}
