#include "bench/compare/sim_cluster.h"

#include "base/io/conn.h"
#include "client/client.h"
#include "ctl/common/cluster_status.h"
#include "nbd/protocol.h"
#include "nbdsrv/server.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/kernel.h"
#include "tests/sim/machine/stores.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    /* So that heartbeats are a small part of the messages. */
    LEASE_MS = 60000,
    SETTLE_MS = 2000,
    LOG_DISK_US = 100,
    GREETING_BYTES = 18 + 10,
};

/* One NBD connection. */
struct nbd_conn {
    struct conn conn;
    struct sim_cluster *sim_cluster;
    size_t awaited_bytes;
    uint64_t sent_us;
    bool awaits_header;
};

struct sim_cluster_client {
    struct client *daemon;
    struct sim_kernel kernel;
    struct nbd_conn nbd_conns[2]; /* to the shared volume, and to its own */
};

struct sim_cluster {
    const struct workload *workload;
    struct sim_memory memory;
    struct sim sim;
    struct conf conf;
    struct sim_cluster_client clients[WORKLOAD_CLIENTS_MAX];
    struct io *io;
    struct conn_pool conns;
    uint64_t read_us;
    bool has_failed;
};

/* The NBD clients. */

static bool is_busy(const struct sim_cluster_client *client)
{
    return client->nbd_conns[0].awaited_bytes + client->nbd_conns[1].awaited_bytes > 0;
}

static void nbd_conn_ready(struct conn *conn)
{
    struct nbd_conn *nbd_conn = container_of(conn, struct nbd_conn, conn);
    size_t length;
    const uint8_t *bytes = conn_input(conn, &length);

    if (length == 0 || length < nbd_conn->awaited_bytes)
        return;
    nbd_conn->sim_cluster->has_failed |= length != nbd_conn->awaited_bytes ||
                                         (nbd_conn->awaits_header && !bytes_are_zero(bytes + 4, 4));
    if (length > BLOCK_BYTES)
        nbd_conn->sim_cluster->read_us +=
            nbd_conn->sim_cluster->sim.now_us - nbd_conn->sent_us + LOCAL_US;
    nbd_conn->awaited_bytes = 0;
    conn_consume(conn, length);
}

static void nbd_conn_closed(struct conn *conn)
{
    container_of(conn, struct nbd_conn, conn)->sim_cluster->has_failed = true;
}

static void nbd_conn_open(struct sim_cluster *sim_cluster, struct nbd_conn *nbd_conn, size_t client,
                          size_t volume)
{
    static const struct conn_handler handler = {.ready = nbd_conn_ready, .closed = nbd_conn_closed};
    const char *name = sim_cluster->conf.volumes[volume].name;
    uint8_t bytes[4 + NBD_OPTION_HEADER_BYTES];
    struct encoder encoder = encoder_of(bytes, sizeof bytes);

    *nbd_conn = (struct nbd_conn){.sim_cluster = sim_cluster, .awaited_bytes = GREETING_BYTES};
    encode_u32(&encoder, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    encode_u64(&encoder, NBD_OPTION_MAGIC);
    encode_u32(&encoder, NBD_OPTION_EXPORT_NAME);
    encode_u32(&encoder, (uint32_t)strlen(name));
    conn_connect(&nbd_conn->conn, &sim_cluster->conns, &handler,
                 &sim_cluster->conf.clients[client].nbd);
    conn_write(&nbd_conn->conn, bytes, sizeof bytes);
    conn_write(&nbd_conn->conn, name, strlen(name));
}

static void await_client(struct sim_cluster *sim_cluster, size_t client)
{
    while (is_busy(&sim_cluster->clients[client]) && !sim_cluster->has_failed)
        sim_step(&sim_cluster->sim, UINT64_MAX);
}

/* Sends accesses in the workload's order, each as soon as its client is idle. */
static void submit(struct sim_cluster *sim_cluster, const struct access *access)
{
    const struct workload *workload = sim_cluster->workload;
    bool is_private = access->block >= workload->shared_blocks;
    struct nbd_conn *nbd_conn = &sim_cluster->clients[access->client].nbd_conns[is_private];
    uint64_t block = is_private
                         ? (access->block - workload->shared_blocks) % workload->private_blocks
                         : access->block;
    uint8_t bytes[NBD_REQUEST_BYTES + BLOCK_BYTES] = {0};
    struct encoder encoder = encoder_of(bytes, sizeof bytes);

    await_client(sim_cluster, access->client);
    encode_u32(&encoder, NBD_REQUEST_MAGIC);
    encode_u32(&encoder, access->is_write ? NBD_WRITE : NBD_READ);
    encode_u64(&encoder, 0);
    encode_u64(&encoder, block * BLOCK_BYTES);
    encode_u32(&encoder, BLOCK_BYTES);
    conn_write(&nbd_conn->conn, bytes, access->is_write ? sizeof bytes : NBD_REQUEST_BYTES);
    nbd_conn->awaited_bytes = NBD_SIMPLE_REPLY_BYTES + (access->is_write ? 0 : BLOCK_BYTES);
    nbd_conn->awaits_header = true;
    nbd_conn->sent_us = sim_cluster->sim.now_us;
}

/* The cluster. */

static void configure(struct sim_cluster *sim_cluster, enum cooperation policy)
{
    const struct workload *workload = sim_cluster->workload;
    struct conf *conf = &sim_cluster->conf;

    *conf = conf_defaults();
    conf->cooperation = policy;
    conf->lease_ms = LEASE_MS;
    conf->reads_ahead = false; /* the ideal caches do not read ahead either */
    conf->server_count = 1;
    conf->client_count = workload->client_count;
    conf->member_capacity = conf_node_count(conf);
    conf->volume_count = conf->volume_capacity = 1 + workload->private_count;
    conf->servers = calloc(1, sizeof *conf->servers);
    conf->clients = calloc(conf->client_count, sizeof *conf->clients);
    conf->volumes = calloc(conf->volume_capacity, sizeof *conf->volumes);
    ASSERT(conf->servers && conf->clients && conf->volumes);
    conf_assign_ids(conf);
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        struct conf_node *node = conf_node(conf, i);

        snprintf(node->name, sizeof node->name, "n%zu", i);
        text_copy(node->state_dir, sizeof node->state_dir, node->name);
        text_copy(node->address.text, sizeof node->address.text, node->name);
        text_copy(node->address.host, sizeof node->address.host, node->name);
        node->nbd = node->address;
        node->address.port = 1;
        node->nbd.port = 2;
        node->cache_bytes = i ? workload->cache_bytes : workload->server_cache_bytes;
        node->peer = i ? conf_client_after(conf, i, 1) : 0;
        node->log_bytes = 64 * MIB;
        if (i > 0 && workload->has_writes)
            snprintf(node->log, sizeof node->log, "log%zu", i);
    }
    for (size_t i = 0; i < conf->volume_count; i++) {
        struct conf_volume *volume = &conf->volumes[i];

        snprintf(volume->name, sizeof volume->name, "v%zu", i);
        text_copy(volume->backing, sizeof volume->backing, volume->name);
        volume->size =
            (uint64_t)(i ? workload->private_blocks : workload->shared_blocks) * BLOCK_BYTES;
        volume->mode = conf->mode;
    }
}

static void let_time_pass(struct sim_cluster *sim_cluster, uint64_t duration_ms)
{
    for (uint64_t end_us = sim_cluster->sim.now_us + duration_ms * 1000;
         sim_cluster->sim.now_us < end_us;)
        sim_step(&sim_cluster->sim, end_us);
}

static bool start(struct sim_cluster *sim_cluster, struct failure *failure)
{
    struct conf *conf = &sim_cluster->conf;
    struct sim *sim = &sim_cluster->sim;
    struct io *server_io;

    sim_init(sim, 1, &sim_cluster->memory);
    sim->is_steady = true;
    sim->latency_us = MESSAGE_US;
    sim->block_us = BLOCK_US;
    for (size_t i = 0; i < conf_node_count(conf); i++)
        sim_add_host(sim, conf_node(conf, i)->name)->drift_ppm = 0;
    sim_cluster->io = sim_boot(sim_add_host(sim, "user"));
    conn_pool_init(&sim_cluster->conns, sim_cluster->io, 2 * conf->client_count);
    server_io = sim_boot(&sim->hosts[0]);
    if (!server_start(server_io, conf, conf->servers,
                      (struct server_host){.stores = sim_stores_create(server_io)}, failure))
        return false;
    for (size_t i = 1; i <= conf->client_count; i++) {
        struct sim_cluster_client *client = &sim_cluster->clients[i - 1];
        struct io *io = sim_boot(&sim->hosts[i]);

        client->daemon = client_start(
            io, conf, conf_node(conf, i),
            (struct client_host){.devices = sim_kernel_serve(&client->kernel, &sim->hosts[i])},
            failure);
        if (!client->daemon)
            return false;
    }
    LIST_EACH (disk, &sim->disks, struct sim_disk, link)
        disk->latency_us = disk->path[0] == 'v' ? DISK_US : LOG_DISK_US;
    let_time_pass(sim_cluster, SETTLE_MS);
    return true;
}

/* A host has a volume open only if it uses it. */
static void connect_users(struct sim_cluster *sim_cluster)
{
    const struct workload *workload = sim_cluster->workload;

    for (const struct access *at = workload->accesses; at < workload->accesses + workload->count;
         at++) {
        bool is_private = at->block >= workload->shared_blocks;
        struct nbd_conn *nbd_conn = &sim_cluster->clients[at->client].nbd_conns[is_private];

        if (!nbd_conn->sim_cluster)
            nbd_conn_open(sim_cluster, nbd_conn, at->client,
                          is_private ? 1 + (size_t)at->client : 0);
    }
    let_time_pass(sim_cluster, SETTLE_MS);
}

/* Adds the current counters to `outcome`, or subtracts them if `sign` is -1. At this point,
 * `hits.server` still includes the disk reads. */
static void count(struct sim_cluster *sim_cluster, struct outcome *outcome, int sign)
{
    uint64_t factor = (uint64_t)sign;

    for (size_t i = 0; i < sim_cluster->conf.client_count; i++)
        await_client(sim_cluster, i);
    for (size_t i = 0; i < sim_cluster->conf.client_count; i++) {
        json_t *status = client_status(sim_cluster->clients[i].daemon);
        const json_t *node = json_object_get(status, "node");

        outcome->hits.local += factor * status_json_number(node, "read_local_blocks");
        outcome->hits.peer += factor * status_json_number(node, "read_peer_blocks");
        outcome->hits.server += factor * status_json_number(node, "read_server_blocks");
        outcome->forward_count += factor * status_json_number(node, "forwarded_blocks");
        outcome->lookup_count += factor * (status_json_number(node, "peer_lookups") +
                                           status_json_number(node, "server_reads"));
        json_decref(status);
    }
    for (size_t i = 0; i < sim_cluster->conf.volume_count; i++)
        outcome->hits.disk +=
            factor *
            (disk_find(&sim_cluster->sim, sim_cluster->conf.volumes[i].backing)->read_bytes /
             BLOCK_BYTES);
    for (size_t i = 0; i < conf_node_count(&sim_cluster->conf); i++)
        outcome->packet_count += factor * sim_cluster->sim.hosts[i].packet_count;
    outcome->server_packet_count += factor * sim_cluster->sim.hosts[0].packet_count;
    outcome->read_us += factor * sim_cluster->read_us;
}

bool sim_cluster_run(const struct workload *workload, enum cooperation policy,
                     struct outcome *outcome, struct failure *failure)
{
    struct sim_cluster *sim_cluster = calloc(1, sizeof *sim_cluster);
    bool is_sound;

    ASSERT(sim_cluster);
    *outcome = (struct outcome){0};
    sim_cluster->workload = workload;
    configure(sim_cluster, policy);
    is_sound = start(sim_cluster, failure);
    if (is_sound) {
        connect_users(sim_cluster);
        for (size_t i = 0; i < workload->count && !sim_cluster->has_failed; i++) {
            if (i == workload->warm_up_count)
                count(sim_cluster, outcome, -1);
            submit(sim_cluster, &workload->accesses[i]);
        }
        count(sim_cluster, outcome, 1);
        outcome->hits.server -= min_u64(outcome->hits.disk, outcome->hits.server);
        outcome->packet_count /= 2; /* each was counted at both ends */
        is_sound =
            !sim_cluster->has_failed || FAIL(failure, "a request has failed; try SIM_VERBOSE=1");
    }
    sim_free(&sim_cluster->sim);
    sim_memory_free(&sim_cluster->memory);
    conf_free(&sim_cluster->conf);
    free(sim_cluster);
    return is_sound;
}
