#include "nbdsrv/barrier.h"

#include "nbdsrv/store_guard.h"

static void end_round(struct barrier *barrier, int result)
{
    barrier->phase = BARRIER_IDLE;
    barrier->ended = barrier->begun;
    barrier->result = result;
}

static void flushed(struct op *op, int result)
{
    struct server_volume *volume = container_of(op, struct server_volume, barrier.flush);
    struct barrier *barrier = &volume->barrier;

    if (result == 0 && volume->guard && volume->conf->backing_kind == BACKING_FILE) {
        barrier->phase = BARRIER_INSPECTING;
        barrier->inspection = store_guard_inspect(volume->guard);
    } else {
        end_round(barrier, result);
    }
    io_soon(barrier->io, barrier->watcher);
}

int barrier_poll(struct server_volume *volume, uint64_t round, struct io_task *watcher)
{
    struct barrier *barrier = &volume->barrier;

    if (barrier->phase == BARRIER_INSPECTING &&
        store_guard_has_inspected(volume->guard, barrier->inspection)) {
        /* If the store has gone, the next round's flush waits for it. */
        if (volume->store.is_held)
            barrier->phase = BARRIER_IDLE;
        else
            end_round(barrier, 0);
    }
    if (barrier->ended >= round)
        return barrier->result;
    if (barrier->phase == BARRIER_IDLE) {
        barrier->phase = BARRIER_FLUSHING;
        barrier->begun++;
        barrier->io = volume->store.io;
        barrier->watcher = watcher;
        barrier->flush = (struct op){.kind = OP_FLUSH, .done = flushed};
        store_submit(&volume->store, &barrier->flush);
    }
    return 1;
}
