/* A node's `address`: accepts links, checks each one's hello, and passes it to its new owner. */
#pragma once

#include "base/io/listener.h"
#include "cluster/link.h"

struct door {
    /* Must end in door_welcome() or door_refuse(). */
    void (*visit)(struct door *door, struct link *link, const struct hello *hello);
    const struct hello *self;
    struct link_pool *pool;
    struct listener listener;
    struct list strangers; /* links that are not welcomed yet, the oldest first */
    struct diag_limit complaints;
};

/* `self` and the address must outlive the door. */
bool door_open(struct door *door, struct link_pool *pool, const struct hello *self,
               const struct address *address,
               void (*visit)(struct door *door, struct link *link, const struct hello *hello),
               struct failure *failure);

void door_welcome(struct link *link, const struct link_handler *handler, void *owner);

/* The same on a control link, with the authority's id and the last epoch that it has handed out. */
void door_welcome_member(struct link *link, const struct link_handler *handler, void *owner,
                         uint64_t id, uint64_t epoch);

/* Refuses a caller that knows another id. The door itself checks that of `self`, if any. */
bool door_checks_cluster(struct link *link, const struct hello *hello, uint64_t cluster_id);

/* A final refusal is one that waiting will not change. It is printed on this side too. */
void door_refuse(struct link *link, bool is_final, const char *format, ...) PRINTF(3, 4);
