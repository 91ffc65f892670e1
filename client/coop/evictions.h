/*
 * Reports evicted blocks to the server's directory, in batches. A block that may be forwarded is
 * kept until the reply says whether it is a singlet.
 */
#pragma once

#include "base/cache.h"
#include "client/coop/coop_volume.h"
#include "client/coop/peer_cache_client.h"

struct evictions {
    /* Set by the user. Called if the directory says that the block is a singlet, and the target has
     * room. */
    void (*forward)(struct evictions *evictions, const struct cache_entry *block,
                    struct cache_peer *target);

    struct io *io;
    const struct coop_volumes *volumes;
    struct io_task send;
    struct pool pool;
    struct eviction_queue *queues; /* by key */
};

/* Reserves the pages for the blocks that wait for a reply. */
void evictions_init(struct evictions *evictions, struct io *io, const struct coop_volumes *volumes,
                    size_t volume_capacity, struct page_pool *pages);

/* The block must have a public version. Without a target, the eviction is only reported. If the
 * session is down or too many evictions are waiting, the block is dropped without a report. */
void evictions_add(struct evictions *evictions, struct cache_entry *block,
                   struct cache_peer *target);

enum handler_result evictions_take_answer(struct evictions *evictions, uint32_t volume,
                                          const struct singlets_message *answer);

/* Drops the volume's pending evictions, because their replies will never come. */
void evictions_abandon(struct evictions *evictions, uint32_t volume);
