#include "client/coop/peer_cache_server.h"

static void tell_age(struct io_task *task)
{
    struct guest_link *from = container_of(task, struct guest_link, tell_age);

    from->told_age_ms = commons_oldest_age_ms(from->commons);
    link_send(from->link, MESSAGE(age, .oldest_age_ms = from->told_age_ms));
}

/* Tells each client when this one's RAM has become idle, or busy again. */
static void report_idleness(void *user)
{
    struct guests *guests = user;
    struct commons *commons = guests->commons;
    uint32_t mark_ms = commons->policy->idle_age_ms;
    bool is_beyond = mark_ms && commons_oldest_age_ms(commons) >= mark_ms;

    for (size_t i = 1; mark_ms && i <= commons->conf->client_count; i++) {
        struct guest_link *to = &guests->links[i];

        if (to->link && (to->told_age_ms >= mark_ms) != is_beyond)
            io_soon(commons->blocks.io, &to->tell_age);
    }
}

static bool has_version(const struct cache_entry *entry, uint64_t version)
{
    return entry && entry->version == version;
}

/* Only own blocks, and only under the lease: nothing else here is known to be current. */
static void send_hints(struct guest_link *to, uint32_t volume, const struct lookup_message *lookup)
{
    struct commons *commons = to->commons;
    uint64_t first = round_down(lookup->offset / BLOCK_BYTES, OP_PAGES_MAX);
    struct whereabouts_batch batch = {0};

    for (uint64_t block = first; block < first + OP_PAGES_MAX; block++) {
        const struct cache_entry *own = cache_find(&commons->blocks, volume, block);

        if (own && version_is_public(own->version))
            whereabouts_add(&batch, (struct whereabouts){block, own->version,
                                                         (uint16_t)commons->neighbours.self});
    }
    if (batch.count > 0 && session_has_lease(commons_session(commons, volume)))
        link_send(to->link,
                  MESSAGE(hints, .volume_id = lookup->volume_id, .request_id = lookup->lookup_id,
                          .locations = whereabouts_payload(&batch)));
}

static void lend(struct guest_link *to, struct cache_entry *block, uint64_t lookup_id)
{
    struct commons *commons = to->commons;
    bool stays = commons->policy->lends(commons, block);

    link_send(to->link, MESSAGE(found, .lookup_id = lookup_id, .is_master = !stays,
                                .data = payload_in_page(block->page, 0, BLOCK_BYTES)));
    if (stays)
        return;
    commons_set_hint(commons, block->volume,
                     (struct whereabouts){block->block, block->version, to->tag});
    cache_remove(&commons->blocks, block);
}

static void take_lookup(struct guest_link *from, uint32_t volume,
                        const struct lookup_message *message)
{
    struct commons *commons = from->commons;
    struct whereabouts place = {message->offset / BLOCK_BYTES, message->version, from->tag};
    const uint32_t keys[] = {volume, volume | GUEST_KEY};
    struct missed_message answer = {.lookup_id = message->lookup_id};

    if (message->wants_hints)
        send_hints(from, volume, message);
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        struct cache_entry *block = cache_find(&commons->blocks, keys[i], place.block);

        if (has_version(block, place.version)) {
            lend(from, block, message->lookup_id);
            return;
        }
    }
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const struct cache_entry *hint = cache_find(&commons->hints, keys[i], place.block);

        if (has_version(hint, place.version))
            answer.next_holder = hint->holders[0];
    }
    link_send(from->link, MESSAGE_FROM(missed, answer));
}

/* Returns whether there is room now. */
static bool make_room(struct commons *commons, uint32_t volume, uint32_t age_ms)
{
    struct cache_entry *victim;

    if (!cache_is_full(&commons->blocks))
        return true;
    victim = commons_find_victim(commons, volume);
    if (!victim || (commons->policy->admits &&
                    !commons->policy->admits(age_ms, cache_age_ms(&commons->blocks, victim))))
        return false;
    commons->policy->displaced(commons, victim);
    cache_remove(&commons->blocks, victim);
    return true;
}

static void take_forward(struct commons *commons, uint32_t volume,
                         const struct forward_message *message)
{
    struct cache *blocks = &commons->blocks;
    uint64_t block = message->offset / BLOCK_BYTES;
    struct cache_entry *entry = cache_find(blocks, volume, block);
    struct cache_entry arrival = {
        .version = message->version,
        .chances = min_u64(message->forward_count, 127) & 127,
        .is_master = true,
        .volume = volume | GUEST_KEY,
        .used_ms = (uint32_t)(io_recent_ms(blocks->io) - message->age_ms),
        .block = block,
    };

    if (has_version(entry, message->version)) {
        entry->is_master = true;
        return;
    }
    arrival.page = payload_to_page(message->data, 0, commons->pages);
    if (cache_find(blocks, arrival.volume, block) || make_room(commons, volume, message->age_ms)) {
        uint64_t rank =
            commons->policy->ranks_guests ? min_u64(arrival.chances - 1U, TIER_GUEST) : 0;

        entry = cache_enter(blocks, arrival.volume, block, (enum cache_tier)(TIER_GUEST - rank));
        cache_set_page(entry, arrival.page);
        entry->version = arrival.version;
        entry->chances = arrival.chances;
        entry->is_master = true;
        entry->used_ms = arrival.used_ms;
    } else {
        commons->policy->displaced(commons, &arrival);
    }
    page_drop(arrival.page);
}

static enum verdict link_message(struct link *link, const struct message *message)
{
    struct guest_link *from = link->owner;
    struct commons *commons = from->commons;
    uint64_t volume_id =
        message->type == MESSAGE_LOOKUP ? message->lookup.volume_id : message->forward.volume_id;
    uint32_t volume = commons_volume_find(&commons->volumes, volume_id);

    if (message->type != MESSAGE_LOOKUP && message->type != MESSAGE_FORWARD)
        return VERDICT_INVALID;
    if (link->conn.output.bytes >= NEIGHBOUR_UNSENT_BYTES_MAX)
        return VERDICT_LATER;
    /* A volume that it has not heard of has no blocks here, so a lookup just misses. */
    if (message->type == MESSAGE_LOOKUP) {
        take_lookup(from, volume, &message->lookup);
    } else if (volume < commons->volumes.count) {
        take_forward(commons, volume, &message->forward);
        neighbour_note_age(&commons->neighbours.all[from->tag], message->forward.oldest_age_ms);
        io_soon(commons->blocks.io, &from->tell_age);
    }
    return VERDICT_TAKEN;
}

static void link_closed(struct link *link)
{
    ((struct guest_link *)link->owner)->link = NULL;
}

void guests_visit(struct guests *guests, struct link *link, const struct hello *hello)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct commons *commons = guests->commons;
    const struct conf_node *node = conf_find_node(commons->conf, hello->from);
    struct guest_link *from;

    if (!node || node->is_server || !commons->is_sharing) {
        door_refuse(link, true,
                    "%s does not share its cache with \"%s\"; give all nodes the same config",
                    hello->to, hello->from);
        return;
    }
    from = &guests->links[node->id];
    link_close(from->link);
    from->commons = commons;
    from->link = link;
    from->tag = (uint16_t)node->id;
    from->tell_age.run = tell_age;
    door_welcome(link, &handler, from);
    io_soon(commons->blocks.io, &from->tell_age);
    neighbours_notice(&commons->neighbours, node->id);
}

void guests_init(struct guests *guests, struct commons *commons)
{
    size_t capacity = commons->conf->member_capacity;

    *guests =
        (struct guests){commons, io_allocate(commons->blocks.io, capacity * sizeof *guests->links)};
    commons->ticked = report_idleness;
    commons->user = guests;
    page_pool_reserve(commons->pages, capacity * NEIGHBOUR_UNSENT_PAGES_MAX);
}
