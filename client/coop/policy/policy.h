/*
 * Defines the interface of a cooperation policy, which decides where blocks are cached.
 * client/coop/coop_cache.h provides the mechanism. A policy cannot make a read return wrong data,
 * because it manages neither versions nor leases.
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
    /* The `enum read_flags` for each read from the server. Without READ_SHARED, the client does not
     * share its cache, and the fields below are unused. */
    unsigned read_flags;
    bool follows_hints;   /* before it asks the server */
    bool asks_for_hints;  /* from a holder that the server has named */
    bool ranks_forwarded; /* evict the most often forwarded blocks first */
    uint32_t idle_age_ms; /* peers are told when the oldest block passes this age; 0 for never */
    bool wants_sole;      /* in MESSAGE_MOVED */
    uint64_t update_delay_ms; /* how long a MESSAGE_MOVED may wait to fill its batch */

    /* The block is being evicted, because this host needs its RAM. */
    void (*evicted)(struct coop_cache *coop, struct cache_entry *block);

    /* A forwarded block has displaced this block, or this is a forwarded block that found no room.
     * It must not be forwarded to another client, or one eviction could cascade through the
     * cluster. */
    void (*displaced)(struct coop_cache *coop, struct cache_entry *block);

    /* Another client is reading the block. Returns whether the block stays in this cache. */
    bool (*lends)(struct coop_cache *coop, struct cache_entry *block);

    /* The rest is optional. */

    /* Whether a forwarded block of `age_ms` may displace a block of `victim_age_ms`. By default, it
     * may. */
    bool (*admits)(uint32_t age_ms, uint32_t victim_age_ms);

    /* A local reader has got the block, which may not be in the cache yet. `holders[0]` is the
     * client that it came from, if any. Returns whether to cache the block. The default is to cache
     * it. */
    bool (*keeps)(struct coop_cache *coop, struct cache_entry *block);

    /* May set `coop->policy_state`, and may partition the cache. */
    void (*start)(struct coop_cache *coop);
    void (*tick)(struct coop_cache *coop);

    /* Handles SOLE or USERS. */
    void (*hear)(struct coop_cache *coop, uint32_t volume, const struct message *message);
};

extern const struct policy policy_none, policy_n_chance, policy_hints, policy_idle_memory,
    policy_open_volume, policy_single_copy;
