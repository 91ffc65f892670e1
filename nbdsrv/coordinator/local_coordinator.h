/* A server's own authority: its state file, and the volumes that it opens at its start and later.
 */
#pragma once

#include "nbdsrv/coordinator/coordinator.h"
#include "nbdsrv/state/state_extension.h"
#include "nbdsrv/state/state_file.h"
#include "nbdsrv/store/new_store.h"
#include "nbdsrv/store/store_verifier.h"

struct shelf {
    struct authority authority;
    struct state_file file;
    struct store_driver *driver;
    struct state_extension extension; /* as read, until the first save */
    uint64_t state_inode;
    bool was_empty; /* the state, at the start */
    struct io_task follow_sizes, review_guards;
};

/* The first three block. This one needs a zeroed shelf. It locks and reads the state. */
bool shelf_lock(struct shelf *shelf, struct premises *premises, struct store_driver *driver,
                struct failure *failure);

/* Takes the state up. Stores are opened in the background, but for that of a new volume if the
 * server has no other. */
bool shelf_open(struct shelf *shelf, struct failure *failure);

/* Saves the state, and begins to listen for the clients. */
bool shelf_serve(struct shelf *shelf, struct failure *failure);

/* Whether the volume is one for this authority. */
bool shelf_has(const struct shelf *shelf, const struct conf_volume *conf);

/* Refuses a store that another of its volumes has. */
bool shelf_check_unused(const struct shelf *shelf, const struct conf_volume *conf,
                        const struct store_identity *identity, struct failure *failure);

/* Adds a volume that the config has gained, with its store open. */
void shelf_add(struct shelf *shelf, const struct conf_volume *conf, const struct new_store *store);

/* Once the config has grown: looks for backing stores that have too. For a file or device with a
 * guard, it goes by the last inspection. */
void shelf_refresh(struct shelf *shelf);

void shelf_report(const struct shelf *shelf, struct node_status *status);

void shelf_close(struct shelf *shelf);
