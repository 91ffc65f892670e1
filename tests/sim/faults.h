/* The faults that a random run piles up. */
#pragma once

#include "tests/sim/episode.h"

struct mode faults_any_mode(struct sim *sim, bool has_standby);

/* Draws the episode's next fault, and causes it. */
void faults_inject(struct episode *episode);

/* Ends them all, and starts every node that is down. */
void faults_heal(struct episode *episode);
