/* The content of an authority's durable state. docs/internals/disk-format.md lays it out. */
#pragma once

#include "nbdsrv/coordinator/stream_table.h"
#include "nbdsrv/state/stored_state.h"

/* Makes an empty one, with room for any. */
void state_init(struct stored_state *state, struct io *io);

/* Returns false if the blob is malformed. */
bool state_decode(struct stored_state *state, struct decoder blob);

/* Then clients have agreed to it. Epochs count on from the id. */
static inline bool state_has_had_streams(const struct stored_state *state)
{
    return state->last_id != state->cluster_id;
}

const struct stored_volume *state_find_volume(const struct stored_state *state, const char *name);

/* With the next roster of each stream that is changing. */
struct encoder state_encode(struct stream_table *table);
