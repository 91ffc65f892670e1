/*
 * Which authority each copy in a log is from. An authority's epochs count on from its random id, so
 * an epoch shows that, and never names two copies.
 *
 * Only its own authority can say that a copy is not needed. One that is from none is never dropped
 * while it has data, and keeps this node off the volume that it was meant for.
 */
#pragma once

#include "recovery/replica.h"

/* Gives the authority that has sent `welcome` its copies. Returns whether the log allows joining
 * it, and `newest_id`, which is the highest that this process has had from it. If not, it fills
 * `objection`. */
bool log_identity_check(struct replicas *replicas, struct primary_context *context,
                        const struct welcome_message *welcome, uint64_t newest_id,
                        struct objection_message *objection, struct failure *failure);

/* Every authority has been heard. */
void log_identity_settle(struct replicas *replicas);
