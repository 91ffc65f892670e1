/*
 * One copy of each block (Cortes, Girona and Labarta, PAFS). A reader does not cache a block that
 * another client has. A remote hit counts as a use at the holder.
 *
 * PG-LRU: a new block replaces a local block if that is in the *queue tip*, the oldest 5% of the
 * cluster's blocks. Otherwise the new block goes to the host with the oldest block. No host has the
 * whole queue, so the tip is estimated by age: within 5% of the oldest age that any peer has
 * reported.
 *
 * Each host divides its RAM between volumes, in proportion to the blocks that each used there in
 * the last interval. A volume grows into a larger share only as it needs to, and no volume loses
 * more than 10% in an interval.
 */
#include "client/coop/coop_cache.h"

enum {
    TIP_PERCENT = 5,
    LOSS_PERCENT_MAX = 10,
    INTERVAL_MS = 10000,
};

/* In blocks. */
struct partition {
    size_t share; /* 0 if the volume had no use in the last interval */
    size_t floor;
};

struct partitions {
    uint64_t tick_count;
    struct partition all[];
};

/* Partitions. */

enum victim_class {
    VICTIM_OVER_SHARE, /* and above its floor */
    VICTIM_OVER_FLOOR,
    VICTIM_ANY,
};

static struct cache_entry *oldest_of(const struct coop_cache *coop, enum victim_class victim_class)
{
    const struct partitions *partitions = coop->policy_state;
    const struct cache *blocks = &coop->blocks;
    struct cache_entry *oldest = NULL;

    for (size_t i = 0; i < coop->volumes.count; i++) {
        struct cache_entry *entry = cache_oldest(blocks, i);
        size_t count = blocks->queues[i].count;
        bool is_new = partitions->all[i].share == 0 && blocks->queues[i].used_count > 0;

        if (!entry || (victim_class != VICTIM_ANY && count <= partitions->all[i].floor) ||
            (victim_class == VICTIM_OVER_SHARE && (is_new || count <= partitions->all[i].share)))
            continue;
        if (!oldest || cache_age_ms(blocks, entry) > cache_age_ms(blocks, oldest))
            oldest = entry;
    }
    return oldest;
}

static struct cache_entry *choose_victim(struct cache *blocks, uint32_t volume)
{
    const struct coop_cache *coop = container_of(blocks, struct coop_cache, blocks);
    const struct partitions *partitions = coop->policy_state;
    size_t index = volume & ~FORWARDED_KEY;
    size_t share = volume == CACHE_NO_VOLUME ? 0 : partitions->all[index].share;
    struct cache_entry *victim = NULL;

    if (share == 0 || blocks->queues[index].count < share)
        victim = oldest_of(coop, VICTIM_OVER_SHARE);
    /* A volume that has just come into use need not wait for its first share. */
    if (!victim && share == 0)
        victim = oldest_of(coop, VICTIM_OVER_FLOOR);
    if (!victim && volume != CACHE_NO_VOLUME)
        victim = cache_oldest(blocks, index);
    return victim ? victim : oldest_of(coop, VICTIM_ANY);
}

static void tick(struct coop_cache *coop)
{
    struct partitions *partitions = coop->policy_state;
    struct cache *blocks = &coop->blocks;
    uint64_t used_count = 0;

    if (++partitions->tick_count % (INTERVAL_MS / POLICY_TICK_MS) != 0)
        return;
    for (size_t i = 0; i < coop->volumes.count; i++)
        used_count += blocks->queues[i].used_count;
    for (size_t i = 0; i < coop->volumes.count; i++) {
        const struct cache_queue *queue = &blocks->queues[i];

        partitions->all[i] = (struct partition){
            .share =
                used_count ? (blocks->limit * queue->used_count + used_count - 1) / used_count : 0,
            .floor = queue->count - queue->count * LOSS_PERCENT_MAX / 100,
        };
    }
    cache_reset_use_counts(blocks);
}

static void start(struct coop_cache *coop)
{
    size_t capacity = coop->conf->volume_capacity;

    coop->policy_state = io_allocate(coop->blocks.io, sizeof(struct partitions) +
                                                          capacity * sizeof(struct partition));
    cache_partition(&coop->blocks, capacity, choose_victim);
}

/* PG-LRU. */

/* Sends `block` to the host with the oldest one, unless `victim` is in the tip. */
static bool forward_unless_in_tip(struct coop_cache *coop, struct cache_entry *block,
                                  const struct cache_entry *victim)
{
    uint64_t age_ms = cache_age_ms(&coop->blocks, victim);
    struct cache_peer *target = peer_cache_client_with_older(
        &coop->peer_client, (uint32_t)min_u64(age_ms * 100 / (100 - TIP_PERCENT), UINT32_MAX));

    if (target) {
        coop_cache_forward(coop, block, target);
        directory_updates_add(&coop->updates, block, target->client_id);
    }
    return target != NULL;
}

static bool keeps(struct coop_cache *coop, struct cache_entry *block)
{
    if (!block->is_master)
        return false;
    return block->is_scanned || !cache_is_full(&coop->blocks) ||
           !forward_unless_in_tip(coop, block, cache_victim(&coop->blocks, block->volume));
}

static void displaced(struct coop_cache *coop, struct cache_entry *block)
{
    if (block->is_master)
        coop_cache_report_loss(coop, block);
}

/* A block that is written or read ahead must be cached locally at first, so the victim is forwarded
 * instead. */
static void evicted(struct coop_cache *coop, struct cache_entry *block)
{
    if (block->is_master && !forward_unless_in_tip(coop, block, block))
        displaced(coop, block);
}

static bool admits(uint32_t age_ms, uint32_t victim_age_ms)
{
    return age_ms <= victim_age_ms;
}

static bool lends(struct coop_cache *coop, struct cache_entry *block)
{
    cache_touch(&coop->blocks, block);
    return true;
}

const struct policy policy_single_copy = {
    .read_flags = READ_SHARED | READ_PEERS_FIRST | READ_BORROWED,
    .follows_hints = true,
    .update_delay_ms = 100,
    .evicted = evicted,
    .displaced = displaced,
    .admits = admits,
    .lends = lends,
    .keeps = keeps,
    .start = start,
    .tick = tick,
};
