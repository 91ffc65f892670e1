/* Where an authority's durable state is saved: a file in `state_dir`, or a record in Ceph. */
#pragma once

#include "base/codec.h"

enum {
    STATE_VERSION = 1,
    STATE_BYTES_MAX = (1 << 20) - BLOCK_BYTES,
};

struct state_backend {
    /* Returns room for a new blob. Not while a save is in flight. */
    struct encoder (*begin)(struct state_backend *backend);
    /* Tries until it succeeds, and then calls `saved`; or until the authority is deposed. */
    void (*save)(struct state_backend *backend, const struct encoder *blob);

    /* The user's. */
    void (*saved)(void *user);
    void *user;
};
