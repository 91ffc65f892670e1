/* A server's own authority: its state file, and the volumes that it opens at its start and later.
 */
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
    struct state_extension extension; /* as read, until the first save */
    uint64_t state_inode;
    bool was_empty; /* the state, at the start */
    struct io_task follow_sizes, review_verifiers;
};

/* The first three block. This one needs a zeroed shelf. It locks and reads the state. */
bool local_coordinator_lock(struct local_coordinator *local, struct server_context *context,
                            struct store_driver *driver, struct failure *failure);

/* Takes the state up. Stores are opened in the background, but for that of a new volume if the
 * server has no other. */
bool local_coordinator_open(struct local_coordinator *local, struct failure *failure);

/* Saves the state, and begins to listen for the clients. */
bool local_coordinator_serve(struct local_coordinator *local, struct failure *failure);

/* Whether the volume is one for this authority. */
bool local_coordinator_has(const struct local_coordinator *local, const struct conf_volume *conf);

/* Refuses a store that another of its volumes has. */
bool local_coordinator_check_unused(const struct local_coordinator *local,
                                    const struct conf_volume *conf,
                                    const struct store_identity *identity, struct failure *failure);

/* Adds a volume that the config has gained, with its store open. */
void local_coordinator_add(struct local_coordinator *local, const struct conf_volume *conf,
                           const struct new_store *store);

/* Once the config has grown: looks for backing stores that have too. For a file or device with a
 * guard, it goes by the last inspection. */
void local_coordinator_refresh(struct local_coordinator *local);

void local_coordinator_report(const struct local_coordinator *local, struct node_status *status);

void local_coordinator_close(struct local_coordinator *local);
