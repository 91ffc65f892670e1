/*
 * `deferctl accept`, at an authority. Each call returns 0, -EBUSY if it should be asked again, or
 * an error. `outcome` says what was done, or why not.
 */
#pragma once

#include "nbdsrv/state/state_verifier.h"

/* With the state, it accepts the stores that the lost state has marked. */
int accept_state(struct state_verifier *verifier, struct failure *outcome);

int accept_store(struct state_verifier *verifier, const char *name, struct failure *outcome);
