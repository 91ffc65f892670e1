/* Encodes and decodes the blocks of a change map. docs/internals/disk-format.md has the layout. */
#pragma once

#include "base/util.h"

enum {
    MAP_VERSION = 1,
    MAP_BLOCK_MARKS = 1020,
    MAP_REGIONS_MAX = 4 << 20,
};

/* Block 0. The blocks of marks follow it. */
struct map_header {
    uint64_t id, volume_id, volume_bytes, region_bytes;
    uint64_t term;             /* the last run or leader that has kept the map */
    uint64_t sequence;         /* rises with each save of the header */
    uint64_t change_time_ns;   /* the store's, as last seen; 0 if it has none */
    uint32_t generation_limit; /* no higher generation has been used */
};

void map_header_encode(const struct map_header *header, uint8_t *block);

/* Returns false if the block is blank, damaged or of another version. */
bool map_header_decode(struct map_header *header, const uint8_t *block);

/* Both take MAP_BLOCK_MARKS marks. Decoding fails, and leaves the marks alone, if the block is
 * damaged or does not belong at that place in that map. */
void map_block_encode(uint64_t map_id, uint32_t number, const uint32_t *marks, uint8_t *block);
bool map_block_decode(uint64_t map_id, uint32_t number, uint32_t *marks, const uint8_t *block);
