/*
 * Serves this client's cache to other clients: answers their lookups, and stores the blocks that
 * they forward.
 */
#pragma once

#include "client/coop/coop_cache.h"
#include "client/coop/peer_disk_reads.h"
#include "cluster/acceptor.h"

struct peer_cache_link {
    struct coop_cache *coop;
    struct link *link;
    uint16_t client_id;
    struct io_task tell_age;
    uint32_t told_age_ms;
    struct peer_disk_reads disk_reads;
};

struct peer_cache_server {
    struct coop_cache *coop;
    struct peer_cache_link *links; /* by client id */
    struct pool disk_reads;
};

/* Reserves the pages for replies that wait to be sent. */
void peer_cache_server_init(struct peer_cache_server *peer_server, struct coop_cache *coop);

/* Welcomes or refuses a LINK_CACHE. */
void peer_cache_server_take_link(struct peer_cache_server *peer_server, struct link *link,
                                 const struct hello *hello);
