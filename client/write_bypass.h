/*
 * Detects a long burst of large writes that the log cannot absorb, so that they can bypass the log.
 * The backing store limits the rate of such a burst anyway. Sending it straight to the store saves
 * logging it twice and reading it back.
 *
 * The bypass needs a deep queue, because each such write waits for the store's flush.
 */
#pragma once

#include "conf/conf.h"
#include "logging/stream/stream.h"

/* Ready when zeroed. */
struct write_bypass {
    uint64_t queued_bytes, burst_bytes; /* of large writes: in flight, and since the last pause */
    uint64_t last_ms, until_ms;
};

/* Records a new op, and returns whether it should bypass the stream. `stream` may be NULL. */
bool write_bypass_begin(struct write_bypass *bypass, const struct conf_bypass *conf,
                        const struct op *op, const struct stream *stream, uint64_t now_ms);

void write_bypass_end(struct write_bypass *bypass, const struct conf_bypass *conf,
                      const struct op *op);
