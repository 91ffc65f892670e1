/*
 * Checks that concurrent, overlapping reads and writes are linearizable, cell by cell.
 *
 * Each write has a unique value. The write and the reads that saw its value form a "cluster". The
 * cell must hold that value from the cluster's earliest reply to its latest request. A history is
 * linearizable if no two such spans overlap, no other cluster is forced into one, and no read ends
 * before its write began (Gibbons and Korach).
 */
#pragma once

#include "base/error_text.h"

enum {
    CELL_BYTES = 256, /* less than a sector, so that requests are unaligned too */
    HISTORY_BYTES = 96 * 1024,
};

struct event {
    uint64_t first_cell, cell_count;
    uint64_t began_at, ended_at; /* `ended_at` is 0 until the request is acknowledged */
    bool is_write, may_repeat;
    uint32_t *seen; /* for a read: the number of the write that it saw in each cell, or 0 */
};

/* Ready when zeroed. The volume starts as zeros. */
struct history {
    struct event *events; /* indexed from 1 */
    uint32_t count, capacity;
    uint64_t clock;
    bool has_ended; /* linearizability is no longer guaranteed, so it is not checked */
    bool has_garbage;
};

/* Returns the event's number. If `bytes` is not NULL, the event is a write, and this function fills
 * `bytes` with its data. */
uint32_t history_begin(struct history *history, uint64_t offset, uint64_t length, uint8_t *bytes);

/* `bytes` is the data that a read returned. A failed write may take effect once, at any later time.
 * The check ignores a write with `may_repeat`, and the reads that saw it. */
void history_end(struct history *history, uint32_t number, bool is_acknowledged, bool may_repeat,
                 const uint8_t *bytes);

bool history_check(const struct history *history, struct failure *failure);
void history_free(struct history *history);
