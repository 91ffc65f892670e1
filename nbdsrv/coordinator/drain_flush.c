#include "nbdsrv/coordinator/drain_flush.h"

static void end_round(struct barrier *barrier, int result)
{
    barrier->phase = BARRIER_IDLE;
    barrier->ended = barrier->begun;
    barrier->result = result;
}

static void flushed(struct op *op, int result)
{
    struct barrier *barrier = container_of(op, struct barrier, flush);

    if (result == 0 && barrier->inspect) {
        barrier->phase = BARRIER_INSPECTING;
        barrier->inspection = barrier->inspect(barrier->user);
    } else {
        end_round(barrier, result);
    }
    io_soon(barrier->store->io, barrier->watcher);
}

int barrier_poll(struct barrier *barrier, uint64_t round, struct io_task *watcher)
{

    if (barrier->phase == BARRIER_INSPECTING &&
        barrier->has_inspected(barrier->user, barrier->inspection)) {
        /* If the store has gone, the next round's flush waits for it. */
        if (barrier->store->is_held)
            barrier->phase = BARRIER_IDLE;
        else
            end_round(barrier, 0);
    }
    if (barrier->ended >= round)
        return barrier->result;
    if (barrier->phase == BARRIER_IDLE) {
        barrier->phase = BARRIER_FLUSHING;
        barrier->begun++;
        barrier->watcher = watcher;
        barrier->flush = (struct op){.kind = OP_FLUSH, .done = flushed};
        store_submit(barrier->store, &barrier->flush);
    }
    return 1;
}
