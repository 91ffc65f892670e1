/*
 * N-chance forwarding (Dahlin and others). The directory hears of every eviction, and sends each
 * miss to a holder. A duplicate is dropped. A singlet goes to a random peer, at most `chances`
 * times in a row: a reader's copy starts counting again.
 */
#include "client/coop/coop_cache.h"

static void report(struct commons *commons, struct cache_entry *block)
{
    commons_evict(commons, block, NULL);
}

static void evicted(struct commons *commons, struct cache_entry *block)
{
    bool has_a_chance = block->chances < commons->conf->chances;

    commons_evict(commons, block, has_a_chance ? neighbours_any(&commons->neighbours, 0) : NULL);
}

static bool lends(struct commons *commons, struct cache_entry *block)
{
    if (commons_is_guest(block))
        report(commons, block);
    return !commons_is_guest(block);
}

const struct policy policy_n_chance = {
    .read_flags = READ_SHARED,
    .evicted = evicted,
    .displaced = report,
    .lends = lends,
};
