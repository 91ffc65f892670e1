/* Removes or replaces the simulated disk at the path of a store or state file, and restores it. */
#pragma once

#include "tests/sim/machine/disk.h"

/* Moves the disk at `path` away, and returns it. Descriptors that are open on it stay valid. */
struct sim_disk *swap_out(struct sim *sim, const char *path);

/* Returns the disk that was moved away from `path`, or NULL. */
struct sim_disk *swap_find(struct sim *sim, const char *path);

/* Restores the disk that was moved away from `path`. Returns the disk that replaced it, which is
 * left without a path, or NULL if there was none. */
struct sim_disk *swap_back(struct sim *sim, const char *path);

/* Returns a new disk with the same content and the same mark. */
struct sim_disk *swap_copy(struct sim_disk *disk, const char *path);

/* Moves a disk to a free path. */
void swap_move(struct sim_disk *disk, const char *path);

/* Returns the value of the id counter in a server's state file. */
uint64_t swap_state_last_id(const struct sim_disk *state);
