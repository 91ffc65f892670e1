/*
 * Lists the coordinators with which a node currently has a lease, by their keys. The node can be a
 * keeper only for the streams of those coordinators.
 */
#pragma once

#include "cluster/messages/payload.h"

enum {
    LIVE_SESSIONS_KEYS_MAX = 320
};

struct live_sessions {
    size_t count;
    uint32_t keys[LIVE_SESSIONS_KEYS_MAX]; /* big-endian, as in the body of KEEPER_STATUS */
};

static inline void live_sessions_add(struct live_sessions *live_sessions, uint32_t key)
{
    ASSERT(live_sessions->count < LIVE_SESSIONS_KEYS_MAX);
    live_sessions->keys[live_sessions->count++] = htobe32(key);
}

static inline bool live_sessions_has(const struct live_sessions *live_sessions, uint32_t key)
{
    for (size_t i = 0; i < live_sessions->count; i++) {
        if (live_sessions->keys[i] == htobe32(key))
            return true;
    }
    return false;
}

static inline bool live_sessions_covers(const struct live_sessions *live_sessions,
                                        const struct live_sessions *other)
{
    for (size_t i = 0; i < other->count; i++) {
        if (!live_sessions_has(live_sessions, be32toh(other->keys[i])))
            return false;
    }
    return true;
}

static inline size_t live_sessions_bytes(const struct live_sessions *live_sessions)
{
    return live_sessions->count * sizeof *live_sessions->keys;
}

static inline bool live_sessions_equals(const struct live_sessions *a,
                                        const struct live_sessions *b)
{
    return a->count == b->count && memcmp(a->keys, b->keys, live_sessions_bytes(a)) == 0;
}

static inline void live_sessions_decode(struct live_sessions *live_sessions, struct payload keys)
{
    live_sessions->count =
        min_u64(keys.length / sizeof *live_sessions->keys, LIVE_SESSIONS_KEYS_MAX);
    memcpy(live_sessions->keys, keys.bytes, live_sessions_bytes(live_sessions));
}
