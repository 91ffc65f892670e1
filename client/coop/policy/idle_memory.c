/*
 * Caching in idle memory (Xu and Fleisch, YFS). The directory says, in batches, which evicted
 * blocks are singlets. A singlet is forwarded only to a peer that has reported idle RAM, but any
 * number of times. The blocks that were forwarded most often are dropped first. A busy server
 * redirects readers to the holders in turn, and a holder tells its reader which nearby blocks it
 * has.
 */
#include "client/coop/coop_cache.h"

/* RAM is idle if it is free, or if its block has not been used for this long. */
enum {
    IDLE_MS = 30000
};

static void evicted(struct coop_cache *coop, struct cache_entry *block)
{
    coop_cache_evict(coop, block, peer_cache_client_any(&coop->peer_client, IDLE_MS));
}

/* The sender's report of idle RAM may be out of date, so the receiver checks again. */
static bool admits(uint32_t age_ms, uint32_t victim_age_ms)
{
    (void)age_ms;
    return victim_age_ms >= IDLE_MS;
}

/* The server does not see a read that goes straight to a holder. */
static bool keeps(struct coop_cache *coop, struct cache_entry *block)
{
    coop_cache_report_arrival(coop, block);
    block->holders[0] = 0;
    return true;
}

const struct policy policy_idle_memory = {
    .read_flags = READ_SHARED | READ_IN_TURN,
    .follows_hints = true,
    .asks_for_hints = true,
    .ranks_forwarded = true,
    .idle_age_ms = IDLE_MS,
    .update_delay_ms = 100,
    .evicted = evicted,
    .displaced = coop_cache_report_loss,
    .admits = admits,
    .lends = coop_cache_lend,
    .keeps = keeps,
};
