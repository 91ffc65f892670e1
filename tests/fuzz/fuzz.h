/* What the libFuzzer targets share. A fault is a crash, a hang, a leak or a failed ASSERT. */
#pragma once

#include "cluster/messages/replica_set.h"
#include "cluster/messages/volume_info.h"
#include "tests/sim/world.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* All of these give zeros once the input is used up. */
uint8_t fuzz_byte(struct decoder *input);

/* One byte, mostly, for a number that is likely to matter: small, a block's offset, or an edge. */
uint64_t fuzz_number(struct decoder *input, uint64_t volume_id);

void fuzz_name(struct decoder *input, char name[NAME_BYTES]);
void fuzz_replica_set(struct decoder *input, uint64_t volume_id, struct encoder *encoder);
void fuzz_volume_info(struct decoder *input, uint64_t volume_id, struct encoder *encoder);

/* Clients a and b and server s, with two volumes and a mode by `choice`. None is started. */
struct world *fuzz_world(uint8_t choice);
void fuzz_world_free(struct world *world);

/* Unlike world_run(), it goes on when a user has seen something wrong. */
void fuzz_run(struct world *world, uint64_t duration_ms);
