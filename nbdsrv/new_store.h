/* Opens the store of a volume that the state does not know, or knows with another `backing`. */
#pragma once

#include "base/store_driver.h"
#include "nbdsrv/backing.h"

struct new_store {
    struct backing *backing;
    struct store_facts facts;
    int handle; /* that the backing has; -1 for an NBD store */
};

/* Blocks. It creates a missing file only if `may_create` and the volume has a `size`. */
bool new_store_open(struct new_store *store, struct io *io, struct store_driver *driver,
                    const struct conf_volume *volume, bool may_create, struct failure *failure);
