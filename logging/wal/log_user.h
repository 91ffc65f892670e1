/* The interface through which the log calls a stream. */
#pragma once

#include "logging/wal/commit.h"

struct log_user;

struct log_user_handler {
    /* Adds the pending checkpoint to the commit, if that leaves `spare_blocks` free in the ring.
     * Returns whether it was added. */
    bool (*add_checkpoint)(struct log_user *user, struct commit *commit, uint64_t spare_blocks);
    void (*checkpoint_logged)(struct log_user *user);
    /* The log block with the extent's data is damaged. */
    void (*data_lost)(struct log_user *user, struct extent *extent);
};

struct log_user {
    /* Set by the user. */
    const struct log_user_handler *handler;
    uint64_t replica_id; /* names the stream in the log's entries */
    /* Extents of the logged layer that are in no segment yet. The log writes them before the next
     * checkpoint. */
    struct list unplaced;
    bool is_in_log; /* a scan would find the stream, so dropping it needs a record */

    struct list link; /* private to the log */
};
