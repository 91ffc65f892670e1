/* A simulated cluster of production daemons, its users, and the ledgers that check them. */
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

enum {
    WORLD_CLIENTS_MAX = 8,
    WORLD_SERVERS_MAX = 2,
    WORLD_NODE_CAPACITY = 16, /* the pools of links are sized by it */
    WORLD_VOLUMES_MAX = 20,
    WORLD_USERS_MAX = 80,
};

struct world_place {
    bool is_on_ceph;
    bool is_at_second; /* its `server` is "t", and not "s" */
    bool has_standby;  /* the other one */
};

struct world_options {
    bool has_second_server;
    struct world_place places[WORLD_VOLUMES_MAX];
    size_t client_count, volume_count;
    bool has_contention; /* on the last volume, which `history` checks in place of its ledger */
    bool has_tls;
    struct mode mode;
    enum cooperation cooperation;
    uint64_t origin; /* where the used part of each volume starts; it has `volume_bytes` */
    uint64_t volume_bytes, cache_bytes, log_bytes, log_interval_ms, io_timeout_ms;
};

struct world_lists {
    struct conf_node servers[WORLD_SERVERS_MAX], clients[WORLD_CLIENTS_MAX];
    struct conf_volume volumes[WORLD_VOLUMES_MAX];
};

/* Here the clients are numbered from 0, and the servers follow. */
struct world_node {
    struct sim_host *host;
    void *daemon;
    bool is_stopping, has_had_damage;
    uint32_t writer;                      /* names this life in the ledgers */
    uint64_t barriers[WORLD_VOLUMES_MAX]; /* when its last answered FLUSH was sent */

    /* Its own copy of the config, from its start or its last reload. */
    struct conf conf;
    struct world_lists lists;

    struct world *world;
    struct reload reload; /* its `fresh` is NULL unless it is under way */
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
    /* What nodes that start or reload do not find in the config yet, at the end of its lists. */
    size_t hidden_clients, hidden_volumes;
    bool shares_a_peer; /* all clients name the first, and that one the second */
    struct oracle oracles[WORLD_VOLUMES_MAX];
    struct history history;
    size_t contended_volume; /* SIZE_MAX if none is */
    bool server_contends;    /* one of its own NBD clients uses that volume */
    uint32_t last_writer;
    uint32_t server_incarnations[256]; /* the `writer` of each life of each server */
    size_t server_incarnation_count;

    struct io *io; /* of the users and the operator */
    struct conn_pool conns;
    struct admin_client admin;
    size_t user_count;
    struct user *users[WORLD_USERS_MAX];

    struct wiretap tap;
    enum message_type awaited_type; /* see world_await_message(); 0 for none */
    struct tapped_message awaited;

    struct excuses excuses;
    bool allows_errors;     /* any at all, for a test that checks them itself */
    bool is_strict;         /* a long wait and a closed connection need an excuse too */
    uint64_t extra_wait_ms; /* which need none */
    /* A bit for each volume that may stay blocked, whose data the operator then gives up. */
    uint32_t may_discard;
    uint64_t acknowledged_count, error_count, lost_count;
    bool has_failed;
    struct failure failure; /* the first */
};

/* Needs `sim` to be initialised. Starts no daemon. */
void world_init(struct world *world, const struct world_options *options);
void world_free(struct world *world);

void world_fail(struct world *world, const char *format, ...) PRINTF(2, 3);

/* For the next start of each daemon. */
void world_set_mode(struct world *world, size_t volume, struct mode mode);

/* A bit for each. */
static inline uint32_t world_all_volumes(const struct world *world)
{
    return (uint32_t)first_bits(world->conf.volume_count);
}

/* The first. */
static inline size_t world_server(const struct world *world)
{
    return world->conf.client_count;
}

static inline bool world_is_server(const struct world *world, size_t node)
{
    return node >= world_server(world);
}

/* The one that the config names first. */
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

static inline bool world_is_up(const struct world *world, size_t node)
{
    return world->nodes[node].host->process != NULL;
}

/* Each does nothing to a node that is in that state already. */
void world_start(struct world *world, size_t index);
void world_start_all(struct world *world);
void world_kill(struct world *world, size_t node, bool cuts_power);
void world_terminate(struct world *world, size_t node);
void world_reload(struct world *world, size_t index); /* as on SIGHUP */

/* NULL if the node has none. */
struct sim_disk *world_log(struct world *world, size_t node);
struct sim_disk *world_backing(struct world *world, size_t volume);

/* Whether `cut_power_at` has come. */
bool world_has_lost_power(const struct world *world);

/* Stops early on a failure, or when the power is cut. */
void world_run(struct world *world, uint64_t duration_ms);

/* Runs until a node sends such a message, which is then in `awaited`. Returns whether one has. */
bool world_await_message(struct world *world, enum message_type type, uint64_t duration_ms);

/* Each of these fails the run if it takes too long. */

/* Waits until all nodes are up and protected and all volumes ok. */
void world_settle(struct world *world);

void world_drain(struct world *world);

/* Checks the backing stores, which must be drained, against the ledgers. */
void world_check_backing(struct world *world);

/* Checks the contended volume's history so far. With `ends`, it checks none after that. */
void world_check_history(struct world *world, bool ends);

/* Lets the users finish, drains, and checks the backing stores and what a node reads. */
void world_audit(struct world *world);

/* A number from `deferctl status`, for one node. */
uint64_t world_status(struct world *world, size_t node, const char *key);
