/* A node's `address`: accepts links, checks each one's hello, and passes it to its new owner. */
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
    struct diag_limit complaints;
};

/* `self` and the address must outlive the door. */
bool acceptor_open(struct acceptor *acceptor, struct link_pool *pool, const struct hello *self,
                   const struct address *address,
                   void (*take_link)(struct acceptor *acceptor, struct link *link,
                                     const struct hello *hello),
                   struct failure *failure);

void acceptor_welcome(struct link *link, const struct link_handler *handler, void *user);

/* The same on a control link, with the authority's id and the last epoch that it has handed out. */
void acceptor_welcome_member(struct link *link, const struct link_handler *handler, void *user,
                             uint64_t id, uint64_t last_id);

/* Refuses a caller that knows another id. The door itself checks that of `self`, if any. */
bool acceptor_checks_cluster(struct link *link, const struct hello *hello, uint64_t cluster_id);

/* A final refusal is one that waiting will not change. It is printed on this side too. */
void acceptor_refuse(struct link *link, bool is_final, const char *format, ...) PRINTF(3, 4);
