/*
 * N-chance forwarding (Dahlin and others). Clients report every eviction to the directory, which
 * redirects misses to a holder. An evicted duplicate is dropped. An evicted singlet goes to a
 * random peer, at most `chances` times in a row. The count restarts in a reader's copy.
 */
#include "client/coop/coop_cache.h"

static void report(struct coop_cache *coop, struct cache_entry *block)
{
    coop_cache_evict(coop, block, NULL);
}

static void evicted(struct coop_cache *coop, struct cache_entry *block)
{
    bool may_forward = block->chances < coop->conf->chances;

    coop_cache_evict(coop, block,
                     may_forward ? peer_cache_client_any(&coop->peer_client, 0) : NULL);
}

static bool lends(struct coop_cache *coop, struct cache_entry *block)
{
    if (coop_cache_is_forwarded(block))
        report(coop, block);
    return !coop_cache_is_forwarded(block);
}

const struct policy policy_n_chance = {
    .read_flags = READ_SHARED,
    .evicted = evicted,
    .displaced = report,
    .lends = lends,
};
