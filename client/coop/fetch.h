/*
 * Fetches whole blocks that this client lacks. It asks, in order:
 *
 *     1. its disk cache,
 *     2. the holders that its hints name,
 *     3. the server, which may name holders instead of sending the data,
 *     4. those holders, for what is in their RAM or their disk caches,
 *     5. the server again. It may name disk caches if it has not yet, and must then send the data.
 *
 * A holder that has passed a block on names the next holder. The fetch follows a few such hops.
 */
#pragma once

#include "client/coop/coop_cache.h"

struct fetch_lookup {
    struct lookup lookup;
    struct fetch *fetch;
    unsigned hop_count;
};

struct fetch {
    /* Set by the caller. `done` runs once, possibly inside fetch_start(). A result of -ENOTCONN
     * means that the caller should try again later. */
    void (*done)(struct fetch *fetch, int result);
    struct coop_cache *coop;
    uint32_t volume;
    struct op *op;    /* whole blocks, up to the volume's end; it gets the pages */
    uint64_t missing; /* a bit for each page that is still to come */

    /* Results, for each block that has arrived. */
    struct block_location locations[OP_PAGES_MAX];
    uint64_t masters;
    uint64_t from_disks; /* from this client's disk cache, or another's */

    uint64_t looked_up, redirected; /* a bit for each page */
    unsigned server_count;
    uint64_t grant_count;                  /* the volume's, at the start */
    struct disk_redirect_message on_disks; /* its `map_id` is 0 until one has arrived */
    uint64_t asked_us;
    struct cache_read disk_read;
    struct call call;
    struct fetch_lookup lookups[OP_PAGES_MAX];
};

void fetch_start(struct fetch *fetch);

/* `done` will not run. */
void fetch_cancel(struct fetch *fetch);
