/*
 * A cooperation policy decides where blocks stay. client/coop/coop_cache.h does the rest. No
 * decision here can make a read wrong: a policy handles no versions and no leases.
 */
#pragma once

#include "base/cache.h"
#include "cluster/messages/message.h"
#include "conf/conf.h"

enum {
    POLICY_TICK_MS = 500
};

struct coop_cache;

struct policy {
    /* `enum read_flags` for each read at the server. Without READ_SHARED, the client keeps to
     * itself, and needs nothing below. */
    unsigned read_flags;
    bool follows_hints;   /* before it asks the server */
    bool asks_for_hints;  /* of a holder that the server has named */
    bool ranks_forwarded; /* those that were forwarded most often go first */
    uint32_t idle_age_ms; /* peers are told when the oldest block passes this age; 0 for never */
    bool wants_sole;      /* in MESSAGE_MOVED */
    uint64_t update_delay_ms; /* for which that may wait to fill its batch */

    /* This host's own work needs the block's RAM. */
    void (*evicted)(struct coop_cache *coop, struct cache_entry *block);

    /* The block has lost its place to a forwarded one, or found none. It must not be forwarded to a
     * client in turn, or one eviction could ripple through the cluster. */
    void (*displaced)(struct coop_cache *coop, struct cache_entry *block);

    /* Another client reads the block. Returns whether it stays. */
    bool (*lends)(struct coop_cache *coop, struct cache_entry *block);

    /* The rest is optional. */

    /* Whether a forwarded block may take the place of one of this age. By default, it may. */
    bool (*admits)(uint32_t age_ms, uint32_t victim_age_ms);

    /* A reader here has got the block, which need not be in the cache yet. `holders[0]` is the
     * client that it came from, if any. Returns whether it stays. By default, it does. */
    bool (*keeps)(struct coop_cache *coop, struct cache_entry *block);

    /* May set `commons->policy_state`, and partition the cache. */
    void (*start)(struct coop_cache *coop);
    void (*tick)(struct coop_cache *coop);

    /* SOLE or USERS. */
    void (*hear)(struct coop_cache *coop, uint32_t volume, const struct message *message);
};

extern const struct policy policy_none, policy_n_chance, policy_hints, policy_idle_memory,
    policy_open_volume, policy_single_copy;
