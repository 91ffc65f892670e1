/* Tells the directory where blocks have gone, in batches, and waits for no answer. */
#pragma once

#include "base/cache.h"
#include "cluster/messages/whereabouts.h"

struct commons;

enum {
    MOVE_BYTES = 8 + WHEREABOUTS_BYTES,
    MOVES_MAX = MESSAGE_BODY_BYTES_MAX / MOVE_BYTES,
};

struct move {
    struct session *session;
    uint64_t volume_id;
    struct whereabouts place;
};

struct moves {
    struct commons *commons;
    struct io_timer delay;
    size_t count;
    struct move batch[MOVES_MAX];
};

void moves_init(struct moves *moves, struct commons *commons);

/* `holder` has the block now: this client, another in its place, or with 0 neither. */
void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder);
