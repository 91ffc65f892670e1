/* Ties together the server's parts for one volume: its store, leases, reads and NBD export. */
#pragma once

#include "cluster/messages/volume_info.h"
#include "cluster/op_calls.h"
#include "nbd/server.h"
#include "nbdsrv/coordinator/drain_store_flush.h"
#include "nbdsrv/coordinator/writer/one_writer.h"
#include "nbdsrv/data/admission.h"
#include "nbdsrv/data/open_tracker.h"
#include "nbdsrv/data/reads.h"
#include "nbdsrv/store/store_monitor.h"

struct server_volume {
    const struct conf_volume *conf;
    struct volume_info info;
    /* A new volume, or a new size, is announced only after it has been saved in the state. */
    uint64_t wanted_size, saving_size;
    bool is_announced, is_saving;
    bool is_withheld;              /* not announced to clients until its store has been checked */
    bool is_unopened;              /* it is new and has no store yet, so the state leaves it out */
    bool is_blocked;               /* its store is missing or foreign, so no stream may open */
    char backing[CONF_PATH_BYTES]; /* as the config had it when the store was accepted */
    const char *format;            /* of a new store that does not look raw; else NULL */
    uint64_t stream_change_id;     /* of the last saved change to its streams in this run */
    struct store_verifier *verifier; /* NULL on Ceph, and without a cluster */
    struct store store;
    struct store_monitor monitor;
    struct change_map changes;
    struct map_file *map_file; /* NULL on Ceph, and without a cluster */
    struct drain_flush drain_flush;
    struct leases leases;
    struct one_writer one_writer;
    struct volume_reads reads;
    struct open_tracker open_tracker;
    struct admission admissions[DATA_LINK_KINDS];
    struct nbd_server *nbd;
    struct nbd_export export;
};

struct server_context;

/* Connects the volume's parts, and creates its export. `volume` must be zeroed. */
void server_volume_init(struct server_volume *volume, struct server_context *context,
                        struct members *members, const struct conf_volume *conf,
                        struct backing *backing);

/* Sets the volume's id and size. */
void server_volume_identify(struct server_volume *volume, struct volume_info info);

/* Starts serving the volume, at this size. */
void server_volume_announce(struct server_volume *volume, uint64_t size);

/* Call this when a save of the state begins. That save records the volume's `wanted_size`. */
void server_volume_begin_save(struct server_volume *volume);

/* Counts losses of acknowledged writes, and records the stream and writer of the last loss. */
void server_volume_note_loss(struct server_volume *volume, uint64_t count, uint64_t stream_id,
                             const char *writer);

/* Empties the server's cache of the volume, and has every disk cache drop its blocks. */
void server_volume_drop_caches(struct server_volume *volume, const char *reason);

/* Stops serving the volume, and fails all requests that wait for it. */
void server_volume_withdraw(struct server_volume *volume);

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
