/*
 * Carries out `deferctl cache warm`: reads a volume's allocated data into the disk cache. It reads
 * no faster than the cache disk takes the blocks, so that none is skipped.
 */
#pragma once

#include "client/volume.h"

enum {
    WARM_READS_MAX = 16,
    WARM_READ_PAGES = CACHE_SEGMENT_SLOTS,
};

enum warm_op_state {
    WARM_OP_IDLE,
    WARM_OP_RUNNING,
    WARM_OP_MISSED, /* some of its blocks did not enter the cache, so it runs again */
};

struct warm_op {
    enum warm_op_state state;
    struct cache_warm *warm;
    unsigned try_count;
    struct op op;
};

struct cache_warm {
    struct client_context *context;
    struct client_volume *volume; /* NULL while it is idle */
    struct link *link;            /* NULL once deferctl has gone, or has its reply */
    uint64_t offset;              /* up to here, every read has begun */
    uint64_t data_end;            /* the volume has data from `offset` to here */
    uint64_t read_bytes, progress_ms, reported_ms, retry_ms;
    int error;
    struct warm_op status, reads[WARM_READS_MAX];
    struct io_task pump;
    struct io_timer timer;
};

/* Reserves the requests and pages for its ops, so call it before dispatch_init_context(). */
void cache_warm_init(struct cache_warm *warm, struct client_context *context);

/* Sends a line of progress on the admin link from time to time, and then the reply. It stops if the
 * link closes. */
void cache_warm_start(struct cache_warm *warm, struct link *link, const char *volume);
