/* The content of an authority's durable state. docs/internals/disk-format.md lays it out. */
#pragma once

#include "nbdsrv/registry.h"

struct stored_volume {
    struct volume_info info;
    char backing[CONF_PATH_BYTES]; /* as the config wrote it */
    bool has_streams;
};

/* What an earlier run has left; all zero after none, but for its room. */
struct stored_state {
    uint64_t cluster_id, epoch, lease_ms;
    struct stored_volume *volumes;
    struct roster *rosters;
    size_t volume_count, roster_count;
};

/* Makes an empty one, with room for any. */
void state_init(struct stored_state *state, struct io *io);

/* Returns false if the blob is malformed. */
bool state_decode(struct stored_state *state, struct decoder blob);

/* Then clients have agreed to it. Epochs count on from the id. */
static inline bool state_has_had_streams(const struct stored_state *state)
{
    return state->epoch != state->cluster_id;
}

const struct stored_volume *state_find_volume(const struct stored_state *state, const char *name);

/* With the next roster of each stream that is changing. */
struct encoder state_encode(struct registry *registry);
