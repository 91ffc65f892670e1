/* Runs a server's own coordinator, whose state is in a local file. It opens its volumes at startup
 * and on a reload. */
#pragma once

#include "nbdsrv/coordinator/coordinator.h"
#include "nbdsrv/state/state_extension.h"
#include "nbdsrv/state/state_file.h"
#include "nbdsrv/store/new_store.h"
#include "nbdsrv/store/store_verifier.h"

struct local_coordinator {
    struct coordinator coordinator;
    struct state_file file;
    struct store_driver *driver;
    struct state_extension extension; /* as read from the file, until the first save */
    uint64_t state_inode;
    bool was_empty; /* the state was empty at startup */
    struct io_task follow_sizes, review_verifiers;
};

/* Locks and reads the state. `local` must be zeroed. This function and the next two block. */
bool local_coordinator_lock(struct local_coordinator *local, struct server_context *context,
                            struct store_driver *driver, struct failure *failure);

/* Loads the state into the coordinator. Stores open in the background, except the store of a new
 * volume that is the server's only one. */
bool local_coordinator_open(struct local_coordinator *local, struct failure *failure);

/* Saves the state, and starts waiting for the clients to agree to it. */
bool local_coordinator_serve(struct local_coordinator *local, struct failure *failure);

/* Whether the volume belongs to this coordinator. */
bool local_coordinator_has(const struct local_coordinator *local, const struct conf_volume *conf);

/* Fails if another volume of this coordinator uses the store. */
bool local_coordinator_check_unused(const struct local_coordinator *local,
                                    const struct conf_volume *conf,
                                    const struct store_identity *identity, struct failure *failure);

/* Adds a volume that is new in the config. Its store must be open. */
void local_coordinator_add(struct local_coordinator *local, const struct conf_volume *conf,
                           const struct new_store *store);

/* Call this after a reload. It checks whether the backing stores have grown. For a file or device
 * with a store verifier, it uses the size from the last inspection. */
void local_coordinator_refresh(struct local_coordinator *local);

void local_coordinator_report(const struct local_coordinator *local, struct node_status *status);

/* For a server that is stopping. Call it until it returns true, so that the next start can keep the
 * change maps. */
bool local_coordinator_park(struct local_coordinator *local);

void local_coordinator_close(struct local_coordinator *local);
