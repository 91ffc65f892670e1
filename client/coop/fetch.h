/*
 * Gets whole blocks that this client lacks, from wherever they are:
 *
 *     1. from the holders that its hints name,
 *     2. from the server, which may name holders instead,
 *     3. from those,
 *     4. and from the server again, which now has to send them.
 *
 * A holder that has passed a block on says where to, and is followed a few times.
 */
#pragma once

#include "client/coop/coop_cache.h"

struct fetch_lookup {
    struct lookup lookup;
    struct fetch *fetch;
    unsigned hop_count;
};

struct fetch {
    /* The caller's. `done` runs once, perhaps inside fetch_start(). -ENOTCONN: try again later. */
    void (*done)(struct fetch *fetch, int result);
    struct coop_cache *coop;
    uint32_t volume;
    struct op *op;    /* whole blocks, up to the volume's end; it gets the pages */
    uint64_t missing; /* a bit for each page that is still to come */

    /* For each block that has come. */
    struct block_location locations[OP_PAGES_MAX];
    uint64_t masters;

    uint64_t looked_up, redirected; /* bits */
    unsigned server_count;
    uint64_t grant_count; /* the volume's, at the start */
    struct call call;
    struct fetch_lookup lookups[OP_PAGES_MAX];
};

void fetch_start(struct fetch *fetch);

/* `done` will not run. */
void fetch_cancel(struct fetch *fetch);
