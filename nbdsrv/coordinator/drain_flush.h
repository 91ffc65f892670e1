/*
 * The last step of a drain, for one volume: it flushes what the server's own NBD clients have
 * written, and then checks that the volume's path still leads to the store that has all of it.
 * Drains share these steps, so one that has given up on a sick store leaves nothing behind.
 */
#pragma once

#include "nbdsrv/store/store.h"

enum drain_flush_phase {
    DRAIN_FLUSH_IDLE,
    DRAIN_FLUSH_FLUSHING,
    DRAIN_FLUSH_INSPECTING,
};

/* Ready when it has the user's fields, and the rest is zeroed. */
struct drain_flush {
    /* The user's. The calls are those of store_verifier.h, and are NULL for a store that has no
     * path to check. */
    struct store *store;
    uint64_t (*inspect)(void *user);
    bool (*has_inspected)(void *user, uint64_t number);
    void *user;
    enum drain_flush_phase phase;
    uint64_t begun, ended; /* rounds */
    uint64_t inspection;
    int result; /* of the round that has ended last */
    struct op flush;
    struct io_task *watcher;
};

/* The number of the first round that begins after this call. */
static inline uint64_t drain_flush_next_round(const struct drain_flush *drain_flush)
{
    return drain_flush->begun + 1;
}

/* Returns 1 until that round has ended, and then 0 or a negative errno. Call it again whenever
 * `watcher`, which is the registry's, has run. */
int drain_flush_poll(struct drain_flush *drain_flush, uint64_t round, struct io_task *watcher);
