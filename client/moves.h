/* Tells the directory where blocks have gone, in batches, and waits for no answer. */
#pragma once

#include "base/cache.h"
#include "cluster/messages/whereabouts.h"

struct commons;

struct move {
    struct session *session;
    struct block_move block;
};

struct moves {
    struct commons *commons;
    struct io_timer delay;
    size_t count;
    struct move batch[BLOCK_MOVES_MAX];
};

void moves_init(struct moves *moves, struct commons *commons);

/* `holder` has the block now: this client, another in its place, or with 0 neither. */
void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder);
