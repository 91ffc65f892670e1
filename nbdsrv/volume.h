/* A volume at the server. */
#pragma once

#include "cluster/volume_info.h"
#include "nbd/server.h"
#include "nbdsrv/attendance.h"
#include "nbdsrv/reads.h"

struct server_volume {
    const struct conf_volume *conf;
    struct volume_info info;
    /* A new volume, or a new size, is announced only once the state has it. */
    uint64_t wanted_size, saving_size;
    bool is_announced, is_saving;
    struct store store;
    struct leases leases;
    struct volume_reads reads;
    struct attendance attendance;
    struct nbd_server *nbd;
    struct nbd_export export;
};

/* Wires its parts together, and makes its export. A NULL name matches every name. */
void server_volume_connect(struct server_volume *volume, struct nbd_server *nbd,
                           const char *export_name);

/* Puts it in use, at this size. */
void server_volume_announce(struct server_volume *volume, uint64_t size);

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
