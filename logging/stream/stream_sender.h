/* Sends a stream's logged layer to another node, extent by extent. While it runs, that layer may
 * shrink but must not gain anything. */
#pragma once

#include "logging/stream/stream.h"

struct stream_sender {
    /* The caller's. */
    struct stream *stream;
    struct link *link;
    uint64_t replica_id;     /* of the copy at the other end */
    struct io_task *task;    /* runs when a read has ended */
    size_t unsent_bytes_max; /* it pauses while the link has so much to send */
    bool without_data;       /* send gaps instead */

    uint64_t sent_count;
    bool has_failed; /* a read did */
    uint64_t offset, reading_count;
    struct list reads;
};

void stream_sender_begin(struct stream_sender *sender);

/* Goes on for as long as `sent_count` cannot pass `limit`, and the link has room. Returns whether
 * all is sent. */
bool stream_sender_run(struct stream_sender *sender, uint64_t limit);

/* Takes a fill that has ended or is zeroed, too. */
void stream_sender_cancel(struct stream_sender *sender);
