/* Serves the other clients: answers their lookups, and takes the blocks that they forward. */
#pragma once

#include "client/coop/coop_cache.h"
#include "cluster/acceptor.h"

struct guest_link {
    struct commons *commons;
    struct link *link;
    uint16_t tag;
    struct io_task tell_age;
    uint32_t told_age_ms;
};

struct guests {
    struct commons *commons;
    struct guest_link *links; /* by client id */
};

/* It reserves its pages. */
void guests_init(struct guests *guests, struct commons *commons);

/* Welcomes or refuses a LINK_CACHE. */
void guests_visit(struct guests *guests, struct link *link, const struct hello *hello);
