/* One stream, as the log sees it. */
#pragma once

#include "logging/wal/commit.h"

struct log_user;

struct log_user_handler {
    /* Adds the pending cut to the commit, if that leaves `spare_blocks` of the ring. Returns
     * whether it has. */
    bool (*add_checkpoint)(struct log_user *user, struct commit *commit, uint64_t spare_blocks);
    void (*checkpoint_logged)(struct log_user *user);
    /* The log block with the extent's data is damaged. */
    void (*data_lost)(struct log_user *user, struct extent *extent);
};

struct log_user {
    /* The user's. */
    const struct log_user_handler *handler;
    uint64_t replica_id;  /* names the stream in the log's entries */
    struct list unplaced; /* logged extents that no segment holds yet; the log writes them before
                             the next cut */
    bool is_in_log;       /* a scan would find the stream, so dropping it needs a record */

    struct list link; /* the log's */
};
