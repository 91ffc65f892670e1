#include "nbdsrv/coordinator/changes/map_format.h"

#include "base/codec.h"

#define MAP_MAGIC 0x44656665724d6170 /* "DeferMap" */

/* All fields lie in the first sector, so a power cut leaves the old header or the new one. */
void map_header_encode(const struct map_header *header, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u32(&encoder, MAP_VERSION);
    encode_u64(&encoder, MAP_MAGIC);
    encode_u64(&encoder, header->id);
    encode_u64(&encoder, header->volume_id);
    encode_u64(&encoder, header->volume_bytes);
    encode_u64(&encoder, header->region_bytes);
    encode_u64(&encoder, header->term);
    encode_u64(&encoder, header->sequence);
    encode_u64(&encoder, header->change_time_ns);
    encode_u32(&encoder, header->generation_limit);
    checksummed_finish(block);
}

bool map_header_decode(struct map_header *header, const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);

    if (decode_u32(&decoder) != MAP_VERSION || decode_u64(&decoder) != MAP_MAGIC)
        return false;
    header->id = decode_u64(&decoder);
    header->volume_id = decode_u64(&decoder);
    header->volume_bytes = decode_u64(&decoder);
    header->region_bytes = decode_u64(&decoder);
    header->term = decode_u64(&decoder);
    header->sequence = decode_u64(&decoder);
    header->change_time_ns = decode_u64(&decoder);
    header->generation_limit = decode_u32(&decoder);
    return !decoder.failed && header->id != 0;
}

void map_block_encode(uint64_t map_id, uint32_t number, const uint32_t *marks, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u32(&encoder, number);
    encode_u64(&encoder, map_id);
    for (size_t i = 0; i < MAP_BLOCK_MARKS; i++)
        encode_u32(&encoder, marks[i]);
    checksummed_finish(block);
}

bool map_block_decode(uint64_t map_id, uint32_t number, uint32_t *marks, const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);

    if (decode_u32(&decoder) != number || decode_u64(&decoder) != map_id || decoder.failed)
        return false;
    for (size_t i = 0; i < MAP_BLOCK_MARKS; i++)
        marks[i] = decode_u32(&decoder);
    return true;
}
