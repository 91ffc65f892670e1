/*
 * Hint-based caching (Sarkar and Hartman). An eviction needs no query to the server. Only a block's
 * master copy is forwarded, to the peer that is thought to have the oldest block, and readers
 * follow hints to it. If a master copy is displaced while a peer has an older block, the
 * replacement was a mistake, and the copy is offered to the server's cache.
 *
 * Unlike in the paper, clients report moves to the directory, late and in large batches. Otherwise
 * no host could find a block after it had passed between many hosts.
 */
#include "client/coop/coop_cache.h"

/* The peer with the oldest block, if that is older than this one. */
static struct cache_peer *find_older(struct coop_cache *coop, const struct cache_entry *block)
{
    return peer_cache_client_with_older(&coop->peer_client, cache_age_ms(&coop->blocks, block));
}

static void evicted(struct coop_cache *coop, struct cache_entry *block)
{
    struct cache_peer *target = block->is_master ? find_older(coop, block) : NULL;

    if (target)
        coop_cache_forward(coop, block, target);
    directory_updates_add(&coop->updates, block, target ? target->client_id : 0);
}

static void displaced(struct coop_cache *coop, struct cache_entry *block)
{
    if (block->is_master && find_older(coop, block))
        coop_cache_offer_to_server(coop, block);
    coop_cache_report_loss(coop, block);
}

static bool keeps(struct coop_cache *coop, struct cache_entry *block)
{
    coop_cache_report_arrival(coop, block);
    return true;
}

static bool admits(uint32_t age_ms, uint32_t victim_age_ms)
{
    return age_ms <= victim_age_ms;
}

const struct policy policy_hints = {
    .read_flags = READ_SHARED | READ_HINTS | READ_RETURNS,
    .follows_hints = true,
    .update_delay_ms = 2000,
    .lends = coop_cache_lend,
    .keeps = keeps,
    .evicted = evicted,
    .displaced = displaced,
    .admits = admits,
};
