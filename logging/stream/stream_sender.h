/*
 * Sends a stream's logged layer to another node, extent by extent. Meanwhile that layer may shrink,
 * but must not gain anything.
 */
#pragma once

#include "logging/stream/stream.h"

struct stream_sender {
    /* Set by the caller. */
    struct stream *stream;
    struct link *link;
    uint64_t replica_id;     /* of the replica at the other end */
    struct io_task *task;    /* runs when a read has ended */
    size_t unsent_bytes_max; /* it pauses while the link has this much queued */
    bool without_data;       /* send gaps in place of data */

    uint64_t sent_count;
    bool has_failed; /* a read from the log has failed */
    uint64_t offset, reading_count;
    struct list reads;
};

void stream_sender_begin(struct stream_sender *sender);

/* Sends until `sent_count` would exceed `limit`, or the link's queue is full. Returns whether
 * everything has been sent. */
bool stream_sender_run(struct stream_sender *sender, uint64_t limit);

/* The sender may also have ended already, or be zeroed. */
void stream_sender_cancel(struct stream_sender *sender);
