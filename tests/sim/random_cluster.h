/* Builds a random cluster and its users from the simulator's seed. */
#pragma once

#include "tests/sim/world.h"

/* `world->sim` must be initialised. Starts the daemons, whose config may lack the last volume. */
void draw_world(struct world *world, bool has_disk_caches, bool has_one_writer);

/* Picks random limits, or none. Each daemon uses them from its next start or reload. */
void draw_limits(struct world *world, size_t volume);

/* Picks random modes for the volumes. Each daemon uses them from its next start. */
void draw_modes(struct world *world);
