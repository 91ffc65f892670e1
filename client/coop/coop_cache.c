#include "client/coop/coop_cache.h"

#include "conf/coordinator.h"

enum {
    HINTS_PER_BLOCK = 4,
    HINTS_MIN = 16384,
    BUSY_MS = 1000,
    /* A block that has been used twice gives way only when its host has long left it alone. */
    PROTECTED_MS = 60000,
};

size_t commons_block_capacity(uint64_t cache_bytes)
{
    /* The RAM promise has 2% for a block's own entry, and this leaves the rest out of `cache`. */
    return cache_bytes /
           (BLOCK_BYTES + (HINTS_PER_BLOCK + 1) * CACHE_ENTRY_BYTES - BLOCK_BYTES / 100);
}

void commons_set_hint(struct commons *commons, uint32_t key, struct whereabouts place)
{
    /* The directory can replace any other. */
    bool is_sole_trace = (place.version & VERSION_PRIVATE) && !(key & GUEST_KEY);
    struct cache_entry *hint = cache_enter(&commons->hints, key, place.block,
                                           is_sole_trace ? TIER_PROTECTED : TIER_PROBATION);

    hint->used_ms = (uint32_t)io_recent_ms(commons->hints.io);
    hint->version = place.version;
    hint->holders[0] = place.holder;
}

bool commons_find_hint(struct commons *commons, uint32_t volume, uint64_t block,
                       struct whereabouts *place)
{
    const struct cache_entry *hint = cache_find(&commons->hints, volume, block);

    /* Only its writer knows where a private block went. */
    if (!hint || !(commons->policy->follows_hints || (hint->version & VERSION_PRIVATE)))
        return false;
    *place = (struct whereabouts){block, hint->version, hint->holders[0]};
    return true;
}

struct cache_entry *commons_put(struct commons *commons, uint32_t volume, struct whereabouts place,
                                struct page *page, bool is_master)
{
    struct cache_entry *entry = cache_enter(&commons->blocks, volume, place.block, TIER_PROBATION);
    struct cache_entry *hint = cache_find(&commons->hints, volume, place.block);

    if (hint)
        cache_remove(&commons->hints, hint);
    if (entry->page)
        cache_touch(&commons->blocks, entry);
    cache_set_page(entry, page);
    entry->version = place.version;
    entry->holders[0] = place.holder;
    entry->is_master = is_master;
    return entry;
}

/* Of a copy, which is about to go. */
static void remember_source(struct commons *commons, const struct cache_entry *block)
{
    if (block->holders[0] && !block->is_master)
        commons_set_hint(commons, block->volume,
                         (struct whereabouts){block->block, block->version, block->holders[0]});
}

static bool is_kept(struct commons *commons, struct cache_entry *block)
{
    if (block->version == 0 || !commons->policy->keeps || commons->policy->keeps(commons, block))
        return true;
    remember_source(commons, block);
    return false;
}

void commons_install(struct commons *commons, uint32_t volume, struct whereabouts place,
                     struct page *page, bool is_master, unsigned op_flags)
{
    struct cache_entry *entry, arrival = {
                                   .page = page,
                                   .version = place.version,
                                   .holders = {place.holder},
                                   .is_master = is_master,
                                   .is_unused = (op_flags & OP_BACKGROUND) != 0,
                                   .is_scanned = (op_flags & OP_SCAN) != 0,
                                   .volume = volume,
                                   .used_ms = (uint32_t)io_recent_ms(commons->blocks.io),
                                   .block = place.block,
                               };

    if (arrival.is_unused || is_kept(commons, &arrival)) {
        place.holder = arrival.holders[0];
        entry = commons_put(commons, volume, place, page, is_master);
        entry->is_unused = arrival.is_unused;
        entry->is_scanned = arrival.is_scanned;
    }
}

void commons_use(struct commons *commons, struct cache_entry *block)
{
    bool is_first_use = block->is_unused;

    commons->counters->read_local_blocks += !is_first_use;
    cache_touch(&commons->blocks, block);
    if (is_first_use && !is_kept(commons, block))
        cache_remove(&commons->blocks, block);
}

bool commons_take_hints(struct commons *commons, uint32_t volume, const struct hints_message *hints)
{
    for (size_t i = 0; i < whereabouts_count(hints->locations); i++) {
        struct whereabouts place = whereabouts_at(hints->locations, i);
        const struct cache_entry *old = cache_find(&commons->hints, volume, place.block);

        if (!commons->is_sharing)
            return false;
        /* A young hint may know of a move that the directory has yet to hear of. */
        if (ranges_cover(commons->volumes.all[volume].leased, whereabouts_range(place)) &&
            !cache_find(&commons->blocks, volume, place.block) &&
            (!old || cache_age_ms(&commons->hints, old) > commons->policy->move_delay_ms))
            commons_set_hint(commons, volume, place);
    }
    return true;
}

enum verdict commons_take_message(struct commons *commons, uint32_t volume,
                                  const struct message *message)
{
    if (message->type == MESSAGE_SINGLETS)
        return evictions_take_answer(&commons->evictions, volume, &message->singlets);
    if (message->type == MESSAGE_HINTS)
        return commons_take_hints(commons, volume, &message->hints) ? VERDICT_TAKEN
                                                                    : VERDICT_INVALID;
    if (commons->policy->hear)
        commons->policy->hear(commons, volume, message);
    return VERDICT_TAKEN;
}

uint32_t commons_add_volume(struct commons *commons, struct session *session,
                            const struct ranges *leased, const size_t *connection_count)
{
    commons->volumes.all[commons->volumes.count] = (struct commons_volume){
        .session = session, .leased = leased, .connection_count = connection_count};
    return commons->volumes.count++;
}

void commons_set_volume_id(struct commons *commons, uint32_t volume, uint64_t id)
{
    /* Guest blocks of another image would be sent on in the name of this one. */
    if (commons->volumes.all[volume].id != id)
        commons_forget(commons, volume | GUEST_KEY, RANGE_ALL);
    commons->volumes.all[volume].id = id;
}

void commons_set_stream(struct commons *commons, uint32_t volume, const struct stream *stream)
{
    commons->volumes.all[volume].stream = stream;
}

void commons_note_grant(struct commons *commons, uint32_t volume)
{
    commons->volumes.all[volume].grant_count++;
}

void commons_end_session(struct commons *commons, uint32_t volume)
{
    evictions_abandon(&commons->evictions, volume);
}

void commons_begin_session(struct commons *commons, uint32_t volume)
{
    commons->volumes.all[volume].session_count++;
    evictions_abandon(&commons->evictions, volume);
}

void commons_forget(struct commons *commons, uint32_t volume, struct range range)
{
    cache_forget(&commons->blocks, volume, range);
    cache_forget(&commons->hints, volume, range);
}

struct page *commons_take_guest(struct commons *commons, uint32_t volume, struct whereabouts place)
{
    struct cache_entry *guest = cache_find(&commons->blocks, volume | GUEST_KEY, place.block);
    struct page *page;

    if (!guest || guest->version != place.version)
        return NULL;
    page = page_hold(guest->page);
    cache_remove(&commons->blocks, guest);
    return page;
}

static struct forward_message describe(const struct commons *commons,
                                       const struct cache_entry *block)
{
    return (struct forward_message){
        .volume_id = commons_volume_id(commons, block),
        .offset = block->block * BLOCK_BYTES,
        .version = block->version,
        .forward_count = block->chances + 1U,
        .age_ms = cache_age_ms(&commons->blocks, block),
        .data = payload_in_page(block->page, 0, BLOCK_BYTES),
    };
}

static void send_block(struct commons *commons, const struct cache_entry *block,
                       struct neighbour *target)
{
    struct forward_message message = describe(commons, block);

    message.oldest_age_ms = commons_oldest_age_ms(commons);
    link_send(target->dialer.link, MESSAGE_FROM(forward, message));
    commons->counters->forwarded_blocks++;
}

void commons_forward(struct commons *commons, struct cache_entry *block, struct neighbour *target)
{
    const struct stream *stream =
        block->version ? NULL : commons->volumes.all[block->volume].stream;
    struct range range = {block->block * BLOCK_BYTES, (block->block + 1) * BLOCK_BYTES};

    if (stream && stream_has_unlogged(stream, range))
        return;
    if (block->version == 0)
        block->version = ++commons->last_version;
    commons_set_hint(commons, block->volume,
                     (struct whereabouts){block->block, block->version, target->tag});
    send_block(commons, block, target);
}

void commons_evict(struct commons *commons, struct cache_entry *block, struct neighbour *target)
{
    /* The directory knows nothing of what this client has written, and nobody else has it. */
    if (version_is_public(block->version))
        evictions_add(&commons->evictions, block, target);
    else if (target)
        commons_forward(commons, block, target);
}

static void send_singlet(struct evictions *evictions, const struct cache_entry *block,
                         struct neighbour *target)
{
    send_block(container_of(evictions, struct commons, evictions), block, target);
}

void commons_report_loss(struct commons *commons, struct cache_entry *block)
{
    moves_add(&commons->moves, block, 0);
}

void commons_report_arrival(struct commons *commons, const struct cache_entry *block)
{
    if (block->holders[0])
        moves_add(&commons->moves, block, (uint16_t)commons->neighbours.self);
}

bool commons_lend(struct commons *commons, struct cache_entry *block)
{
    if (commons_is_guest(block))
        commons_report_loss(commons, block);
    return !commons_is_guest(block);
}

void commons_discard(struct commons *commons, const struct cache_entry *block)
{
    struct forward_message message = describe(commons, block);

    if (version_is_public(block->version))
        commons->counters->forwarded_blocks += session_offer_block(
            commons_session(commons, block->volume), &message, NEIGHBOUR_UNSENT_BYTES_MAX);
}

static void evicting(struct cache *cache, struct cache_entry *entry)
{
    struct commons *commons = container_of(cache, struct commons, blocks);

    if (!commons_is_guest(entry))
        commons->busy_until_ms = io_recent_ms(cache->io) + BUSY_MS;
    remember_source(commons, entry);
    if (!entry->is_scanned)
        commons->policy->evicted(commons, entry);
}

static void tick(struct io_timer *timer)
{
    struct commons *commons = container_of(timer, struct commons, tick);

    if (commons->policy->tick)
        commons->policy->tick(commons);
    commons->ticked(commons->user);
    io_timer_set(commons->blocks.io, timer, io_recent_ms(commons->blocks.io) + POLICY_TICK_MS);
}

static void start_sharing(struct commons *commons)
{
    struct io *io = commons->blocks.io;

    commons->blocks.evicting = evicting;
    commons->is_sharing = true;
    if (commons->policy->start)
        commons->policy->start(commons);
    commons->tick.fire = tick;
    if (commons->policy->tick || commons->policy->idle_age_ms)
        io_timer_set(io, &commons->tick, io_now_ms(io) + POLICY_TICK_MS);
}

void commons_follow_conf(struct commons *commons, struct link_pool *links,
                         const struct policy *policy)
{
    const struct conf *conf = commons->conf;

    commons->policy = policy;
    commons->moves.delay_ms = policy->move_delay_ms;
    commons->moves.wants_sole = policy->wants_sole;
    commons->cluster_bytes = 0;
    for (size_t i = 1; i <= conf->client_count; i++)
        commons->cluster_bytes += conf_client(conf, i)->cache_bytes;
    if (!(commons->policy->read_flags & READ_SHARED))
        return;
    if (!commons->is_sharing)
        start_sharing(commons);
    neighbours_grow(&commons->neighbours, links);
}

void commons_start(struct commons *commons, struct link_pool *links, const struct conf_node *self)
{
    const struct conf *conf = commons->conf;
    size_t capacity = commons_block_capacity(self->cache_bytes);
    struct io *io = links->io;

    commons->volumes.all = io_allocate(io, conf->volume_capacity * sizeof *commons->volumes.all);
    /* The cache, and the blocks that are on their way to each server's. */
    page_pool_reserve(commons->pages,
                      self->cache_bytes / BLOCK_BYTES +
                          conf_authority_capacity(conf) * NEIGHBOUR_UNSENT_PAGES_MAX);
    cache_init(&commons->blocks, io, capacity);
    cache_init(&commons->hints, io, HINTS_MIN + HINTS_PER_BLOCK * capacity);
    evictions_init(&commons->evictions, io, &commons->volumes, conf->volume_capacity,
                   commons->pages);
    commons->evictions.forward = send_singlet;
    commons->moves = (struct moves){.io = io, .volumes = &commons->volumes};
    commons->last_version = first_version(io, true);
    neighbours_init(&commons->neighbours, io, commons->self, conf, self->id, commons->pages);
}

struct cache_entry *commons_find_victim(struct commons *commons, uint32_t volume)
{
    struct cache *blocks = &commons->blocks;
    bool is_busy = io_recent_ms(blocks->io) < commons->busy_until_ms;
    struct cache_entry *victim = cache_victim(blocks, volume);

    if (blocks->choose)
        return victim;
    if (victim && !commons_is_guest(victim))
        victim = NULL;
    for (enum cache_tier tier = TIER_PROBATION; !is_busy && tier < TIER_COUNT; tier++) {
        struct cache_entry *own = cache_oldest(blocks, tier);

        if (own && (tier != TIER_PROTECTED || cache_age_ms(blocks, own) > PROTECTED_MS) &&
            (!victim || cache_age_ms(blocks, own) > cache_age_ms(blocks, victim)))
            victim = own;
    }
    return victim;
}

uint32_t commons_oldest_age_ms(struct commons *commons)
{
    const struct cache_entry *victim = commons_find_victim(commons, CACHE_NO_VOLUME);

    if (!cache_is_full(&commons->blocks))
        return UINT32_MAX;
    return victim ? cache_age_ms(&commons->blocks, victim) : 0;
}
