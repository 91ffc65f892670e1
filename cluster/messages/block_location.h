/*
 * Defines block locations, which say which client has a copy of a block, and encodes lists of them.
 *
 * A copy is identified by its volume, its block number and a version. A version always names the
 * same content, so holders never need to be told about writes. A reader only has to know which
 * version is current, and its leases ensure that.
 */
#pragma once

#include "base/io/io.h"
#include "base/ranges.h"
#include "cluster/messages/header.h"
#include "cluster/messages/payload.h"

/* Marks a version that a client has assigned to a block that it wrote. The directory never has such
 * a version. */
#define VERSION_PRIVATE ((uint64_t)1 << 63)

enum {
    BLOCK_LOCATION_BYTES = 8 + 8 + 2,
    BLOCK_LOCATION_MAX = MESSAGE_BODY_BYTES_MAX / BLOCK_LOCATION_BYTES,
    DIRECTORY_UPDATE_BYTES = 8 + BLOCK_LOCATION_BYTES,
    DIRECTORY_UPDATES_MAX = MESSAGE_BODY_BYTES_MAX / DIRECTORY_UPDATE_BYTES,
};

struct block_location {
    uint64_t block, version;
    uint16_t holder; /* a client id, or 0 */
};

/* An entry of MESSAGE_MOVED. */
struct directory_update {
    uint64_t volume_id;
    struct block_location location;
};

struct block_location_batch {
    size_t count;
    uint8_t bytes[BLOCK_LOCATION_MAX * BLOCK_LOCATION_BYTES];
};

/* A bit for each client id. Ids start at 1. */
struct client_set {
    uint8_t bits[1024 / 8];
};

static inline bool client_set_has(const struct client_set *set, size_t index)
{
    ASSERT(index - 1 < 8 * sizeof set->bits);
    return set->bits[(index - 1) / 8] >> (index - 1) % 8 & 1;
}

static inline void client_set_flip(struct client_set *set, size_t index)
{
    ASSERT(index - 1 < 8 * sizeof set->bits);
    set->bits[(index - 1) / 8] ^= (uint8_t)bit((index - 1) % 8);
}

/* Whether the directory has assigned the version. A block that a client has written has version 0
 * or a private version. */
static inline bool version_is_public(uint64_t version)
{
    return version != 0 && !(version & VERSION_PRIVATE);
}

/* Each incarnation counts up from a random number, so that its versions are far from those of any
 * other. */
static inline uint64_t first_version(struct io *io, bool is_private)
{
    return io_random(io) >> 2 | (is_private ? VERSION_PRIVATE : 0);
}

static inline void block_location_encode(struct encoder *encoder, struct block_location item)
{
    encode_u64(encoder, item.block);
    encode_u64(encoder, item.version);
    encode_u16(encoder, item.holder);
}

static inline void block_location_add(struct block_location_batch *batch,
                                      struct block_location item)
{
    struct encoder encoder =
        encoder_of(batch->bytes + batch->count * BLOCK_LOCATION_BYTES, BLOCK_LOCATION_BYTES);

    ASSERT(batch->count < BLOCK_LOCATION_MAX);
    batch->count++;
    block_location_encode(&encoder, item);
}

static inline struct block_location block_location_decode(struct decoder *decoder)
{
    struct block_location item;

    item.block = decode_u64(decoder);
    item.version = decode_u64(decoder);
    item.holder = decode_u16(decoder);
    return item;
}

static inline struct range block_location_range(struct block_location item)
{
    return (struct range){item.block * BLOCK_BYTES, (item.block + 1) * BLOCK_BYTES};
}

/* Lists in messages. */

static inline struct payload block_location_payload(const struct block_location_batch *batch)
{
    return payload_of(batch->bytes, batch->count * BLOCK_LOCATION_BYTES);
}

static inline size_t block_location_count(struct payload list)
{
    return list.length / BLOCK_LOCATION_BYTES;
}

static inline struct block_location block_location_at(struct payload list, size_t index)
{
    struct decoder decoder =
        decoder_of(list.bytes + index * BLOCK_LOCATION_BYTES, BLOCK_LOCATION_BYTES);

    return block_location_decode(&decoder);
}

static inline void directory_update_encode(struct encoder *encoder, struct directory_update update)
{
    encode_u64(encoder, update.volume_id);
    block_location_encode(encoder, update.location);
}

static inline size_t directory_update_count(struct payload list)
{
    return list.length / DIRECTORY_UPDATE_BYTES;
}

static inline struct directory_update directory_update_at(struct payload list, size_t index)
{
    struct decoder decoder =
        decoder_of(list.bytes + index * DIRECTORY_UPDATE_BYTES, DIRECTORY_UPDATE_BYTES);
    uint64_t volume_id = decode_u64(&decoder);

    return (struct directory_update){volume_id, block_location_decode(&decoder)};
}
