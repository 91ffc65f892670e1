/* Faults that remove or replace a server's backing store or state file. */
#pragma once

#include "tests/sim/faults/episode.h"

void fault_store_away(struct episode *episode);

/* Undoes fault_store_away(). Fails the run if the server has created or used another store in the
 * meantime. */
void fault_stores_back(struct episode *episode);

/* Starts the server on an empty or outdated state. This must be the episode's only fault, because a
 * running client or a store's mark must remain to prove the state wrong. */
void fault_wrong_state(struct episode *episode);
