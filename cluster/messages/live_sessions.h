/* The authorities with which a node has a lease now, by their keys. It can keep only their streams.
 */
#pragma once

#include "cluster/messages/payload.h"

enum {
    STANDING_KEYS_MAX = 320
};

struct standing {
    size_t count;
    uint32_t keys[STANDING_KEYS_MAX]; /* big-endian, as in the body of KEEPER_STATUS */
};

static inline void standing_add(struct standing *standing, uint32_t key)
{
    ASSERT(standing->count < STANDING_KEYS_MAX);
    standing->keys[standing->count++] = htobe32(key);
}

static inline bool standing_has(const struct standing *standing, uint32_t key)
{
    for (size_t i = 0; i < standing->count; i++) {
        if (standing->keys[i] == htobe32(key))
            return true;
    }
    return false;
}

static inline bool standing_covers(const struct standing *standing, const struct standing *other)
{
    for (size_t i = 0; i < other->count; i++) {
        if (!standing_has(standing, be32toh(other->keys[i])))
            return false;
    }
    return true;
}

static inline size_t standing_bytes(const struct standing *standing)
{
    return standing->count * sizeof *standing->keys;
}

static inline bool standing_equals(const struct standing *a, const struct standing *b)
{
    return a->count == b->count && memcmp(a->keys, b->keys, standing_bytes(a)) == 0;
}

static inline void standing_decode(struct standing *standing, struct payload keys)
{
    standing->count = min_u64(keys.length / sizeof *standing->keys, STANDING_KEYS_MAX);
    memcpy(standing->keys, keys.bytes, standing_bytes(standing));
}
