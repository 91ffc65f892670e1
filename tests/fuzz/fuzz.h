/* Helpers for the libFuzzer targets. A finding is a crash, a hang, a leak or a failed ASSERT. */
#pragma once

#include "cluster/messages/replica_set.h"
#include "cluster/messages/volume_info.h"
#include "tests/sim/world.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* All of these read zeros once the input is used up. */
uint8_t fuzz_byte(struct decoder *input);

/* Usually consumes one byte. Returns a number that is likely to matter: a small one, a block's
 * offset, a boundary value or `volume_id`. */
uint64_t fuzz_number(struct decoder *input, uint64_t volume_id);

void fuzz_name(struct decoder *input, char name[NAME_BYTES]);
void fuzz_replica_set(struct decoder *input, uint64_t volume_id, struct encoder *encoder);
void fuzz_volume_info(struct decoder *input, uint64_t volume_id, struct encoder *encoder);

/* A `choice` from this on gives the clients disk caches. */
#define FUZZ_WITH_DISK_CACHES 144

/* Creates clients a and b, server s and two volumes. `choice` selects the mode. Starts no node. */
struct world *fuzz_world(uint8_t choice);
void fuzz_world_free(struct world *world);

/* Unlike world_run(), this keeps running after a check has failed. */
void fuzz_run(struct world *world, uint64_t duration_ms);
