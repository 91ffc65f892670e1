/* What the authorities of one server share. */
#pragma once

#include "cluster/process_hooks.h"
#include "nbd/server.h"
#include "nbdsrv/data/data_pools.h"
#include "nbdsrv/data/reads.h"
#include "nbdsrv/state/stored_state.h"

enum {
    /* In one volume's store, with a drain's flush, a stop's, and a probe. */
    VOLUME_OPS_MAX = NBD_OPS_MAX + 2 * DATA_OPS_MAX + 3,
};

/* What a server's own state remembers of a volume on Ceph. */
struct known_image {
    const struct conf_volume *volume;
    bool is_known;           /* so it is never created again */
    uint64_t coordinator_id; /* that this server has last served it under; or 0 */
};

/* The status is that of the whole server. */
struct reporter {
    json_t *(*report)(struct reporter *reporter); /* as status_to_json() */
    struct process *process;                      /* or NULL */
};

struct server_context {
    struct io *io;
    const struct conf *conf;
    const struct conf_node *self;
    struct page_pool pages;
    struct nbd_server *nbd;
    struct reads reads;
    struct data_pools data;
    struct budget store_budget;
    struct stored_state state; /* the one that is being taken up */
    struct reporter reporter;
    struct known_image *images;
    size_t image_count;
    struct stream_table *own_table; /* whose saves include those; NULL without a cluster */
    bool has_replica_node;
    /* A roster names this server. Returns whether it has a holder now. */
    bool (*needs_replica_node)(struct server_context *context, struct failure *failure);
};

/* Whether there are other nodes, or could be. If not, it exports one image under every name. */
static inline bool server_context_have_cluster(const struct server_context *context)
{
    return context->self->address.text[0] != '\0';
}

/* Adds one that is not known yet if the volume has none. */
static inline struct known_image *server_context_image(struct server_context *context,
                                                       const struct conf_volume *volume)
{
    for (size_t i = 0; i < context->image_count; i++) {
        if (context->images[i].volume == volume)
            return &context->images[i];
    }
    context->images[context->image_count].volume = volume;
    return &context->images[context->image_count++];
}
