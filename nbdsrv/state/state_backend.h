/* The interface for saving a coordinator's state: to a file in `state_dir`, or a record in Ceph. */
#pragma once

#include "base/codec.h"

enum {
    STATE_VERSION = 1,
    STATE_BYTES_MAX = (1 << 20) - BLOCK_BYTES,
};

struct state_backend {
    /* Returns the buffer for a new blob. No save may be in flight. */
    struct encoder (*begin)(struct state_backend *backend);
    /* Retries until it succeeds, and then calls `saved`. It stops if the coordinator is deposed. */
    void (*save)(struct state_backend *backend, const struct encoder *blob);

    /* Set by the user. */
    void (*saved)(void *user);
    void *user;
};
