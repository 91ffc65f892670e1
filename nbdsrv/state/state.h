/* Encodes and decodes a coordinator's durable state. See docs/internals/disk-format.md. */
#pragma once

#include "nbdsrv/coordinator/stream_table.h"
#include "nbdsrv/state/stored_state.h"

/* Makes an empty state, with room for the largest possible one. */
void state_init(struct stored_state *state, struct io *io);

/* Returns false if the blob is malformed. */
bool state_decode(struct stored_state *state, struct decoder blob);

/* If so, clients have agreed to the state. The id counter starts at the coordinator's id. */
static inline bool state_has_had_streams(const struct stored_state *state)
{
    return state->last_id != state->cluster_id;
}

const struct stored_volume *state_find_volume(const struct stored_state *state, const char *name);

/* For a stream that is changing, it encodes the next replica set. */
struct encoder state_encode(struct stream_table *table);
