/*
 * Defines a record: one numbered entry of a stream, as it passes between a writer, its keeper and
 * the logs.
 */
#pragma once

#include "base/block_op.h"

/* These numbers go on the wire and into the log. */
enum record_kind {
    RECORD_DATA = 1, /* lies within one block */
    RECORD_ZERO = 2,
    RECORD_ZERO_ALLOCATED = 3,
    RECORD_GAP = 4,        /* the range is dirty, but this replica lacks its data */
    RECORD_CLEAN = 5,      /* the range's data up to `sequence` is durable on the backing store */
    RECORD_CHECKPOINT = 6, /* only in logs */
    RECORD_DROP = 7,       /* only in logs: forget the stream */
    /* Logs and links carry it as a RECORD_ZERO with a flag, which older nodes ignore. */
    RECORD_TRIM = 8,
};

struct record {
    enum record_kind kind;
    uint64_t sequence, offset;
    uint32_t length;
    struct page *page; /* borrowed */
};

static inline bool record_has_valid_range(const struct record *record)
{
    uint64_t most = record->kind == RECORD_DATA ? BLOCK_BYTES - record->offset % BLOCK_BYTES
                                                : OP_ZERO_BYTES_MAX;

    return record->kind >= RECORD_DATA && record->kind <= RECORD_CLEAN && record->length > 0 &&
           record->length <= most && range_fits(record->offset, record->length, RANGE_ALL.end);
}
