/* Helpers for the scenarios with disk caches. The clients are A and B, and the first server is S.
 */
#pragma once

#include "tests/sim/machine/disk.h"
#include "tests/sim/scenarios/scenario.h"

enum {
    S = 2,
    T,
    SET_BLOCKS = 620, /* the working set: 20 segments, and ten times the RAM cache */
    REGION_BLOCKS = 16,
};

/* The RAM caches are small, and the disk caches take twice the working set. */
struct world_options caching_options(void);

/* Creates the world, but starts no daemon. */
void caching_begin(uint64_t seed, const struct world_options *options);

/* Starts the daemons, writes the working set through the server, and reads it through A. */
void caching_warm_up(void);

/* Reads the blocks through the node. Returns how many came from the backing store. */
uint64_t store_blocks_for(size_t node, uint64_t first, uint64_t count);

/* Stops the node with SIGTERM, and waits for it to exit with 0. */
void stop_cleanly(size_t node);

/* Whether a warning of `deferctl status` has this text. */
bool status_warns_of(const char *text);
