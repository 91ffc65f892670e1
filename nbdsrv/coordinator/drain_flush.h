/*
 * The last step of a drain, for one volume: it flushes what the server's own NBD clients have
 * written, and then checks that the volume's path still leads to the store that has all of it.
 * Drains share these steps, so one that has given up on a sick store leaves nothing behind.
 */
#pragma once

#include "nbdsrv/store/store.h"

enum barrier_phase {
    BARRIER_IDLE,
    BARRIER_FLUSHING,
    BARRIER_INSPECTING,
};

/* Ready when it has the user's fields, and the rest is zeroed. */
struct barrier {
    /* The user's. The calls are those of store_verifier.h, and are NULL for a store that has no
     * path to check. */
    struct store *store;
    uint64_t (*inspect)(void *user);
    bool (*has_inspected)(void *user, uint64_t number);
    void *user;
    enum barrier_phase phase;
    uint64_t begun, ended; /* rounds */
    uint64_t inspection;
    int result; /* of the round that has ended last */
    struct op flush;
    struct io_task *watcher;
};

/* The number of the first round that begins after this call. */
static inline uint64_t barrier_next_round(const struct barrier *barrier)
{
    return barrier->begun + 1;
}

/* Returns 1 until that round has ended, and then 0 or a negative errno. Call it again whenever
 * `watcher`, which is the registry's, has run. */
int barrier_poll(struct barrier *barrier, uint64_t round, struct io_task *watcher);
