#include "client/commons.h"

enum {
    HINTS_PER_BLOCK = 4,
    HINTS_MIN = 16384,
    BUSY_MS = 1000,
};

size_t commons_block_capacity(uint64_t cache_bytes)
{
    /* The RAM promise has 2% for a block's own entry, and this leaves the rest out of `cache`. */
    return cache_bytes /
           (BLOCK_BYTES + (HINTS_PER_BLOCK + 1) * CACHE_ENTRY_BYTES - BLOCK_BYTES / 100);
}

size_t commons_spare_pages(const struct conf *conf)
{
    return EVICTIONS_MAX + 2 * conf->node_capacity * (NEIGHBOUR_UNSENT_BYTES_MAX / BLOCK_BYTES + 1);
}

void commons_set_hint(struct commons *commons, uint32_t key, struct whereabouts place)
{
    struct cache_entry *hint = cache_enter(&commons->hints, key, place.block, TIER_PROBATION);

    hint->version = place.version;
    hint->holders[0] = place.holder;
}

bool commons_find_hint(struct commons *commons, uint32_t volume, uint64_t block,
                       struct whereabouts *place)
{
    const struct cache_entry *hint = cache_find(&commons->hints, volume, block);

    /* Only its writer knows where a private block went. */
    if (!hint || !((commons->policy->read_flags & READ_HINTS) || (hint->version & VERSION_PRIVATE)))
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
    if (place.holder != commons->neighbours.self) {
        commons_set_hint(commons, guest->volume, place);
        if (commons->policy->moved)
            commons->policy->moved(commons, guest);
    }
    cache_remove(&commons->blocks, guest);
    return page;
}

static struct message describe(const struct commons *commons, const struct cache_entry *block)
{
    return (struct message){
        .type = MESSAGE_FORWARD,
        .code = block->chances + 1U,
        .subject = commons_volume_id(commons, block),
        .id = cache_age_ms(&commons->blocks, block),
        .offset = block->block * BLOCK_BYTES,
        .length = BLOCK_BYTES,
        .value = block->version,
    };
}

void commons_send(struct commons *commons, const struct cache_entry *block,
                  struct neighbour *target)
{
    struct message message = describe(commons, block);

    message.epoch = guests_oldest_age_ms(commons);
    link_send_page(target->dialer.link, &message, block->page);
    commons->counters->forwarded_blocks++;
}

void commons_forward(struct commons *commons, struct cache_entry *block, struct neighbour *target)
{
    const struct stream *stream = block->version ? NULL : commons->volumes[block->volume].stream;
    struct range range = {block->block * BLOCK_BYTES, (block->block + 1) * BLOCK_BYTES};

    if (stream && stream_has_unlogged(stream, range))
        return;
    if (block->version == 0)
        block->version = ++commons->last_version;
    commons_set_hint(commons, block->volume,
                     (struct whereabouts){block->block, block->version, target->tag});
    commons_send(commons, block, target);
}

void commons_discard(struct commons *commons, const struct cache_entry *block)
{
    struct message message = describe(commons, block);

    if (block->version && !(block->version & VERSION_PRIVATE))
        commons->counters->forwarded_blocks +=
            session_offer_page(commons->session, &message, block->page, NEIGHBOUR_UNSENT_BYTES_MAX);
}

static void evicting(struct cache *cache, struct cache_entry *entry)
{
    struct commons *commons = container_of(cache, struct commons, blocks);

    if (entry->tier != TIER_GUEST)
        commons->busy_until_ms = io_recent_ms(cache->io) + BUSY_MS;
    if (entry->holders[0] && !entry->is_master)
        commons_set_hint(commons, entry->volume,
                         (struct whereabouts){entry->block, entry->version, entry->holders[0]});
    if (!entry->is_scanned)
        commons->policy->evicted(commons, entry);
}

void commons_grow(struct commons *commons, struct link_pool *links)
{
    static const struct policy *const policies[] = {
        [COOPERATION_NONE] = &policy_none,
        [COOPERATION_N_CHANCE] = &policy_n_chance,
        [COOPERATION_HINTS] = &policy_hints,
    };
    const struct conf *conf = commons->conf;

    commons->policy = conf->client_count > 1 ? policies[conf->cooperation] : &policy_none;
    commons->cluster_bytes = 0;
    for (size_t i = 1; i <= conf->client_count; i++)
        commons->cluster_bytes += conf->nodes[i].cache_bytes;
    if (!(commons->policy->read_flags & READ_SHARED))
        return;
    commons->blocks.evicting = evicting;
    if (!commons->guest_links)
        commons->guest_links =
            io_allocate(links->io, conf->node_capacity * sizeof *commons->guest_links);
    neighbours_grow(&commons->neighbours, links);
}

void commons_start(struct commons *commons, struct link_pool *links, const struct conf_node *self)
{
    const struct conf *conf = commons->conf;
    size_t capacity = commons_block_capacity(self->cache_bytes);
    struct io *io = links->io;

    commons->volumes = io_allocate(io, conf->volume_capacity * sizeof *commons->volumes);
    cache_init(&commons->blocks, io, capacity);
    cache_init(&commons->hints, io, HINTS_MIN + HINTS_PER_BLOCK * capacity);
    commons->evictions = evictions_create(commons);
    commons->last_version = first_version(io, true);
    neighbours_init(&commons->neighbours, commons->session, conf, conf_node_index(conf, self));
    commons_grow(commons, links);
}
