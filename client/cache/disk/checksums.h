/*
 * Keeps the checksums of recently used segments in RAM, so that a hit there reads only its data.
 * An entry belongs to one write of a segment, so it is never invalidated, only replaced.
 */
#pragma once

#include "base/io/io.h"
#include "client/cache/disk/format.h"

struct segment_checksums {
    uint64_t nonce;
    uint64_t of_slot[CACHE_SEGMENT_SLOTS];
};

/* It is direct-mapped, by the segment's number. */
struct checksum_table {
    struct segment_checksums *entries;
    size_t count;
};

void checksum_table_init(struct checksum_table *table, struct io *io, size_t count);

void checksum_table_put(struct checksum_table *table, struct segment_ref segment,
                        const uint64_t checksums[CACHE_SEGMENT_SLOTS]);

/* Returns a checksum for each slot, or NULL. They are valid until the next put. */
const uint64_t *checksum_table_find(const struct checksum_table *table, struct segment_ref segment);
