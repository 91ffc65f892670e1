/*
 * Credit-based flow control for streams. A record gets a sequence number only when both primary and
 * keeper have given credit for it. Credit is backed by RAM, log space and extents, so a checkpoint
 * always fits. Clean records need no credit, so destage can proceed however full both nodes are.
 *
 * Shares are not fixed. With several volumes, each may take three quarters of what the others
 * leave, so a volume with an unhealthy store cannot fill the log. Within its volume's share, a
 * stream may take eight ninths of what the volume's other streams leave.
 */
#pragma once

#include "base/io/io.h"

/* Where a checkpoint's data goes. */
enum medium {
    MEDIUM_LOG,
    MEDIUM_RAM,  /* it stays in RAM: the writer under server logging */
    MEDIUM_GAPS, /* only its ranges are kept: the keeper under client logging */
};

/* Resource use, in pages of RAM, blocks of log and extents. */
struct charge {
    uint64_t pages, blocks, extents;
};

/* The resources that all of a node's streams share. */
struct credit_pool {
    /* Set by the user. */
    struct io *io;
    struct charge limit;
    uint64_t window;             /* extents that one stream may have unlogged */
    bool has_several_volumes;    /* if so, each volume gets only a share */
    struct io_task *ram_watcher; /* optional; runs when `used.pages` has changed */
    /* Called when a stream that was short of credit may be able to get some. */
    void (*freed)(struct credit_pool *pool);

    struct charge used;
    bool is_short;
};

/* One stream's credit. To initialise it, set the first two fields and zero the rest. */
struct credit_account {
    struct credit_pool *pool;
    struct charge *volume_charge; /* of all the streams of its volume */
    struct charge charge;
    /* How many more records the stream may take, not counting clean records. The stream decrements
     * it. */
    uint64_t credit;
};

/* What a stream holds now, in extents. */
struct footprint {
    enum medium medium;
    uint64_t unlogged, logged, logged_data, gaps;
    uint64_t cleaned, cleaned_data; /* a scan finds these until their clean record is logged */
};

/* Gives the account as much credit as is available, and returns the amount added. */
uint64_t credit_top_up(struct credit_account *account, struct footprint held);

void credit_withdraw(struct credit_account *account, struct footprint held);

/* Whether the stream has grown so large that it should be destaged. */
bool credit_is_crowded(const struct credit_account *account, struct footprint held);

/* Updates the charges after a change to the stream. */
void credit_update(struct credit_account *account, struct footprint held);

/* How many blocks of data the log holds when its only stream has run out of credit. */
uint64_t credit_log_capacity(const struct credit_pool *pool);
