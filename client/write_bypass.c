#include "client/write_bypass.h"

enum {
    PAUSE_MS = 1000
};

static bool is_large(const struct conf_bulk *conf, const struct op *op)
{
    return op->kind == OP_WRITE && op->length >= conf->write_bytes;
}

/* A hot set that is overwritten again and again is no flood, however long that goes on. */
static bool is_overrun(const struct bulk *bulk, const struct conf_bulk *conf,
                       const struct stream *stream)
{
    const struct charge *limit = &stream->streams->credit.limit;
    uint64_t blocks = stream->medium == MEDIUM_RAM ? limit->pages : limit->blocks;
    uint64_t bytes = blocks * BLOCK_BYTES / 100 * conf->burst_percent;

    return bulk->burst_bytes >= bytes && stream->logged.bytes >= bytes / 5 * 2;
}

bool bulk_begin(struct bulk *bulk, const struct conf_bulk *conf, const struct op *op,
                const struct stream *stream, uint64_t now_ms)
{
    if (!is_large(conf, op))
        return false;
    if (now_ms >= bulk->last_ms + PAUSE_MS)
        bulk->burst_bytes = 0;
    bulk->last_ms = now_ms;
    bulk->burst_bytes += op->length;
    bulk->queued_bytes += op->length;
    if (bulk->queued_bytes >= conf->queue_bytes &&
        (now_ms < bulk->until_ms || (stream && is_overrun(bulk, conf, stream))))
        bulk->until_ms = now_ms + PAUSE_MS;
    return now_ms < bulk->until_ms;
}

void bulk_end(struct bulk *bulk, const struct conf_bulk *conf, const struct op *op)
{
    if (is_large(conf, op))
        bulk->queued_bytes -= op->length;
}
