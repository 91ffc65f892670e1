#include "nbdsrv/coordinator/changes/generations.h"

enum {
    /* At this rate, the 32-bit numbers last for almost seven years. A new map follows. */
    SHORTEST_MS = 50,
    POLL_MS = 5,
    FLUSH_AGAIN_MS = 1000,
};

static void wait_ms(struct generations *generations, uint64_t duration_ms)
{
    struct io *io = generations->store->io;

    io_timer_by(io, &generations->timer, io_now_ms(io) + duration_ms);
}

static void flushed(struct op *op, int result)
{
    struct generations *generations = container_of(op, struct generations, flush);

    generations->is_flushing = false;
    if (result == 0 && generations->flushing && !generations->store->has_unstored_pages) {
        generations->settled = generations->flushing;
        generations->state = GENERATIONS_SETTLED;
    }
    generations->needs_flush |= result < 0;
    wait_ms(generations, result < 0 ? FLUSH_AGAIN_MS : 0);
}

static void settle(struct generations *generations)
{
    struct store *store = generations->store;

    /* Writes that may have been lost can vanish from the page cache at any time. */
    if (store->has_lost_writes || store->has_unstored_pages)
        return;
    if (store_has_write_before(store, generations->current)) {
        wait_ms(generations, POLL_MS);
    } else if (store->backing->is_durable || generations->is_read_only ||
               (!generations->needs_flush && generations->flushed_count == store->unsynced_count)) {
        generations->settled = generations->current;
        generations->state = GENERATIONS_SETTLED;
    } else {
        generations->is_flushing = true;
        generations->needs_flush = false;
        generations->flushed_count = store->unsynced_count;
        generations->flushing = generations->current;
        generations->flush = (struct op){.kind = OP_FLUSH, .done = flushed};
        store_submit(store, &generations->flush);
    }
}

static void step(struct io_timer *timer)
{
    struct generations *generations = container_of(timer, struct generations, timer);
    uint64_t now_ms = io_now_ms(generations->store->io);

    if (generations->state == GENERATIONS_SETTLED && generations->wants_next &&
        generations->current < generations->limit) {
        if (now_ms < generations->next_ms) {
            wait_ms(generations, generations->next_ms - now_ms);
            return;
        }
        generations->state = GENERATIONS_SETTLING;
        generations->wants_next = false;
        generations->next_ms = now_ms + SHORTEST_MS;
        generations->current++;
    }
    if (generations->state == GENERATIONS_SETTLING && !generations->is_flushing)
        settle(generations);
}

void generations_advance(struct generations *generations)
{
    /* While one is settling, the caller's next query shows whether it needs another. */
    if (generations->state != GENERATIONS_SETTLED)
        return;
    generations->wants_next = true;
    step(&generations->timer);
}

void generations_raise_limit(struct generations *generations, uint32_t limit)
{
    generations->limit = limit;
    if (generations->wants_next)
        wait_ms(generations, 0);
}

void generations_start(struct generations *generations, uint32_t first, uint32_t limit)
{
    generations->state = GENERATIONS_SETTLED;
    generations->current = first;
    generations->limit = limit;
    generations->needs_flush = true;
}

void generations_stop(struct generations *generations)
{
    generations->state = GENERATIONS_STOPPED;
    generations->settled = generations->flushing = 0;
    generations->next_ms = 0;
    generations->wants_next = false;
}

void generations_init(struct generations *generations, struct store *store, bool is_read_only)
{
    *generations =
        (struct generations){.store = store, .is_read_only = is_read_only, .timer.fire = step};
}
