/*
 * Checks that reads and writes which overlap freely are linearizable, cell by cell.
 *
 * Each write has a value of its own, so it and the reads that saw it form a cluster. That value
 * must be the cell's from the cluster's first answer to its last request. A history is linearizable
 * if no two such spans overlap, no other cluster is forced into one, and no read ends before its
 * write began (Gibbons and Korach).
 */
#pragma once

#include "base/failure.h"

enum {
    CELL_BYTES = 256, /* less than a sector, so that requests are unaligned too */
    HISTORY_BYTES = 96 * 1024,
};

struct event {
    uint64_t first_cell, cell_count;
    uint64_t began_at, ended_at; /* 0 until it is answered */
    bool is_write, may_repeat;
    uint32_t *seen; /* by a read, in each cell: the number of a write, or 0 */
};

/* Ready when zeroed. The volume starts as zeros. */
struct history {
    struct event *events; /* from 1 */
    uint32_t count, capacity;
    uint64_t clock;
    bool has_ended; /* nothing is promised any more */
    bool has_garbage;
};

/* Returns the event's number. It is a write if `bytes` is not NULL, and then fills those. */
uint32_t history_begin(struct history *history, uint64_t offset, uint64_t length, uint8_t *bytes);

/* `bytes` are a read's. A write that failed may take effect once, at any later time. One that
 * `may_repeat` is left out, with the reads that saw it. */
void history_end(struct history *history, uint32_t number, bool is_acknowledged, bool may_repeat,
                 const uint8_t *bytes);

bool history_check(const struct history *history, struct failure *failure);
void history_free(struct history *history);
