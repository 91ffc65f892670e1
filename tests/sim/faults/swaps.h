/* Puts another disk, or none, at the path of a store or a state, and later the right one again. */
#pragma once

#include "tests/sim/machine/disk.h"

/* Takes the disk at `path` away, and returns it. Descriptors that are open on it stay good. */
struct sim_disk *swap_out(struct sim *sim, const char *path);

/* The disk that was taken away from `path`, or NULL. */
struct sim_disk *swap_find(struct sim *sim, const char *path);

/* Puts it back. Returns what lay there meanwhile, which is at no path now; or NULL. */
struct sim_disk *swap_back(struct sim *sim, const char *path);

/* A new disk with the same bytes and the same mark. */
struct sim_disk *swap_copy(struct sim_disk *disk, const char *path);

/* Moves a disk to a free path. */
void swap_move(struct sim_disk *disk, const char *path);

/* The last epoch in a server's state file. */
uint64_t swap_state_last_id(const struct sim_disk *state);
