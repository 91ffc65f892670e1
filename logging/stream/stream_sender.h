/* Sends a stream's logged layer to another node, extent by extent. While it runs, that layer may
 * shrink but must not gain anything. */
#pragma once

#include "logging/stream/stream.h"

struct fill {
    /* The caller's. */
    struct stream *stream;
    struct link *link;
    uint64_t epoch;          /* of the copy at the other end */
    struct io_task *task;    /* runs when a read has ended */
    size_t unsent_bytes_max; /* it pauses while the link has so much to send */
    bool without_data;       /* send gaps instead */

    uint64_t sent_count;
    bool has_failed; /* a read did */
    uint64_t offset, reading_count;
    struct list reads;
};

void fill_begin(struct fill *fill);

/* Goes on for as long as `sent_count` cannot pass `limit`, and the link has room. Returns whether
 * all is sent. */
bool fill_run(struct fill *fill, uint64_t limit);

/* Takes a fill that has ended or is zeroed, too. */
void fill_cancel(struct fill *fill);
