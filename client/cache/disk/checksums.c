#include "client/cache/disk/checksums.h"

void checksum_table_init(struct checksum_table *table, struct io *io, size_t count)
{
    table->entries = io_allocate(io, count * sizeof *table->entries);
    table->count = count;
}

void checksum_table_put(struct checksum_table *table, struct segment_ref segment,
                        const uint64_t checksums[CACHE_SEGMENT_SLOTS])
{
    struct segment_checksums *entry = &table->entries[segment.number % table->count];

    entry->nonce = segment.nonce;
    memcpy(entry->of_slot, checksums, sizeof entry->of_slot);
}

const uint64_t *checksum_table_find(const struct checksum_table *table, struct segment_ref segment)
{
    const struct segment_checksums *entry = &table->entries[segment.number % table->count];

    return segment.nonce && entry->nonce == segment.nonce ? entry->of_slot : NULL;
}
