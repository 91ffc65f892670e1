/*
 * Carries out `deferctl accept` at a coordinator. Each function returns 0, -EBUSY if the caller
 * should try again, or another error. `outcome` says what was done, or why nothing was.
 */
#pragma once

#include "nbdsrv/state/state_verifier.h"

/* Accepts the current state, and also the stores that carry a mark of the lost state. */
int accept_state(struct state_verifier *verifier, struct failure *outcome);

int accept_store(struct state_verifier *verifier, const char *name, struct failure *outcome);
