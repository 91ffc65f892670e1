#include "client/coop/coop_cache.h"

#include "conf/coordinator.h"

enum {
    HINTS_PER_BLOCK = 4,
    HINTS_MIN = 16384,
    BUSY_MS = 1000,
    /* A block that has been used twice is displaced only after its host has not used it for this
     * long. */
    PROTECTED_MS = 60000,
};

size_t coop_cache_block_capacity(uint64_t cache_bytes)
{
    /* The documented RAM limit allows 2% on top of `cache`. Entries may use 1% of a block's size
     * from that allowance, and the rest of their memory comes out of `cache`. */
    return cache_bytes /
           (BLOCK_BYTES + (HINTS_PER_BLOCK + 1) * CACHE_ENTRY_BYTES - BLOCK_BYTES / 100);
}

void coop_cache_set_hint(struct coop_cache *coop, uint32_t key, struct block_location location)
{
    /* Protect a hint to an own private block. The directory can replace any other hint. */
    bool is_only_record = (location.version & VERSION_PRIVATE) && !(key & FORWARDED_KEY);
    struct cache_entry *hint = cache_enter(&coop->hints, key, location.block,
                                           is_only_record ? TIER_PROTECTED : TIER_PROBATION);

    hint->used_ms = (uint32_t)io_recent_ms(coop->hints.io);
    hint->version = location.version;
    hint->holders[0] = location.holder;
}

bool coop_cache_find_hint(struct coop_cache *coop, uint32_t volume, uint64_t block,
                          struct block_location *location)
{
    const struct cache_entry *hint = cache_find(&coop->hints, volume, block);

    /* Only its writer knows where a private block went. */
    if (!hint || !(coop->policy->follows_hints || (hint->version & VERSION_PRIVATE)))
        return false;
    *location = (struct block_location){block, hint->version, hint->holders[0]};
    return true;
}

struct cache_entry *coop_cache_put(struct coop_cache *coop, uint32_t volume,
                                   struct block_location location, struct page *page,
                                   bool is_master)
{
    struct cache_entry *entry = cache_enter(&coop->blocks, volume, location.block, TIER_PROBATION);
    struct cache_entry *hint = cache_find(&coop->hints, volume, location.block);

    if (hint)
        cache_remove(&coop->hints, hint);
    if (entry->page)
        cache_touch(&coop->blocks, entry);
    cache_set_page(entry, page);
    entry->version = location.version;
    entry->holders[0] = location.holder;
    entry->is_master = is_master;
    entry->is_on_disk = false;
    return entry;
}

/* Leaves a hint to the client that a non-master copy came from, before that copy is dropped. */
static void remember_source(struct coop_cache *coop, const struct cache_entry *block)
{
    if (block->holders[0] && !block->is_master)
        coop_cache_set_hint(
            coop, block->volume,
            (struct block_location){block->block, block->version, block->holders[0]});
}

static bool is_kept(struct coop_cache *coop, struct cache_entry *block)
{
    if (block->version == 0 || !coop->policy->keeps || coop->policy->keeps(coop, block))
        return true;
    remember_source(coop, block);
    return false;
}

void coop_cache_install(struct coop_cache *coop, uint32_t volume, struct block_location location,
                        struct page *page, bool is_master, unsigned op_flags)
{
    struct cache_entry *entry, arrival = {
                                   .page = page,
                                   .version = location.version,
                                   .holders = {location.holder},
                                   .is_master = is_master,
                                   .is_unused = (op_flags & OP_BACKGROUND) != 0,
                                   .is_scanned = (op_flags & OP_SCAN) != 0,
                                   .volume = volume,
                                   .used_ms = (uint32_t)io_recent_ms(coop->blocks.io),
                                   .block = location.block,
                               };

    if (arrival.is_unused || is_kept(coop, &arrival)) {
        location.holder = arrival.holders[0];
        entry = coop_cache_put(coop, volume, location, page, is_master);
        entry->is_unused = arrival.is_unused;
        entry->is_scanned = arrival.is_scanned;
        entry->is_on_disk = (op_flags & OP_FROM_DISK) != 0;
    }
}

void coop_cache_use(struct coop_cache *coop, struct cache_entry *block)
{
    bool is_first_use = block->is_unused;

    coop_cache_count_reads(coop, block->volume, COUNTER_READ_LOCAL_BLOCKS, !is_first_use);
    cache_touch(&coop->blocks, block);
    if (is_first_use && !is_kept(coop, block))
        cache_remove(&coop->blocks, block);
}

bool coop_cache_take_hints(struct coop_cache *coop, uint32_t volume,
                           const struct hints_message *hints)
{
    for (size_t i = 0; i < block_location_count(hints->locations); i++) {
        struct block_location location = block_location_at(hints->locations, i);
        const struct cache_entry *old = cache_find(&coop->hints, volume, location.block);

        if (!coop->is_sharing)
            return false;
        /* A recent hint is kept, because it may reflect a move that the directory has not heard of
         * yet. */
        if (ranges_cover(coop->volumes.all[volume].leased, block_location_range(location)) &&
            !cache_find(&coop->blocks, volume, location.block) &&
            (!old || cache_age_ms(&coop->hints, old) > coop->policy->update_delay_ms))
            coop_cache_set_hint(coop, volume, location);
    }
    return true;
}

enum handler_result coop_cache_take_message(struct coop_cache *coop, uint32_t volume,
                                            const struct message *message)
{
    if (message->type == MESSAGE_CHANGES || message->type == MESSAGE_MAP_RETIRED)
        return disk_volume_take_message(coop->volumes.all[volume].disk, message);
    if (message->type == MESSAGE_SINGLETS)
        return evictions_take_answer(&coop->evictions, volume, &message->singlets);
    if (message->type == MESSAGE_HINTS)
        return coop_cache_take_hints(coop, volume, &message->hints) ? HANDLER_DONE
                                                                    : HANDLER_INVALID;
    if (coop->policy->hear)
        coop->policy->hear(coop, volume, message);
    return HANDLER_DONE;
}

uint32_t coop_cache_add_volume(struct coop_cache *coop, struct session *session,
                               struct disk_volume *disk, const struct ranges *leased,
                               const size_t *connection_count)
{
    coop->volumes.all[coop->volumes.count] = (struct coop_volume){
        .session = session, .disk = disk, .leased = leased, .connection_count = connection_count};
    return coop->volumes.count++;
}

void coop_cache_set_volume_id(struct coop_cache *coop, uint32_t volume, uint64_t id)
{
    /* Forwarded blocks of the previous image would otherwise be sent on under the new volume id. */
    if (coop->volumes.all[volume].id != id)
        coop_cache_forget(coop, volume | FORWARDED_KEY, RANGE_ALL);
    coop->volumes.all[volume].id = id;
}

void coop_cache_set_stream(struct coop_cache *coop, uint32_t volume, const struct stream *stream)
{
    coop->volumes.all[volume].stream = stream;
    disk_volume_set_stream(coop->volumes.all[volume].disk, stream);
}

void coop_cache_note_grant(struct coop_cache *coop, uint32_t volume, struct range range)
{
    coop->volumes.all[volume].grant_count++;
    disk_volume_note_grant(coop->volumes.all[volume].disk, range);
}

void coop_cache_end_session(struct coop_cache *coop, uint32_t volume)
{
    evictions_abandon(&coop->evictions, volume);
}

void coop_cache_begin_session(struct coop_cache *coop, uint32_t volume)
{
    coop->volumes.all[volume].session_count++;
    disk_volume_begin_session(coop->volumes.all[volume].disk);
    evictions_abandon(&coop->evictions, volume);
}

void coop_cache_forget(struct coop_cache *coop, uint32_t volume, struct range range)
{
    cache_forget(&coop->blocks, volume, range);
    cache_forget(&coop->hints, volume, range);
}

struct page *coop_cache_take_forwarded(struct coop_cache *coop, uint32_t volume,
                                       struct block_location location)
{
    struct cache_entry *forwarded =
        cache_find(&coop->blocks, volume | FORWARDED_KEY, location.block);
    struct page *page;

    if (!forwarded || forwarded->version != location.version)
        return NULL;
    page = page_hold(forwarded->page);
    cache_remove(&coop->blocks, forwarded);
    return page;
}

static struct forward_message describe(const struct coop_cache *coop,
                                       const struct cache_entry *block)
{
    return (struct forward_message){
        .volume_id = coop_cache_volume_id(coop, block),
        .offset = block->block * BLOCK_BYTES,
        .version = block->version,
        .forward_count = block->chances + 1U,
        .age_ms = cache_age_ms(&coop->blocks, block),
        .data = payload_in_page(block->page, 0, BLOCK_BYTES),
    };
}

static void send_block(struct coop_cache *coop, const struct cache_entry *block,
                       struct cache_peer *target)
{
    struct forward_message message = describe(coop, block);

    message.oldest_age_ms = coop_cache_oldest_age_ms(coop);
    link_send(target->dialer.link, MESSAGE_FROM(forward, message));
    coop->counters->forwarded_blocks++;
}

void coop_cache_forward(struct coop_cache *coop, struct cache_entry *block,
                        struct cache_peer *target)
{
    const struct stream *stream = block->version ? NULL : coop->volumes.all[block->volume].stream;
    struct range range = {block->block * BLOCK_BYTES, (block->block + 1) * BLOCK_BYTES};

    if (stream && stream_has_unlogged(stream, range))
        return;
    if (block->version == 0)
        block->version = ++coop->last_version;
    coop_cache_set_hint(coop, block->volume,
                        (struct block_location){block->block, block->version, target->client_id});
    send_block(coop, block, target);
}

void coop_cache_evict(struct coop_cache *coop, struct cache_entry *block, struct cache_peer *target)
{
    /* A block that this client wrote is a singlet, and the directory does not know it. */
    if (version_is_public(block->version))
        evictions_add(&coop->evictions, block, target);
    else if (target)
        coop_cache_forward(coop, block, target);
}

static void send_singlet(struct evictions *evictions, const struct cache_entry *block,
                         struct cache_peer *target)
{
    send_block(container_of(evictions, struct coop_cache, evictions), block, target);
}

void coop_cache_report_loss(struct coop_cache *coop, struct cache_entry *block)
{
    directory_updates_add(&coop->updates, block, 0);
}

void coop_cache_report_arrival(struct coop_cache *coop, const struct cache_entry *block)
{
    if (block->holders[0])
        directory_updates_add(&coop->updates, block, (uint16_t)coop->peer_client.self);
}

bool coop_cache_lend(struct coop_cache *coop, struct cache_entry *block)
{
    if (coop_cache_is_forwarded(block))
        coop_cache_report_loss(coop, block);
    return !coop_cache_is_forwarded(block);
}

void coop_cache_offer_to_server(struct coop_cache *coop, const struct cache_entry *block)
{
    struct forward_message message = describe(coop, block);

    if (version_is_public(block->version))
        coop->counters->forwarded_blocks += session_offer_block(
            coop_cache_session(coop, block->volume), &message, CACHE_PEER_UNSENT_BYTES_MAX);
}

static void evicting(struct cache *cache, struct cache_entry *entry)
{
    struct coop_cache *coop = container_of(cache, struct coop_cache, blocks);

    if (!coop_cache_is_forwarded(entry))
        coop->busy_until_ms = io_recent_ms(cache->io) + BUSY_MS;
    remember_source(coop, entry);
    if (!entry->is_scanned && !entry->is_on_disk)
        coop->policy->evicted(coop, entry);
}

static void tick(struct io_timer *timer)
{
    struct coop_cache *coop = container_of(timer, struct coop_cache, tick);

    if (coop->policy->tick)
        coop->policy->tick(coop);
    coop->ticked(coop->user);
    io_timer_set(coop->blocks.io, timer, io_recent_ms(coop->blocks.io) + POLICY_TICK_MS);
}

static void start_sharing(struct coop_cache *coop)
{
    struct io *io = coop->blocks.io;

    coop->blocks.evicting = evicting;
    coop->is_sharing = true;
    if (coop->policy->start)
        coop->policy->start(coop);
    coop->tick.fire = tick;
    if (coop->policy->tick || coop->policy->idle_age_ms)
        io_timer_set(io, &coop->tick, io_now_ms(io) + POLICY_TICK_MS);
}

void coop_cache_follow_conf(struct coop_cache *coop, struct link_pool *links,
                            const struct policy *policy)
{
    const struct conf *conf = coop->conf;

    coop->policy = policy;
    coop->updates.delay_ms = policy->update_delay_ms;
    coop->updates.wants_sole = policy->wants_sole;
    coop->cluster_bytes = 0;
    for (size_t i = 1; i <= conf->client_count; i++)
        coop->cluster_bytes += conf_client(conf, i)->cache_bytes;
    if (!(coop->policy->read_flags & READ_SHARED))
        return;
    if (!coop->is_sharing)
        start_sharing(coop);
    peer_cache_client_follow_conf(&coop->peer_client, links);
}

void coop_cache_start(struct coop_cache *coop, struct link_pool *links,
                      const struct conf_node *self)
{
    const struct conf *conf = coop->conf;
    size_t capacity = coop_cache_block_capacity(self->cache_bytes);
    struct io *io = links->io;

    coop->volumes.all = io_allocate(io, conf->volume_capacity * sizeof *coop->volumes.all);
    /* Pages for the cache, and for the blocks that are queued for each server's cache. */
    page_pool_reserve(coop->pages,
                      self->cache_bytes / BLOCK_BYTES +
                          conf_coordinator_capacity(conf) * CACHE_PEER_UNSENT_PAGES_MAX);
    cache_init(&coop->blocks, io, capacity);
    cache_init(&coop->hints, io, HINTS_MIN + HINTS_PER_BLOCK * capacity);
    evictions_init(&coop->evictions, io, &coop->volumes, conf->volume_capacity, coop->pages);
    coop->evictions.forward = send_singlet;
    coop->updates = (struct directory_updates){.io = io, .volumes = &coop->volumes};
    coop->last_version = first_version(io, true);
    peer_cache_client_init(&coop->peer_client, io, coop->self, conf, self->id, coop->pages);
}

struct cache_entry *coop_cache_find_victim(struct coop_cache *coop, uint32_t volume)
{
    struct cache *blocks = &coop->blocks;
    bool is_busy = io_recent_ms(blocks->io) < coop->busy_until_ms;
    struct cache_entry *victim = cache_victim(blocks, volume);

    if (blocks->choose)
        return victim;
    if (victim && !coop_cache_is_forwarded(victim))
        victim = NULL;
    for (enum cache_tier tier = TIER_PROBATION; !is_busy && tier < TIER_COUNT; tier++) {
        struct cache_entry *own = cache_oldest(blocks, tier);

        if (own && (tier != TIER_PROTECTED || cache_age_ms(blocks, own) > PROTECTED_MS) &&
            (!victim || cache_age_ms(blocks, own) > cache_age_ms(blocks, victim)))
            victim = own;
    }
    return victim;
}

uint32_t coop_cache_oldest_age_ms(struct coop_cache *coop)
{
    const struct cache_entry *victim = coop_cache_find_victim(coop, CACHE_NO_VOLUME);

    if (!cache_is_full(&coop->blocks))
        return UINT32_MAX;
    return victim ? cache_age_ms(&coop->blocks, victim) : 0;
}
