/* Faults that put another store or state, or none, where the server expects its own. */
#pragma once

#include "tests/sim/faults/episode.h"

void fault_store_away(struct episode *episode);

/* Undoes that, and fails the run if the server has created or used another store meanwhile. */
void fault_stores_back(struct episode *episode);

/* The server starts on an empty or an old state. This comes alone, as a client or a mark must be
 * left to show that. */
void fault_wrong_state(struct episode *episode);
