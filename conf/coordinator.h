/*
 * Works out from the config which coordinators exist, and which servers may run each.
 *
 * A *coordinator* grants the leases and records the replica sets for some volumes, and has its own
 * durable state. Each server has one coordinator for its volumes outside Ceph. Each volume on Ceph
 * has another. That one's state is stored beside the image, so either of two servers can run it.
 */
#pragma once

#include "conf/conf.h"

enum {
    COORDINATORS_MAX = CONF_SERVERS_MAX + CONF_VOLUMES_MAX,
    COORDINATOR_SERVERS_MAX = 2,
};

struct conf_coordinator {
    uint32_t key;                                             /* the same on all nodes */
    const struct conf_volume *volume;                         /* NULL for a local coordinator */
    const struct conf_node *servers[COORDINATOR_SERVERS_MAX]; /* the second is the standby */
    size_t server_count;
};

struct conf_coordinator conf_server_coordinator(const struct conf_node *server);
struct conf_coordinator conf_coordinator_of(const struct conf *conf,
                                            const struct conf_volume *volume);

/* Iterates over the servers' local coordinators, and then those on Ceph. After the last one,
 * `server_count` is 0. */
struct conf_coordinator conf_next_coordinator(const struct conf *conf,
                                              const struct conf_coordinator *coordinator);

/* clang-format off */
#define EACH_COORDINATOR(at, conf)                                                                 \
    for (struct conf_coordinator at = conf_server_coordinator(conf_server(conf, 0));               \
         (at).server_count > 0; (at) = conf_next_coordinator(conf, &(at)))
/* clang-format on */

static inline bool conf_coordinator_has(const struct conf_coordinator *coordinator,
                                        const struct conf_volume *volume)
{
    return volume->backing_kind == BACKING_RBD
               ? coordinator->volume == volume
               : !coordinator->volume && coordinator->servers[0]->id == volume->server_id;
}

static inline bool conf_coordinator_equals(const struct conf_coordinator *a,
                                           const struct conf_coordinator *b)
{
    return a->volume == b->volume && a->servers[0] == b->servers[0];
}

/*
 * Whether the cluster has exactly one server, and some volume outside Ceph. Only then does one
 * coordinator's id identify the whole cluster. Otherwise any server may be replaced, or be down at
 * start-up.
 */
bool conf_has_single_server(const struct conf *conf);

bool conf_may_run(const struct conf_coordinator *coordinator, const struct conf_node *server);

/* How many volumes the server may serve. */
size_t conf_count_volumes_at(const struct conf *conf, const struct conf_node *server);

/* The server that may be a keeper for the coordinator's streams. NULL if there is a standby,
 * because the replicas could not move with the coordinator. */
static inline const struct conf_node *conf_keeper_server(const struct conf_coordinator *coordinator)
{
    return coordinator->server_count == 1 ? coordinator->servers[0] : NULL;
}

/* Whether the server is the keeper, or the fallback keeper, for a volume with this logging mode. */
bool conf_server_logs(const struct conf *conf, const struct conf_node *server,
                      enum logging_mode logging);

static inline bool conf_server_keeps_streams(const struct conf *conf,
                                             const struct conf_node *server)
{
    return conf_server_logs(conf, server, LOGGING_SERVER) ||
           conf_server_logs(conf, server, LOGGING_CLIENT);
}

/* The client's keeper when no node has failed. Returns the client itself if it has no keeper. */
const struct conf_node *conf_first_keeper(const struct conf *conf, const struct conf_node *client,
                                          const struct conf_coordinator *coordinator,
                                          struct mode mode);

/* The most coordinators that reloads can lead to, without a restart. */
static inline size_t conf_coordinator_capacity(const struct conf *conf)
{
    return CONF_SERVERS_MAX + conf->ceph_capacity;
}

/* How many of the first `count` volumes are on Ceph. */
size_t conf_ceph_count(const struct conf *conf, size_t count);
