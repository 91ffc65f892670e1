/* Opens the store of a volume that the state does not know, or knows with another `backing`. */
#pragma once

#include "base/io/store_driver.h"
#include "nbdsrv/store/backing.h"

struct new_store {
    /* Valid once the store is open. */
    struct backing *backing;
    struct store_facts facts;
    int handle; /* the backing's handle; -1 for an NBD store */

    struct io *io;
    struct conf_volume volume; /* a copy, as a call that hangs may outlast a refused config */
    struct store_job job;
    int result; /* of the job; 1 while it runs */
    bool is_abandoned;
};

/* A missing file is created only if `may_create` and the volume has a `size`. */
static inline unsigned new_store_open_flags(const struct conf_volume *volume, bool may_create)
{
    return (volume->read_only ? IO_OPEN_READ_ONLY : 0) |
           (may_create && volume->size ? IO_OPEN_CREATE : 0);
}

/* Blocks, and returns NULL on failure. */
struct new_store *new_store_open(struct io *io, struct store_driver *driver,
                                 const struct conf_volume *volume, bool may_create,
                                 struct failure *failure);

/* Like new_store_open(), but in the background. It is for a volume that is not in the state. */
struct new_store *new_store_begin(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume);

/* Returns 1 while it is being opened, 0 once it is open, or -1. */
int new_store_poll(struct new_store *store, struct failure *failure);

/* Closes the store, at once or when the call that opens it has ended. */
void new_store_abandon(struct new_store *store);
