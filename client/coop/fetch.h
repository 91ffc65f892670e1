/*
 * Fetches whole blocks that this client lacks. It asks, in order:
 *
 *     1. the holders that its hints name,
 *     2. the server, which may name holders instead of sending the data,
 *     3. those holders,
 *     4. the server again, which must then send the data.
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

    uint64_t looked_up, redirected; /* a bit for each page */
    unsigned server_count;
    uint64_t grant_count; /* the volume's, at the start */
    struct call call;
    struct fetch_lookup lookups[OP_PAGES_MAX];
};

void fetch_start(struct fetch *fetch);

/* `done` will not run. */
void fetch_cancel(struct fetch *fetch);
