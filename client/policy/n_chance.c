/*
 * N-chance forwarding (Dahlin and others). The directory hears of every eviction, and sends each
 * miss to a holder. A duplicate is dropped. A singlet goes to a random peer, at most `chances`
 * times in a row: a reader's copy starts counting again.
 */
#include "client/commons.h"

static void report(struct commons *commons, struct cache_entry *block)
{
    evictions_add(commons->evictions, block, NULL);
}

static void evicted(struct commons *commons, struct cache_entry *block)
{
    bool has_a_chance = block->chances < commons->conf->chances;

    evictions_add(commons->evictions, block,
                  has_a_chance ? neighbours_any(&commons->neighbours) : NULL);
}

static bool admits(uint32_t age_ms, uint32_t victim_age_ms)
{
    (void)age_ms;
    (void)victim_age_ms;
    return true;
}

const struct policy policy_n_chance = {READ_SHARED, evicted, report, report, admits};
