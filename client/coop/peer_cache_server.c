#include "client/coop/peer_cache_server.h"

static void tell_age(struct io_task *task)
{
    struct peer_cache_link *from = container_of(task, struct peer_cache_link, tell_age);

    from->told_age_ms = coop_cache_oldest_age_ms(from->coop);
    link_send(from->link, MESSAGE(age, .oldest_age_ms = from->told_age_ms));
}

/* Tells each client when this client's RAM has become idle, or busy again. */
static void report_idleness(void *user)
{
    struct peer_cache_server *peer_server = user;
    struct coop_cache *coop = peer_server->coop;
    uint32_t mark_ms = coop->policy->idle_age_ms;
    bool is_idle = mark_ms && coop_cache_oldest_age_ms(coop) >= mark_ms;

    for (size_t i = 1; mark_ms && i <= coop->conf->client_count; i++) {
        struct peer_cache_link *to = &peer_server->links[i];

        if (to->link && (to->told_age_ms >= mark_ms) != is_idle)
            io_soon(coop->blocks.io, &to->tell_age);
    }
}

static bool has_version(const struct cache_entry *entry, uint64_t version)
{
    return entry && entry->version == version;
}

/* Sends hints only for own blocks, and only while the node has its lease. Nothing else here is
 * known to be current. */
static void send_hints(struct peer_cache_link *to, uint32_t volume,
                       const struct lookup_message *lookup)
{
    struct coop_cache *coop = to->coop;
    uint64_t first = round_down(lookup->offset / BLOCK_BYTES, OP_PAGES_MAX);
    struct block_location_batch batch = {0};

    for (uint64_t block = first; block < first + OP_PAGES_MAX; block++) {
        const struct cache_entry *own = cache_find(&coop->blocks, volume, block);

        if (own && version_is_public(own->version))
            block_location_add(&batch, (struct block_location){block, own->version,
                                                               (uint16_t)coop->peer_client.self});
    }
    if (batch.count > 0 && session_has_lease(coop_cache_session(coop, volume)))
        link_send(to->link,
                  MESSAGE(hints, .volume_id = lookup->volume_id, .request_id = lookup->lookup_id,
                          .locations = block_location_payload(&batch)));
}

static void lend(struct peer_cache_link *to, struct cache_entry *block, uint64_t lookup_id)
{
    struct coop_cache *coop = to->coop;
    bool stays = coop->policy->lends(coop, block);

    link_send(to->link, MESSAGE(found, .lookup_id = lookup_id, .is_master = !stays,
                                .data = payload_in_page(block->page, 0, BLOCK_BYTES)));
    if (stays)
        return;
    coop_cache_set_hint(coop, block->volume,
                        (struct block_location){block->block, block->version, to->client_id});
    cache_remove(&coop->blocks, block);
}

static void take_lookup(struct peer_cache_link *from, uint32_t volume,
                        const struct lookup_message *message)
{
    struct coop_cache *coop = from->coop;
    struct block_location location = {message->offset / BLOCK_BYTES, message->version,
                                      from->client_id};
    const uint32_t keys[] = {volume, volume | FORWARDED_KEY};
    struct missed_message answer = {.lookup_id = message->lookup_id};

    if (message->wants_hints)
        send_hints(from, volume, message);
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        struct cache_entry *block = cache_find(&coop->blocks, keys[i], location.block);

        if (has_version(block, location.version)) {
            lend(from, block, message->lookup_id);
            return;
        }
    }
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const struct cache_entry *hint = cache_find(&coop->hints, keys[i], location.block);

        if (has_version(hint, location.version))
            answer.next_holder = hint->holders[0];
    }
    link_send(from->link, MESSAGE_FROM(missed, answer));
}

/* Returns whether there is room now. */
static bool make_room(struct coop_cache *coop, uint32_t volume, uint32_t age_ms)
{
    struct cache_entry *victim;

    if (!cache_is_full(&coop->blocks))
        return true;
    victim = coop_cache_find_victim(coop, volume);
    if (!victim || (coop->policy->admits &&
                    !coop->policy->admits(age_ms, cache_age_ms(&coop->blocks, victim))))
        return false;
    coop->policy->displaced(coop, victim);
    cache_remove(&coop->blocks, victim);
    return true;
}

static void take_forward(struct coop_cache *coop, uint32_t volume,
                         const struct forward_message *message)
{
    struct cache *blocks = &coop->blocks;
    uint64_t block = message->offset / BLOCK_BYTES;
    struct cache_entry *entry = cache_find(blocks, volume, block);
    struct cache_entry arrival = {
        .version = message->version,
        .chances = min_u64(message->forward_count, 127) & 127,
        .is_master = true,
        .volume = volume | FORWARDED_KEY,
        .used_ms = (uint32_t)(io_recent_ms(blocks->io) - message->age_ms),
        .block = block,
    };

    if (has_version(entry, message->version)) {
        entry->is_master = true;
        return;
    }
    arrival.page = payload_to_page(message->data, 0, coop->pages);
    if (cache_find(blocks, arrival.volume, block) || make_room(coop, volume, message->age_ms)) {
        uint64_t rank =
            coop->policy->ranks_forwarded ? min_u64(arrival.chances - 1U, TIER_FORWARDED) : 0;

        entry =
            cache_enter(blocks, arrival.volume, block, (enum cache_tier)(TIER_FORWARDED - rank));
        cache_set_page(entry, arrival.page);
        entry->version = arrival.version;
        entry->chances = arrival.chances;
        entry->is_master = true;
        entry->used_ms = arrival.used_ms;
    } else {
        coop->policy->displaced(coop, &arrival);
    }
    page_drop(arrival.page);
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    struct peer_cache_link *from = link->user;
    struct coop_cache *coop = from->coop;
    uint64_t volume_id = message->type == MESSAGE_LOOKUP        ? message->lookup.volume_id
                         : message->type == MESSAGE_DISK_LOOKUP ? message->disk_lookup.volume_id
                                                                : message->forward.volume_id;
    uint32_t volume = coop_volume_find(&coop->volumes, volume_id);

    if (message->type != MESSAGE_LOOKUP && message->type != MESSAGE_DISK_LOOKUP &&
        message->type != MESSAGE_FORWARD)
        return HANDLER_INVALID;
    if (link->conn.output.bytes + from->disk_reads.count * BLOCK_BYTES >=
        CACHE_PEER_UNSENT_BYTES_MAX)
        return HANDLER_LATER;
    if (message->type == MESSAGE_DISK_LOOKUP)
        return peer_disk_reads_start(
            &from->disk_reads, volume < coop->volumes.count ? coop->volumes.all[volume].disk : NULL,
            &message->disk_lookup);
    /* An unknown volume has no blocks here, so a lookup for it misses. */
    if (message->type == MESSAGE_LOOKUP) {
        take_lookup(from, volume, &message->lookup);
    } else if (volume < coop->volumes.count) {
        take_forward(coop, volume, &message->forward);
        cache_peer_note_age(&coop->peer_client.all[from->client_id],
                            message->forward.oldest_age_ms);
        io_soon(coop->blocks.io, &from->tell_age);
    }
    return HANDLER_DONE;
}

static void link_closed(struct link *link)
{
    struct peer_cache_link *from = link->user;

    peer_disk_reads_cancel(&from->disk_reads);
    from->link = NULL;
}

void peer_cache_server_take_link(struct peer_cache_server *peer_server, struct link *link,
                                 const struct hello *hello)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct coop_cache *coop = peer_server->coop;
    const struct conf_node *node = conf_find_node(coop->conf, hello->from);
    struct peer_cache_link *from;

    if (!node || node->is_server || !coop->is_sharing) {
        acceptor_refuse(link, true,
                        "%s does not share its cache with \"%s\"; give all nodes the same config",
                        hello->to, hello->from);
        return;
    }
    from = &peer_server->links[node->id];
    link_close(from->link);
    peer_disk_reads_cancel(&from->disk_reads);
    peer_disk_reads_init(&from->disk_reads, &peer_server->disk_reads, link);
    from->coop = coop;
    from->link = link;
    from->client_id = (uint16_t)node->id;
    from->tell_age.run = tell_age;
    acceptor_welcome(link, &handler, from);
    io_soon(coop->blocks.io, &from->tell_age);
    peer_cache_client_note_alive(&coop->peer_client, node->id);
}

void peer_cache_server_init(struct peer_cache_server *peer_server, struct coop_cache *coop)
{
    size_t capacity = coop->conf->member_capacity;

    *peer_server = (struct peer_cache_server){
        .coop = coop, .links = io_allocate(coop->blocks.io, capacity * sizeof *peer_server->links)};
    peer_disk_reads_init_pool(&peer_server->disk_reads, coop->blocks.io);
    coop->ticked = report_idleness;
    coop->user = peer_server;
    page_pool_reserve(coop->pages, capacity * CACHE_PEER_UNSENT_PAGES_MAX);
}
