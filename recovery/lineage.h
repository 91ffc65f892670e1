/*
 * Which authority each copy in a log is from. An authority's epochs count on from its random id, so
 * an epoch shows that, and never names two copies.
 *
 * Only its own authority can say that a copy is not needed. One that is from none is never dropped
 * while it has data, and keeps this node off the volume that it was meant for.
 */
#pragma once

#include "recovery/membership.h"

/* The authority has this id and last epoch. Gives it its copies, and returns whether the log
 * and this process's memory allow joining it. If not, it fills `objection`.
 */
bool lineage_claim(struct copies *copies, struct membership *membership, uint64_t id,
                   uint64_t last_epoch, struct objection_message *objection,
                   struct failure *failure);

/* Every authority has been heard. */
void lineage_settle(struct copies *copies);
