/* Encodes and decodes big-endian fields, for the wire and the disk. */
#pragma once

#include "base/util.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <string.h>

/* Writing past the end fails an assertion. */
struct encoder {
    uint8_t *at, *end;
};

/* Reading past the end yields zeros and sets `failed`, so one check at the end is enough. */
struct decoder {
    const uint8_t *at, *end;
    bool failed;
};

static inline struct encoder encoder_of(void *bytes, size_t length)
{
    return (struct encoder){bytes, (uint8_t *)bytes + length};
}

static inline struct decoder decoder_of(const void *bytes, size_t length)
{
    return (struct decoder){bytes, (const uint8_t *)bytes + length, false};
}

static inline void encode_bytes(struct encoder *encoder, const void *bytes, size_t length)
{
    ASSERT(length <= (size_t)(encoder->end - encoder->at));
    memcpy(encoder->at, bytes, length);
    encoder->at += length;
}

static inline void encode_u16(struct encoder *encoder, uint16_t value)
{
    encode_bytes(encoder, &(uint16_t){htobe16(value)}, sizeof value);
}

static inline void encode_u32(struct encoder *encoder, uint32_t value)
{
    encode_bytes(encoder, &(uint32_t){htobe32(value)}, sizeof value);
}

static inline void encode_u64(struct encoder *encoder, uint64_t value)
{
    encode_bytes(encoder, &(uint64_t){htobe64(value)}, sizeof value);
}

/* Writes a field of NAME_BYTES, padded with NULs. */
static inline void encode_name(struct encoder *encoder, const char *name)
{
    char field[NAME_BYTES] = {0};

    text_copy(field, sizeof field, name);
    encode_bytes(encoder, field, sizeof field);
}

static inline size_t decode_left(const struct decoder *decoder)
{
    return (size_t)(decoder->end - decoder->at);
}

static inline void decode_bytes(struct decoder *decoder, void *bytes, size_t length)
{
    if (length > decode_left(decoder)) {
        decoder->failed = true;
        memset(bytes, 0, length);
        return;
    }
    memcpy(bytes, decoder->at, length);
    decoder->at += length;
}

static inline uint16_t decode_u16(struct decoder *decoder)
{
    uint16_t value;

    decode_bytes(decoder, &value, sizeof value);
    return be16toh(value);
}

static inline uint32_t decode_u32(struct decoder *decoder)
{
    uint32_t value;

    decode_bytes(decoder, &value, sizeof value);
    return be32toh(value);
}

static inline uint64_t decode_u64(struct decoder *decoder)
{
    uint64_t value;

    decode_bytes(decoder, &value, sizeof value);
    return be64toh(value);
}

static inline void decode_name(struct decoder *decoder, char name[NAME_BYTES])
{
    decode_bytes(decoder, name, NAME_BYTES);
    decoder->failed |= name[NAME_BYTES - 1] != '\0';
    name[NAME_BYTES - 1] = '\0';
}

static inline uint32_t crc32c(const void *bytes, size_t length)
{
    return ~crc32_iscsi((unsigned char *)bytes, (int)length, ~0U);
}

/* The first four bytes of a checksummed block are the CRC32C of the rest. */
static inline struct encoder checksummed_begin(uint8_t *block)
{
    memset(block, 0, BLOCK_BYTES);
    return encoder_of(block + 4, BLOCK_BYTES - 4);
}

static inline uint32_t checksummed_finish(uint8_t *block)
{
    struct encoder encoder = encoder_of(block, 4);
    uint32_t crc = crc32c(block + 4, BLOCK_BYTES - 4);

    encode_u32(&encoder, crc);
    return crc;
}

/* The decoder starts out failed if the checksum is wrong. */
static inline struct decoder checksummed_open(const uint8_t *block)
{
    struct decoder decoder = decoder_of(block, BLOCK_BYTES);

    decoder.failed = decode_u32(&decoder) != crc32c(block + 4, BLOCK_BYTES - 4);
    return decoder;
}
