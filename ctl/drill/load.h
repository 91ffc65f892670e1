/*
 * Generates a drill's NBD load. It keeps random writes in flight through one node, and records each
 * in the oracle.
 */
#pragma once

#include "ctl/drill/oracle.h"

#include <libnbd.h>

enum {
    LOAD_DEPTH = 8,
    LOAD_CELL_BYTES = 512,
    LOAD_WRITE_BYTES_MAX = 32 * LOAD_CELL_BYTES,
};

struct load_slot {
    struct load *load;
    bool is_used;
    uint32_t write_id; /* 0 for a flush */
    uint64_t sent_at;
    uint8_t bytes[LOAD_WRITE_BYTES_MAX];
};

struct load {
    /* Set by the caller. */
    struct oracle *oracle;
    struct nbd_handle *handle;
    uint32_t writer;
    uint64_t start, span_bytes; /* where it writes */
    uint64_t random_state;
    bool is_sequential; /* writes of the longest length, from `start` on, which then advances */
    bool flushes_to_disk;
    uint64_t writes_left, flush_every; /* a `flush_every` of 0 means never */

    uint64_t acknowledged_count, error_count, in_flight_count;
    uint64_t barrier, unflushed_count;
    struct load_slot slots[LOAD_DEPTH];
};

/* Sends requests for the free slots, and waits up to `wait_ms` for replies. */
void load_turn(struct load *load, int wait_ms);

/* Closes the connection. Writes in flight count as unacknowledged. */
void load_close(struct load *load);
