/*
 * Counts a volume's generations. New writes are marked with the *current* generation. Clients are
 * told the *settled* one: every write of an older generation is durable on the store. A block that
 * is read from then on can therefore change only through a write with a mark at least that high.
 *
 * A generation ends only on demand, because each region that is written in the next one costs
 * another save.
 */
#pragma once

#include "nbdsrv/store/store.h"

enum generations_state {
    GENERATIONS_STOPPED,
    GENERATIONS_SETTLED,
    GENERATIONS_SETTLING, /* waits for the writes of older generations, and then for a flush */
};

struct generations {
    enum generations_state state;
    uint32_t current;
    uint32_t settled; /* 0 until the first generation has ended */
    uint32_t limit;   /* the highest that may be used, as the saved header has it */

    struct store *store;
    bool is_read_only;
    bool wants_next;
    bool needs_flush; /* the last flush has failed, or an earlier process may have left writes */
    uint64_t flushed_count; /* the store's `unsynced_count` when the last flush began */
    uint64_t next_ms;
    uint32_t flushing; /* the generation that the flush in flight settles, or 0 */
    bool is_flushing;
    struct op flush;
    struct io_timer timer;
};

void generations_init(struct generations *generations, struct store *store, bool is_read_only);

void generations_start(struct generations *generations, uint32_t first, uint32_t limit);
void generations_stop(struct generations *generations);

void generations_raise_limit(struct generations *generations, uint32_t limit);

/* Ends the current generation, and settles the next. If no write is in flight or unflushed, and the
 * last generation did not end just now, that happens inside this call. */
void generations_advance(struct generations *generations);
