/* Tells the directory where blocks have gone, in batches, and waits for no answer. */
#pragma once

#include "base/cache.h"
#include "client/coop/coop_volume.h"
#include "cluster/messages/block_location.h"

struct move {
    struct session *session;
    struct block_move block;
};

/* Ready when it has the user's fields, and the rest is zeroed. */
struct moves {
    /* The user's. */
    struct io *io;
    const struct commons_volumes *volumes;
    uint64_t delay_ms; /* for which a batch may wait to fill */
    bool wants_sole;

    struct io_timer delay;
    size_t count;
    struct move batch[BLOCK_MOVES_MAX];
};

/* `holder` has the block now: this client, another in its place, or with 0 neither. */
void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder);
