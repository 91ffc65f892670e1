/*
 * Flow control. A record is numbered only when both holders have given credit for it, and credit
 * is backed by RAM, log space and extents, so that a cut always fits. Releases need none, so
 * destage can always go on, however full both peers are.
 *
 * No share is fixed. With several volumes, each may take three quarters of what the others leave,
 * so one whose store is sick cannot fill the log. A stream may take eight ninths of what its
 * volume's other streams leave of that.
 */
#pragma once

#include "base/io/io.h"

/* What becomes of a cut's data. */
enum medium {
    MEDIUM_LOG,
    MEDIUM_RAM,  /* it stays where it is: the writer under server logging */
    MEDIUM_GAPS, /* only its ranges are kept: the keeper under client logging */
};

/* In pages of RAM, blocks of log and extents. */
struct charge {
    uint64_t pages, blocks, extents;
};

/* What all of a node's streams share. */
struct credit_pool {
    /* The user's. */
    struct io *io;
    struct charge limit;
    uint64_t window;             /* extents that one stream may have unlogged */
    bool has_several_volumes;    /* then each gets only a share */
    struct io_task *ram_watcher; /* optional; runs when `used.pages` has changed */
    void (*freed)(
        struct credit_pool *pool); /* a stream that was short of credit may get some now */

    struct charge used;
    bool is_short;
};

/* One stream's. Ready when it has the first two fields, and the rest is zeroed. */
struct credit_account {
    struct credit_pool *pool;
    struct charge *volume_charge; /* of all the streams of its volume */
    struct charge charge;
    uint64_t credit; /* records that it may still take, releases apart; the stream counts it down */
};

/* What a stream holds now, in extents. */
struct footprint {
    enum medium medium;
    uint64_t unlogged, logged, logged_data, gaps;
    uint64_t cleaned, cleaned_data; /* a scan still finds these, until their release is logged */
};

/* Adds what credit there is to give, and returns how much that was. */
uint64_t credit_top_up(struct credit_account *account, struct footprint held);

void credit_withdraw(struct credit_account *account, struct footprint held);

/* Whether the stream has grown to where it should be destaged. */
bool credit_is_crowded(const struct credit_account *account, struct footprint held);

/* Books a change to the stream. */
void credit_update(struct credit_account *account, struct footprint held);

/* How many blocks of data the log holds when a lone stream has run out of credit. */
uint64_t credit_log_capacity(const struct credit_pool *pool);
