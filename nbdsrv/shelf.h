/* A server's own authority: its state file, and the volumes that it opens at its start and later.
 */
#pragma once

#include "nbdsrv/authority.h"
#include "nbdsrv/state_extension.h"
#include "nbdsrv/state_file.h"
#include "nbdsrv/store_guard.h"

struct shelf {
    struct authority authority;
    struct state_file file;
    struct store_driver *driver;
    struct state_extension extension; /* as read, until the first save */
    uint64_t state_inode;
    struct io_task follow_sizes, review_guards;
};

/* All but the last three block. This one needs a zeroed shelf. It locks and reads the state. */
bool shelf_lock(struct shelf *shelf, struct premises *premises, struct store_driver *driver,
                struct failure *failure);

/* Takes the state up. It opens the stores of new volumes now, and the others in the background. */
bool shelf_open(struct shelf *shelf, struct failure *failure);

/* Saves the state, and begins to listen for the clients. */
bool shelf_serve(struct shelf *shelf, struct failure *failure);

/* Opens its volumes among those that conf/growth.h has staged, up to `count`: all, or none. */
bool shelf_add(struct shelf *shelf, size_t count, struct failure *failure);

/* Once the config has grown: looks for backing stores that have too. */
void shelf_refresh(struct shelf *shelf);

void shelf_report(const struct shelf *shelf, struct node_status *status);

void shelf_close(struct shelf *shelf);
