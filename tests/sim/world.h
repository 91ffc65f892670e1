/* A simulated cluster of production daemons, its users, and the oracles that check their I/O. */
#pragma once

#include "base/io/conn.h"
#include "cluster/process_hooks.h"
#include "ctl/common/query.h"
#include "ctl/drill/oracle.h"
#include "tests/sim/machine/ceph.h"
#include "tests/sim/machine/kernel.h"
#include "tests/sim/machine/sim.h"
#include "tests/sim/machine/wiretap.h"
#include "tests/sim/users/excuses.h"
#include "tests/sim/users/history.h"
#include "tests/sim/users/writer_check.h"

enum {
    WORLD_CLIENTS_MAX = 8,
    WORLD_SERVERS_MAX = 2,
    WORLD_NODE_CAPACITY = 16, /* determines the sizes of the link pools */
    WORLD_VOLUMES_MAX = 20,
    WORLD_USERS_MAX = 80,
};

struct world_placement {
    bool is_on_ceph;
    bool is_at_second; /* the volume's `server` is "t" instead of "s" */
    bool has_standby;  /* the other server is the volume's standby */
};

struct world_options {
    bool has_second_server;
    struct world_placement placements[WORLD_VOLUMES_MAX];
    size_t client_count, volume_count;
    /* Users write concurrently to the last volume. `history` checks it instead of an oracle. */
    bool has_contention;
    bool has_tls;
    struct mode mode;
    enum cooperation cooperation;
    uint64_t origin; /* offset of the used part of each volume, which is `volume_bytes` long */
    uint64_t volume_bytes, cache_bytes, log_bytes, log_interval_ms, io_timeout_ms;
    uint64_t disk_cache_bytes; /* 0 for no disk caches */
};

struct world_lists {
    struct conf_node servers[WORLD_SERVERS_MAX], clients[WORLD_CLIENTS_MAX];
    struct conf_volume volumes[WORLD_VOLUMES_MAX];
};

/* Acknowledged requests, as they count against a volume's limits. */
struct user_work {
    uint64_t requests, bytes;
};

/* The limits that a node was last given for a volume, and what it has served lately. */
struct limit_meter {
    struct volume_limits limits;
    uint64_t since_us;
    struct user_work work;
};

/* The world numbers its nodes from 0: first the clients, then the servers. */
struct world_node {
    struct sim_host *host;
    void *daemon;
    bool is_stopping, has_had_damage;
    bool has_had_cache_fault; /* a power cut is one, as it tears the segments in flight */
    uint32_t writer;          /* identifies this incarnation to the oracles */
    uint64_t barriers[WORLD_VOLUMES_MAX]; /* when its last acknowledged FLUSH was sent */
    struct limit_meter meters[WORLD_VOLUMES_MAX];

    /* The node's own copy of the config, as of its start or its last reload. */
    struct conf conf;
    struct world_lists lists;

    struct world *world;
    struct reload reload; /* `reload.fresh` is NULL unless a reload is in progress */
    struct conf next_conf;
    struct world_lists next_lists;
};

struct world {
    struct sim sim;
    struct conf conf;
    struct world_lists lists;
    struct world_node nodes[WORLD_CLIENTS_MAX + WORLD_SERVERS_MAX];
    struct sim_ceph ceph;
    struct sim_kernel kernels[WORLD_CLIENTS_MAX];
    /* How many of the last clients and volumes are left out of the config that a node gets when it
     * starts or reloads. */
    size_t hidden_clients, hidden_volumes;
    bool has_disk_caches, has_limits;
    bool shares_a_peer; /* the first client is the peer of all others, and its peer is the second */
    struct oracle oracles[WORLD_VOLUMES_MAX];
    struct history history;
    struct writer_check writer_check; /* for the first volume, if that has one writer */
    size_t contended_volume;          /* SIZE_MAX if none is */
    bool server_contends; /* one of the server's own NBD clients uses the contended volume */
    uint32_t last_writer;
    uint32_t server_incarnations[256]; /* the `writer` of each incarnation of each server */
    size_t server_incarnation_count;

    struct io *io; /* the event loop of the users and the operator */
    struct conn_pool conns;
    struct admin_client admin;
    size_t user_count;
    struct user *users[WORLD_USERS_MAX];

    struct wiretap tap;
    enum message_type awaited_type; /* see world_await_message(); 0 for none */
    struct tapped_message awaited;

    struct excuses excuses;
    bool allows_errors;     /* accept any I/O error, for a test that checks errors itself */
    bool is_strict;         /* a long wait or a closed connection also needs an excuse */
    uint64_t extra_wait_ms; /* additional waiting time that needs no excuse */
    /* Bit mask of the volumes that may stay blocked. The operator then discards their dirty
     * data. */
    uint32_t may_discard;
    uint64_t acknowledged_count, error_count, lost_count;
    bool has_failed;
    struct failure failure; /* the first failure */
};

/* `world->sim` must be initialised. Starts no daemon. */
void world_init(struct world *world, const struct world_options *options);
void world_free(struct world *world);

void world_fail(struct world *world, const char *format, ...) PRINTF(2, 3);

/* Each daemon uses the mode from its next start. */
void world_set_mode(struct world *world, size_t volume, struct mode mode);

/* Returns a bit mask of all volumes. */
static inline uint32_t world_all_volumes(const struct world *world)
{
    return (uint32_t)first_bits(world->conf.volume_count);
}

/* Returns the node index of the first server. */
static inline size_t world_server(const struct world *world)
{
    return world->conf.client_count;
}

static inline bool world_is_server(const struct world *world, size_t node)
{
    return node >= world_server(world);
}

/* Returns the node index of the volume's `server`, as opposed to its `standby`. */
static inline size_t world_server_of(const struct world *world, size_t volume)
{
    return world_server(world) + world->conf.volumes[volume].server_id;
}

static inline bool world_has_standby(const struct world *world, size_t volume)
{
    return world->conf.volumes[volume].standby_id != world->conf.volumes[volume].server_id;
}

static inline struct conf_node *world_conf_node(struct world *world, size_t node)
{
    return world_is_server(world, node) ? &world->lists.servers[node - world_server(world)]
                                        : &world->lists.clients[node];
}

/* The node's number for `writer_check`. */
static inline size_t world_host(const struct world *world, size_t node)
{
    return min_u64(node, world_server(world));
}

static inline bool world_has_one_writer(const struct world *world)
{
    return world->conf.volumes->writers == WRITERS_ONE;
}

static inline bool world_is_up(const struct world *world, size_t node)
{
    return world->nodes[node].host->process != NULL;
}

/* Each of these does nothing to a node that is already in the requested state. The exception is a
 * power cut, which also affects the disks of a node that is down. */
void world_start(struct world *world, size_t index);
void world_start_all(struct world *world);
void world_kill(struct world *world, size_t node, bool cuts_power);
void world_terminate(struct world *world, size_t node);
void world_reload(struct world *world, size_t index); /* as on SIGHUP */

/* Returns NULL if the node has no log. */
struct sim_disk *world_log(struct world *world, size_t node);
struct sim_disk *world_backing(struct world *world, size_t volume);

/* These return NULL if the file has not been created. A map on Ceph is no file. */
struct sim_disk *world_disk_cache(struct world *world, size_t client);
struct sim_disk *world_change_map(struct world *world, size_t volume);

/* Whether the simulation has reached the disk call `cut_power_at`. */
bool world_has_lost_power(const struct world *world);

/* Stops early on a failure, or when the power is cut. */
void world_run(struct world *world, uint64_t duration_ms);

/* Runs until a node sends a message of this type, and stores it in `awaited`. Returns false if none
 * was sent in time. */
bool world_await_message(struct world *world, enum message_type type, uint64_t duration_ms);

/* Runs `deferctl volume move` or the like for the first volume. Returns whether it has succeeded in
 * that time. */
bool world_command_writer(struct world *world, enum writer_command command, size_t node,
                          uint64_t duration_ms);

/* Each function below fails the run if it takes too long. */

/* Waits until all nodes are up and protected, and all volumes are ok. */
void world_settle(struct world *world);

void world_drain(struct world *world);

/* Checks the backing stores against the oracles. The cluster must be drained. */
void world_check_backing(struct world *world);

/* Checks the contended volume's history so far. With `ends`, later calls skip the linearizability
 * check. */
void world_check_history(struct world *world, bool ends);

/* Lets the users finish and drains the cluster. Then checks the backing stores, and reads each
 * volume back through a node. */
void world_audit(struct world *world);

/* Returns one of the node's numbers from `deferctl status`. */
uint64_t world_status(struct world *world, size_t node, const char *key);
