/*
 * Carries out `deferctl recover --discard` at a stream's primary: gives up the gaps that no repair
 * source is repairing.
 */
#pragma once

#include "recovery/replica.h"

/* Both functions need a replica with ROLE_PRIMARY. */

/* Whether the replica has gaps that are neither being repaired nor being marked clean. */
bool replica_is_blocked(const struct replica *replica);

/* Handles MESSAGE_DISCARD, and replies to it. */
void replica_discard_gaps(struct replica *replica);
