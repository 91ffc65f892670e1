/* A volume at the server. */
#pragma once

#include "cluster/volume_info.h"
#include "nbd/server.h"
#include "nbdsrv/leases.h"

struct server_volume {
    const struct conf_volume *conf;
    struct volume_info info;
    struct store store;
    struct leases leases;
    struct nbd_export export;
};

struct server_volumes {
    struct server_volume *all;
    size_t count;
};

static inline struct server_volume *volumes_find(const struct server_volumes *volumes, uint64_t id)
{
    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].info.id == id)
            return &volumes->all[i];
    }
    return NULL;
}
