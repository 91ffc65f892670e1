/* Tells the directory where blocks have gone, in batches, and waits for no answer. */
#pragma once

#include "base/cache.h"
#include "cluster/whereabouts.h"

struct commons;

struct moves {
    struct commons *commons;
    struct io_timer delay;
    size_t length;
    uint8_t body[MESSAGE_BODY_BYTES_MAX];
};

void moves_init(struct moves *moves, struct commons *commons);

/* `holder` has the block now: this client, another in its place, or with 0 neither. */
void moves_add(struct moves *moves, const struct cache_entry *block, uint16_t holder);
