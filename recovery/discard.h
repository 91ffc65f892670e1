/* `deferctl recover --discard` at a stream's owner: gives up the gaps that no donor repairs. */
#pragma once

#include "recovery/replica.h"

/* Both need a copy whose role is owner. */

/* Whether it has gaps, and nothing is being done about them. */
bool replica_is_blocked(const struct replica *replica);

/* Answers MESSAGE_DISCARD. */
void replica_discard_gaps(struct replica *replica);
