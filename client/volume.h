/*
 * Defines the state of a volume at a client. dispatch.c receives its ops, and read.c and write.c
 * carry them out. volume_events.c handles the events from its server and its stream.
 */
#pragma once

#include "client/cache/disk/disk_cache.h"
#include "client/cache/read_ahead.h"
#include "client/flush_predictor.h"
#include "client/lease_table.h"
#include "client/write_bypass.h"
#include "client/write_permission.h"
#include "nbd/server.h"
#include "recovery/replica_node.h"

/* State that all of a client's volumes share. */
struct client_context {
    struct io *io;
    const struct conf *conf;
    struct replica_node *replica_node;
    struct nbd_server *nbd;
    struct page_pool *pages;
    struct coop_cache coop;
    struct disk_cache *disk_cache; /* or NULL */
    /* Whether a kernel device is attached to the volume, even if it is not connected now. */
    bool (*has_device)(struct client_context *context, const struct conf_volume *volume);
    struct list volumes;
    size_t own_op_count; /* the most ops that the client's modules submit, apart from read-ahead */
    struct op_pool read_ahead_ops;
    struct budget read_ahead_budget;
    struct pool requests;
    struct request_room *rooms; /* indexed like `requests` */
};

enum request_phase {
    PHASE_WAITING,        /* for a lease, a stream, credit or the server */
    PHASE_FETCHING,       /* a read, from the server */
    PHASE_READING_STREAM, /* a read, from the stream */
    PHASE_THROUGH,        /* a write or a status, at the server */
    PHASE_UNACKED,        /* for `sequence` to reach the keeper */
    PHASE_UNLOGGED,       /* for `sequence` to reach the logs */
    PHASE_COUNT,
};

struct client_volume {
    struct client_context *context;
    const struct conf_volume *conf;
    struct member_volume *member;
    struct list link;
    uint32_t key; /* in the cache */
    struct volume_info info;
    struct nbd_export export;
    struct lease_table leases;
    struct write_permission permission;
    struct disk_volume *disk; /* NULL if it uses no disk cache */
    struct read_ahead read_ahead;
    struct budget_account read_ahead_account;
    struct op_load read_ahead_load;
    struct write_bypass bypass;
    struct flush_predictor flush_predictor;

    struct primary *primary; /* of its own stream; NULL without one */
    struct primary_observer observer;
    uint64_t first_stream_id; /* of this incarnation */
    bool is_opening, knows_replica_sets;
    uint64_t open_again_ms;
    uint64_t failed_sequence; /* a failed write; reads of it wait until the keeper has it */

    struct list phases[PHASE_COUNT];
    size_t waiting_writes, repeated_reads;
    uint64_t last_order, write_progress_ms;
    uint64_t first_fetched_order; /* the oldest read whose fetch ended since the last tick */
    struct io_task pump;
    struct io_timer tick;
    struct diag_limit warning_limit;
};

#define EACH_CLIENT_VOLUME(at, context)                                                            \
    LIST_EACH (at, &(context)->volumes, struct client_volume, link)

/* Schedules dispatch_run(). Call it when something that requests may be waiting for has changed. */
static inline void volume_wake(struct client_volume *volume)
{
    io_soon(volume->context->io, &volume->pump);
}

static inline struct session *volume_session(const struct client_volume *volume)
{
    return volume->leases.session;
}
