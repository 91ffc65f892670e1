/* A server's own authority: its state file, and the volumes that it opens at its start and later.
 */
#pragma once

#include "nbdsrv/authority.h"
#include "nbdsrv/state_file.h"

struct shelf {
    struct authority authority;
    struct state_file file;
    struct io_task review;
};

/* All but shelf_refresh() block. This one needs a zeroed shelf. It locks and reads the state. */
bool shelf_lock(struct shelf *shelf, struct premises *premises, struct failure *failure);

/* Opens the volumes, against what the state remembers, and takes that up. */
bool shelf_open(struct shelf *shelf, struct failure *failure);

/* Saves the state, and begins to serve. */
bool shelf_serve(struct shelf *shelf, struct failure *failure);

/* Opens its volumes among those that conf/growth.h has staged, up to `count`: all, or none. */
bool shelf_add(struct shelf *shelf, size_t count, struct failure *failure);

/* Once the config has grown: looks for backing stores that have too. */
void shelf_refresh(struct shelf *shelf);

void shelf_close(struct shelf *shelf);
