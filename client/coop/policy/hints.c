/*
 * Hint-based caching (Sarkar and Hartman). An eviction asks nobody. Only a block's master copy is
 * forwarded, to the peer that is thought to have the oldest block, and readers follow hints to it.
 * A master that is displaced while somebody has an older block was a mistake, and goes to the
 * server's RAM.
 *
 * Unlike the paper's, this directory hears of moves, late and in large batches. Without that, a
 * block that many hosts pass round is soon lost to all of them.
 */
#include "client/coop/coop_cache.h"

/* The peer with the oldest block, if that is older than this one. */
static struct neighbour *find_older(struct commons *commons, const struct cache_entry *block)
{
    return neighbours_with_older(&commons->neighbours, cache_age_ms(&commons->blocks, block));
}

static void evicted(struct commons *commons, struct cache_entry *block)
{
    struct neighbour *target = block->is_master ? find_older(commons, block) : NULL;

    if (target)
        commons_forward(commons, block, target);
    moves_add(&commons->moves, block, target ? target->tag : 0);
}

static void displaced(struct commons *commons, struct cache_entry *block)
{
    if (block->is_master && find_older(commons, block))
        commons_discard(commons, block);
    commons_report_loss(commons, block);
}

static bool keeps(struct commons *commons, struct cache_entry *block)
{
    commons_report_arrival(commons, block);
    return true;
}

static bool admits(uint32_t age_ms, uint32_t victim_age_ms)
{
    return age_ms <= victim_age_ms;
}

const struct policy policy_hints = {
    .read_flags = READ_SHARED | READ_HINTS | READ_RETURNS,
    .follows_hints = true,
    .move_delay_ms = 2000,
    .lends = commons_lend,
    .keeps = keeps,
    .evicted = evicted,
    .displaced = displaced,
    .admits = admits,
};
