#include "client/write_bypass.h"

enum {
    PAUSE_MS = 1000
};

static bool is_large(const struct conf_bypass *conf, const struct op *op)
{
    return op->kind == OP_WRITE && op->length >= conf->write_bytes;
}

/* Also checks the amount of dirty data, so that rewriting a small hot set never starts the bypass,
 * however long it goes on. */
static bool is_overrun(const struct write_bypass *bypass, const struct conf_bypass *conf,
                       const struct stream *stream)
{
    const struct charge *limit = &stream->streams->credit.limit;
    uint64_t blocks = stream->medium == MEDIUM_RAM ? limit->pages : limit->blocks;
    uint64_t bytes = blocks * BLOCK_BYTES / 100 * conf->burst_percent;

    return bypass->burst_bytes >= bytes && stream->logged.bytes >= bytes / 5 * 2;
}

bool write_bypass_begin(struct write_bypass *bypass, const struct conf_bypass *conf,
                        const struct op *op, const struct stream *stream, uint64_t now_ms)
{
    if (!is_large(conf, op))
        return false;
    if (now_ms >= bypass->last_ms + PAUSE_MS)
        bypass->burst_bytes = 0;
    bypass->last_ms = now_ms;
    bypass->burst_bytes += op->length;
    bypass->queued_bytes += op->length;
    if (bypass->queued_bytes >= conf->queue_bytes &&
        (now_ms < bypass->until_ms || (stream && is_overrun(bypass, conf, stream))))
        bypass->until_ms = now_ms + PAUSE_MS;
    return now_ms < bypass->until_ms;
}

void write_bypass_end(struct write_bypass *bypass, const struct conf_bypass *conf,
                      const struct op *op)
{
    if (is_large(conf, op))
        bypass->queued_bytes -= op->length;
}
