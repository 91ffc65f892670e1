/* Holds the resources that all coordinators of one server share. */
#pragma once

#include "cluster/process_hooks.h"
#include "nbd/server.h"
#include "nbdsrv/data/data_pools.h"
#include "nbdsrv/data/reads.h"
#include "nbdsrv/state/stored_state.h"

enum {
    /* The most ops in one volume's store. The 4 are a probe, and the flushes of a drain, a stop and
     * the change map. */
    VOLUME_OPS_MAX = NBD_OPS_MAX + 2 * DATA_OPS_MAX + 4,
};

/* What a server's own state remembers of a volume on Ceph. */
struct known_image {
    const struct conf_volume *volume;
    bool is_known;           /* it has existed, so it is never created again */
    uint64_t coordinator_id; /* under which this server last served it, or 0 */
};

/* Reports the status of the whole server. */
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
    struct stored_state state; /* the state that a coordinator is loading */
    struct reporter reporter;
    struct known_image *images;
    size_t image_count;
    struct stream_table *own_table; /* its saves include `images`; NULL without a cluster */
    bool has_replica_node;
    /* Called when a replica set names this server. Returns whether a replica node is running. */
    bool (*needs_replica_node)(struct server_context *context, struct failure *failure);
};

/* Whether there are or could be other nodes. If not, the server exports one image under every
 * name. */
static inline bool server_context_has_cluster(const struct server_context *context)
{
    return context->self->address.text[0] != '\0';
}

/* Returns the volume's entry. If there is none, adds one with `is_known` false. */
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
