/* A cooperation policy decides what becomes of evicted blocks. client/commons.h does the rest. */
#pragma once

#include "base/cache.h"
#include "conf/conf.h"

struct commons;

struct policy {
    /* `enum read_flags` for each read at the server. Without READ_SHARED, the client keeps to
     * itself. With READ_HINTS, it follows hints before it asks the server. */
    unsigned read_flags;

    /* This host's own work needs the block's RAM. */
    void (*evicted)(struct commons *commons, struct cache_entry *block);

    /* The block has lost its place to a forwarded one, or found none. It must not be forwarded to a
     * client in turn, or one eviction could ripple through the cluster. */
    void (*displaced)(struct commons *commons, struct cache_entry *block);

    /* A guest block has gone to the reader that asked for it. Optional. */
    void (*moved)(struct commons *commons, struct cache_entry *block);

    /* Whether a forwarded block may take the place of one of this age. */
    bool (*admits)(uint32_t age_ms, uint32_t victim_age_ms);
};

extern const struct policy policy_none, policy_n_chance, policy_hints;
