/* Tells the directory where blocks have gone, in batches, and waits for no answer. */
#pragma once

#include "base/cache.h"
#include "client/coop/coop_volume.h"
#include "cluster/messages/block_location.h"

struct pending_update {
    struct session *session;
    struct directory_update block;
};

/* Ready when it has the user's fields, and the rest is zeroed. */
struct directory_updates {
    /* The user's. */
    struct io *io;
    const struct coop_volumes *volumes;
    uint64_t delay_ms; /* for which a batch may wait to fill */
    bool wants_sole;

    struct io_timer delay;
    size_t count;
    struct pending_update batch[DIRECTORY_UPDATES_MAX];
};

/* `holder` has the block now: this client, another in its place, or with 0 neither. */
void directory_updates_add(struct directory_updates *updates, const struct cache_entry *block,
                           uint16_t holder);
