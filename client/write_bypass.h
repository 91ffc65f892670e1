/*
 * Spots a flood of large writes that the log cannot absorb. The backing store sets its pace anyway,
 * so it goes straight there, and is not logged twice and read back first.
 *
 * That needs a deep queue, as each such write waits for the store's flush.
 */
#pragma once

#include "conf/conf.h"
#include "logging/stream/stream.h"

/* Ready when zeroed. */
struct write_bypass {
    uint64_t queued_bytes, burst_bytes; /* of large writes: unanswered, and since a pause */
    uint64_t last_ms, until_ms;
};

/* Notes a new op, and returns whether it should pass the stream by. `stream` may be NULL. */
bool write_bypass_begin(struct write_bypass *bypass, const struct conf_bypass *conf,
                        const struct op *op, const struct stream *stream, uint64_t now_ms);

void write_bypass_end(struct write_bypass *bypass, const struct conf_bypass *conf,
                      const struct op *op);
