/* Accepts links on a node's `address`, checks each HELLO, and passes the link to its new owner. */
#pragma once

#include "base/io/listener.h"
#include "cluster/link.h"

struct acceptor {
    /* Must end in acceptor_welcome() or acceptor_refuse(). */
    void (*take_link)(struct acceptor *acceptor, struct link *link, const struct hello *hello);
    const struct hello *self;
    struct link_pool *pool;
    struct listener listener;
    struct list handshakes; /* links that are not welcomed yet, the oldest first */
    struct diag_limit warning_limit;
};

/* `self` and the address must outlive the acceptor. */
bool acceptor_open(struct acceptor *acceptor, struct link_pool *pool, const struct hello *self,
                   const struct address *address,
                   void (*take_link)(struct acceptor *acceptor, struct link *link,
                                     const struct hello *hello),
                   struct failure *failure);

void acceptor_welcome(struct link *link, const struct link_handler *handler, void *user);

/* The same for a control link. `id` is the coordinator's id, and `last_id` is its id counter. */
void acceptor_welcome_member(struct link *link, const struct link_handler *handler, void *user,
                             uint64_t id, uint64_t last_id);

/* Refuses the link and returns false if the caller knows a different cluster id. The acceptor
 * itself makes this check with the id in `self`, if there is one. */
bool acceptor_checks_cluster(struct link *link, const struct hello *hello, uint64_t cluster_id);

/* A refusal is final if retrying will not help. A final refusal is also printed on this node. */
void acceptor_refuse(struct link *link, bool is_final, const char *format, ...) PRINTF(3, 4);
