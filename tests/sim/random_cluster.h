/* Draws a cluster and its users from the simulator's seed. */
#pragma once

#include "tests/sim/world.h"

/* Needs `sim` to be initialised. Starts the daemons. They may not know the last volume yet. */
void draw_world(struct world *world);

/* For the next start of each daemon. */
void draw_modes(struct world *world);
