/* What the authorities of one server share. */
#pragma once

#include "nbdsrv/data.h"
#include "nbdsrv/operator.h"
#include "nbdsrv/state.h"

enum {
    /* In one volume's store. */
    PREMISES_OPS_MAX = NBD_OPS_MAX + 2 * DATA_OPS_MAX + OPERATORS_MAX + 1,
};

struct premises {
    struct io *io;
    const struct conf *conf;
    const struct conf_node *self;
    struct page_pool pages;
    struct nbd_server *nbd;
    struct reads reads;
    struct data_pools data, ceph_data; /* so that a slow Ceph holds no other store up */
    struct stored_state state;         /* the one that is being taken up */
    struct reporter reporter;
    /* A roster names this server. Returns whether it has a holder now. */
    bool (*needs_holder)(struct premises *premises, struct failure *failure);
};

/* Whether there are other nodes, or could be. If not, it exports one image under every name. */
static inline bool premises_have_cluster(const struct premises *premises)
{
    return premises->self->address.text[0] != '\0';
}
