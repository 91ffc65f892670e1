/* Tells the directory of evicted blocks, in batches, and holds each one that may be forwarded until
 * the answer says whether it is a singlet. */
#pragma once

#include "base/cache.h"
#include "client/coop/coop_volume.h"
#include "client/coop/peer_cache_client.h"

struct evictions {
    /* The user's: the directory has said that the block is a singlet, and the target has room. */
    void (*forward)(struct evictions *evictions, const struct cache_entry *block,
                    struct cache_peer *target);

    struct io *io;
    const struct coop_volumes *volumes;
    struct io_task send;
    struct pool pool;
    struct eviction_queue *queues; /* by key */
};

/* It reserves its pages. */
void evictions_init(struct evictions *evictions, struct io *io, const struct coop_volumes *volumes,
                    size_t volume_capacity, struct page_pool *pages);

/* For a block with a public version. Without a target, the directory is only told. If too many are
 * waiting, the block is just gone. */
void evictions_add(struct evictions *evictions, struct cache_entry *block,
                   struct cache_peer *target);

enum handler_result evictions_take_answer(struct evictions *evictions, uint32_t volume,
                                          const struct singlets_message *answer);

/* The volume's answers will never come. */
void evictions_abandon(struct evictions *evictions, uint32_t volume);
