/*
 * Where a copy of a block is.
 *
 * A copy is named by its volume, its block and a version. A version stands for one content for
 * ever, so holders never need to be told of writes. What must be kept right is only the reader's
 * knowledge of which version is current, and its leases see to that.
 */
#pragma once

#include "base/io.h"
#include "cluster/messages/message.h"

/* Set in a version that a client has made up for what it wrote. The directory knows no such one. */
#define VERSION_PRIVATE ((uint64_t)1 << 63)

enum {
    WHEREABOUTS_BYTES = 8 + 8 + 2,
    WHEREABOUTS_MAX = MESSAGE_BODY_BYTES_MAX / WHEREABOUTS_BYTES,
};

struct whereabouts {
    uint64_t block, version;
    uint16_t holder; /* a client's index, or 0 */
};

struct whereabouts_batch {
    size_t count;
    uint8_t bytes[WHEREABOUTS_MAX * WHEREABOUTS_BYTES];
};

/* A bit for each client's index, which starts at 1. */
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

/* Whether the directory has given it out. What a client has written has 0 or a private one. */
static inline bool version_is_public(uint64_t version)
{
    return version != 0 && !(version & VERSION_PRIVATE);
}

/* Each life counts on from a random number, far from that of any other. */
static inline uint64_t first_version(struct io *io, bool is_private)
{
    return io_random(io) >> 2 | (is_private ? VERSION_PRIVATE : 0);
}

static inline void whereabouts_encode(struct encoder *encoder, struct whereabouts item)
{
    encode_u64(encoder, item.block);
    encode_u64(encoder, item.version);
    encode_u16(encoder, item.holder);
}

static inline void whereabouts_add(struct whereabouts_batch *batch, struct whereabouts item)
{
    struct encoder encoder =
        encoder_of(batch->bytes + batch->count * WHEREABOUTS_BYTES, WHEREABOUTS_BYTES);

    ASSERT(batch->count < WHEREABOUTS_MAX);
    batch->count++;
    whereabouts_encode(&encoder, item);
}

static inline struct whereabouts whereabouts_decode(struct decoder *decoder)
{
    struct whereabouts item;

    item.block = decode_u64(decoder);
    item.version = decode_u64(decoder);
    item.holder = decode_u16(decoder);
    return item;
}

static inline struct message whereabouts_message(const struct whereabouts_batch *batch,
                                                 enum message_type type, uint64_t volume_id)
{
    return (struct message){.type = type,
                            .subject = volume_id,
                            .body = batch->bytes,
                            .body_length = batch->count * WHEREABOUTS_BYTES};
}
