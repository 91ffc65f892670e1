/* `deferctl recover --discard` at a stream's owner: gives up the gaps that no donor repairs. */
#pragma once

#include "recovery/replica.h"

/* Both need a copy whose role is owner. */

/* Whether it has gaps, and nothing is being done about them. */
bool copy_is_blocked(const struct copy *copy);

/* Answers MESSAGE_DISCARD. */
void copy_discard_gaps(struct copy *copy);
