/* The interface for keeping a change map: in a file in `state_dir`, or in an object in Ceph. */
#pragma once

#include "base/block_list.h"
#include "base/io/io.h"

struct map_storage {
    /*
     * Reads consecutive blocks, or writes any blocks durably. One transfer runs at a time, and it
     * borrows the list until `transferred`, which never runs inside this call.
     */
    void (*transfer)(struct map_storage *storage, bool is_write, const struct block_list *blocks);

    /*
     * Starts to record, apart from the map, which term keeps the map; 0 for none. The user's
     * `watcher` runs when `has_recorded` may have become true. Both are NULL if the election
     * records each term by itself.
     */
    void (*record_term)(struct map_storage *storage, uint64_t term);
    bool (*has_recorded)(struct map_storage *storage);

    /* Set by the user. `failure` is NULL on success. */
    void (*transferred)(void *user, const struct failure *failure);
    void *user;
    struct io_task *watcher;
};
