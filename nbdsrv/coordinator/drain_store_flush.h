/*
 * Runs the last step of a drain for one volume. Each round flushes what the server's own NBD
 * clients have written, and then checks that the volume's path still leads to the flushed store.
 * Drains share the rounds, so a drain that gives up on an unhealthy store leaves no op behind.
 */
#pragma once

#include "nbdsrv/store/store.h"

enum drain_flush_phase {
    DRAIN_FLUSH_IDLE,
    DRAIN_FLUSH_FLUSHING,
    DRAIN_FLUSH_INSPECTING,
};

/* To initialize it, zero it and set the user's fields. */
struct drain_flush {
    /* Set by the user. The callbacks wrap those of store_verifier.h. They are NULL for a store that
     * has no path to check. */
    struct store *store;
    uint64_t (*inspect)(void *user);
    bool (*has_inspected)(void *user, uint64_t number);
    void *user;
    enum drain_flush_phase phase;
    uint64_t begun, ended; /* counts of rounds */
    uint64_t inspection;
    int result; /* of the last round that ended */
    struct op flush;
    struct io_task *watcher;
};

/* The number of the first round that begins after this call. */
static inline uint64_t drain_flush_next_round(const struct drain_flush *drain_flush)
{
    return drain_flush->begun + 1;
}

/* Returns 1 until `round` has ended, and then 0 or a negative errno. Call it again whenever
 * `watcher` runs. `watcher` must be the stream table's. */
int drain_flush_poll(struct drain_flush *drain_flush, uint64_t round, struct io_task *watcher);
