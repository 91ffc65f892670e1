/* Sends block location updates to the server's directory, in batches. They get no reply. */
#pragma once

#include "base/cache.h"
#include "client/coop/coop_volume.h"
#include "cluster/messages/block_location.h"

struct pending_update {
    struct session *session;
    struct directory_update block;
};

/* Ready when the user's fields are set and the rest is zeroed. */
struct directory_updates {
    /* Set by the user. */
    struct io *io;
    const struct coop_volumes *volumes;
    uint64_t delay_ms; /* how long a batch may wait to fill */
    bool wants_sole;

    struct io_timer delay;
    size_t count;
    struct pending_update batch[DIRECTORY_UPDATES_MAX];
};

/* `holder` is the client that has the block now: this one, or another in its place. 0 means that
 * this client has dropped the block. */
void directory_updates_add(struct directory_updates *updates, const struct cache_entry *block,
                           uint16_t holder);
