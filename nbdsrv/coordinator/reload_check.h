/*
 * What a reload needs of the stores before it changes anything: those of new volumes open, and the
 * present size of the files and devices that the server has. It waits for them off the loop.
 */
#pragma once

#include "nbdsrv/coordinator/local_coordinator.h"

struct reload_check {
    /* The user's. `failure` is NULL if all new stores are open. Otherwise they are closed again. */
    void (*done)(struct reload_check *check, const struct failure *failure);
    struct new_store *stores[CONF_VOLUMES_MAX]; /* of the volumes that are new here */
    size_t store_count;

    struct local_coordinator *local;
    uint64_t inspections[CONF_VOLUMES_MAX]; /* by the shelf's volumes; 0 for none */
    uint64_t started_ms;
    struct io_timer timer;
};

/* The volumes up to `count` have been staged by conf/reload.h. `done` runs in a later turn. */
void reload_check_start(struct reload_check *check, struct local_coordinator *local, size_t count);
