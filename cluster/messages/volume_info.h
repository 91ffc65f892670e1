/*
 * Defines the description of a volume that the server sends in MESSAGE_VOLUME and saves in its
 * state.
 */
#pragma once

#include "base/codec.h"

struct volume_info {
    char name[NAME_BYTES];
    uint64_t id; /* changes when the volume gets a different backing store */
    uint64_t size;
    uint64_t loss_count;     /* how often acknowledged writes may have been lost */
    uint64_t lost_stream_id; /* the stream that had the last such loss */
    char lost_writer[NAME_BYTES];
};

/* Half of an id comes from the name, so that a log shows which volume a stream was meant for. */
static inline uint64_t volume_id_make(const char *name, uint64_t random)
{
    return (uint64_t)crc32c(name, strlen(name)) << 32 | max_u64((uint32_t)random, 1);
}

static inline bool volume_id_fits(uint64_t id, const char *name)
{
    return volume_id_make(name, id) == id;
}

static inline void volume_info_encode(const struct volume_info *info, struct encoder *encoder)
{
    encode_name(encoder, info->name);
    encode_u64(encoder, info->id);
    encode_u64(encoder, info->size);
    encode_u64(encoder, info->loss_count);
    encode_u64(encoder, info->lost_stream_id);
    encode_name(encoder, info->lost_writer);
}

static inline void volume_info_decode(struct volume_info *info, struct decoder *decoder)
{
    decode_name(decoder, info->name);
    info->id = decode_u64(decoder);
    info->size = decode_u64(decoder);
    info->loss_count = decode_u64(decoder);
    info->lost_stream_id = decode_u64(decoder);
    decode_name(decoder, info->lost_writer);
    decoder->failed |= info->id == 0 || info->size >> 62 != 0;
}
