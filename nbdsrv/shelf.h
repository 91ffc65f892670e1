/* Opens the server's volumes: at its start, against what the state remembers, and later. */
#pragma once

#include "nbdsrv/state.h"

/* The user sets all but the last field. */
struct shelf {
    const struct conf *conf;
    struct registry *registry;
    struct reads *reads;
    struct page_pool *pages;
    struct nbd_server *nbd;
    size_t op_capacity;
    struct io_task review;
};

/* Both block. */
bool shelf_open(struct shelf *shelf, const struct stored_state *state, struct failure *failure);

/* Opens the volumes that conf/growth.h has staged, up to `count`: all of them, or none. */
bool shelf_add(struct shelf *shelf, size_t count, struct failure *failure);

/* Once the config has grown: looks for backing stores that have too. */
void shelf_refresh(struct shelf *shelf);

void shelf_close(struct shelf *shelf);
