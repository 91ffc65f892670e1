#include "nbdsrv/coordinator/drain_store_flush.h"

static void end_round(struct drain_flush *drain_flush, int result)
{
    drain_flush->phase = DRAIN_FLUSH_IDLE;
    drain_flush->ended = drain_flush->begun;
    drain_flush->result = result;
}

static void flushed(struct op *op, int result)
{
    struct drain_flush *drain_flush = container_of(op, struct drain_flush, flush);

    if (result == 0 && drain_flush->inspect) {
        drain_flush->phase = DRAIN_FLUSH_INSPECTING;
        drain_flush->inspection = drain_flush->inspect(drain_flush->user);
    } else {
        end_round(drain_flush, result);
    }
    io_soon(drain_flush->store->io, drain_flush->watcher);
}

int drain_flush_poll(struct drain_flush *drain_flush, uint64_t round, struct io_task *watcher)
{

    if (drain_flush->phase == DRAIN_FLUSH_INSPECTING &&
        drain_flush->has_inspected(drain_flush->user, drain_flush->inspection)) {
        /* If the store is unavailable, start another round, whose flush waits for it. */
        if (drain_flush->store->is_held)
            drain_flush->phase = DRAIN_FLUSH_IDLE;
        else
            end_round(drain_flush, 0);
    }
    if (drain_flush->ended >= round)
        return drain_flush->result;
    if (drain_flush->phase == DRAIN_FLUSH_IDLE) {
        drain_flush->phase = DRAIN_FLUSH_FLUSHING;
        drain_flush->begun++;
        drain_flush->watcher = watcher;
        drain_flush->flush = (struct op){.kind = OP_FLUSH, .done = flushed};
        store_submit(drain_flush->store, &drain_flush->flush);
    }
    return 1;
}
