/*
 * `deferctl accept`, at an authority. Each call returns 0, -EBUSY if it should be asked again, or
 * an error. `outcome` says what was done, or why not.
 */
#pragma once

#include "nbdsrv/state/state_verifier.h"

/* With the state, it accepts the stores that the lost state has marked. */
int acceptance_of_state(struct state_guard *guard, struct failure *outcome);

int acceptance_of_store(struct state_guard *guard, const char *name, struct failure *outcome);
