/*
 * Checks the stores before a reload changes anything. It opens the stores of new volumes, and
 * measures the files and devices that the server already has. It does not block the event loop.
 */
#pragma once

#include "nbdsrv/coordinator/local_coordinator.h"

struct reload_check {
    /* Set by the user. `failure` is NULL if all new stores are open. Otherwise they have been
     * closed again. */
    void (*done)(struct reload_check *check, const struct failure *failure);
    struct new_store *stores[CONF_VOLUMES_MAX]; /* of the volumes that are new on this server */
    size_t store_count;

    struct local_coordinator *local;
    uint64_t inspections[CONF_VOLUMES_MAX]; /* by index in `local`'s volumes; 0 for none */
    uint64_t started_ms;
    struct io_timer timer;
};

/* conf/reload.h must have staged the volumes up to `count`. `done` runs in a later turn of the
 * event loop. */
void reload_check_start(struct reload_check *check, struct local_coordinator *local, size_t count);
