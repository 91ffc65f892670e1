/* A volume at the server. */
#pragma once

#include "cluster/volume_info.h"
#include "nbd/server.h"
#include "nbdsrv/reads.h"

struct server_volume {
    const struct conf_volume *conf;
    struct volume_info info;
    struct store store;
    struct leases leases;
    struct volume_reads reads;
    struct nbd_export export;
};

/* Wires its parts together, and makes its export. A NULL name matches every name. */
void server_volume_connect(struct server_volume *volume, const char *export_name);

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
