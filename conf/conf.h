/* Defines the cluster's config, which conf/parse.h reads from a file. docs/configuration.md
 * describes each key. */
#pragma once

#include "base/io/address.h"
#include "base/io/tls_keys.h"
#include "base/volume_limits.h"
#include "base/volume_mode.h"

#define CONF_DEFAULT_PATH "/etc/defer/defer.conf"

#define CONF_DISK_CACHE_BYTES_MIN (16 * MIB)
#define CONF_DISK_CACHE_BYTES_MAX (4096 * GIB)
#define CONF_DISK_CACHE_FILE_BYTES (10 * GIB) /* the default for a file */

enum {
    CONF_SERVERS_MAX = 64,
    CONF_CLIENTS_MAX = 1024,
    CONF_VOLUMES_MAX = 256,
    CONF_PATH_BYTES = 1024,
    CONF_LEASE_MS_MAX = 24 * 3600 * 1000,
};

enum cooperation {
    COOPERATION_NONE,
    COOPERATION_N_CHANCE,
    COOPERATION_HINTS,
    COOPERATION_IDLE_MEMORY,
    COOPERATION_OPEN_VOLUME,
    COOPERATION_SINGLE_COPY,
};

enum writers {
    WRITERS_ANY,
    WRITERS_ONE,
};

/* A file of keys or certificates, and the number of the config line that names it. */
struct conf_file {
    char path[CONF_PATH_BYTES];
    unsigned line;
};

/* Either `psk_file`, or the three others. */
struct conf_tls {
    bool is_set;
    struct conf_file psk_file, cert, key, ca;
    struct tls_keys *keys; /* once conf/secrets.h has loaded them */
};

/* Paths and addresses are resolved against the config's folder. An absent one is empty. */
struct conf_node {
    bool is_server;
    /* Servers have ids from 0, and clients from 1. Messages name a client by its id. */
    size_t id;
    char name[NAME_BYTES];
    struct address address, nbd, metrics;
    char nbd_group[NAME_BYTES];
    char state_dir[CONF_PATH_BYTES], log[CONF_PATH_BYTES];
    uint64_t cache_bytes, log_bytes;
    struct conf_tls tls;
    size_t peer; /* clients only: the peer's id, or its own if it is the only client */
    char disk_cache[CONF_PATH_BYTES];                       /* clients only */
    uint64_t disk_cache_bytes;                              /* 0 if not given */
    char ceph_conf[CONF_PATH_BYTES], ceph_user[NAME_BYTES]; /* servers only */
};

enum backing_kind {
    BACKING_FILE,
    BACKING_NBD,
    BACKING_RBD,
};

struct conf_volume {
    char name[NAME_BYTES];
    char backing[CONF_PATH_BYTES];
    char backing_as_written[CONF_PATH_BYTES]; /* stays the same when the folder moves */
    enum backing_kind backing_kind;
    bool read_only, use_disk_cache;
    bool exclusive_backing; /* nothing but Defer writes the store, even while nbdsrv is stopped */
    size_t server_id, standby_id; /* equal if there is no standby */
    uint64_t size;                /* 0 if not given */
    struct mode mode;
    enum writers writers; /* only its coordinator's value counts */
    struct volume_limits limits;
    char **allow; /* identities, ended by NULL; NULL admits anybody */
};

/* The thresholds at which writes bypass the log; see client/write_bypass.h. They have no config
 * keys, and only the simulator changes them. */
struct conf_bypass {
    uint64_t write_bytes, queue_bytes;
    uint64_t burst_percent; /* of what the log can hold */
};

/* These have no config keys either. The simulator lowers them, so that its small workloads fill
 * each table. */
struct conf_limits {
    /* Percentages of the default spare budgets for NBD requests, for clients' ops at a server, and
     * for destage. */
    uint64_t request_percent, data_percent, destage_percent;
    /* Caps on sizes that are otherwise computed or fixed. */
    size_t lease_ranges, node_streams, server_streams, directory_entries, log_reads;
    size_t map_regions, cache_chunks, checksum_segments;
    /* The smallest region of a change map, and the part of a volume that one query covers. Both
     * are powers of two, and the protocol relies on all nodes having the same. */
    uint64_t region_bytes, chunk_bytes;
};

struct conf {
    struct conf_bypass bypass;
    struct conf_limits limits;
    bool reads_ahead; /* only the policy benchmark clears it */
    struct mode mode;
    enum cooperation cooperation;
    unsigned chances;
    uint64_t log_interval_ms, lease_ms, io_timeout_ms;
    bool insecure;
    struct conf_file key_file, second_key_file;
    struct tls_keys *link_keys; /* once conf/secrets.h has loaded them */

    struct conf_node *servers, *clients;
    struct conf_volume *volumes;
    size_t server_count, client_count, volume_count;
    /* The most member ids, volumes and Ceph volumes that a reload can grow to. */
    size_t member_capacity, volume_capacity, ceph_capacity;
};

/* The names of choices, in the order of their enums, and ended by NULL. */
extern const char *const conf_logging_names[],
    *const conf_flush_names[], *const conf_protection_names[], *const conf_cooperation_names[],
                                                                   *const conf_writers_names[];

/* Returns the choice's number, or -1. Letter case does not matter. */
int conf_find_choice(const char *const *names, const char *text);

/* Default settings, no nodes and no volumes. */
struct conf conf_defaults(void);

/* Gives the nodes their ids. The protocol requires ids to follow the order of the lists. No other
 * code may rely on that order. */
void conf_assign_ids(struct conf *conf);

void conf_free(struct conf *conf);

const struct conf_node *conf_find_node(const struct conf *conf, const char *name);
const struct conf_volume *conf_find_volume(const struct conf *conf, const char *name);

/* Whether a writable volume uses this kind of logging. */
bool conf_uses_logging(const struct conf *conf, enum logging_mode logging);

/* For a loop over all nodes: first the servers, then the clients. Do not keep an index, because
 * adding a server shifts the clients. */
static inline size_t conf_node_count(const struct conf *conf)
{
    return conf->server_count + conf->client_count;
}

static inline struct conf_node *conf_node(const struct conf *conf, size_t index)
{
    return index < conf->server_count ? &conf->servers[index]
                                      : &conf->clients[index - conf->server_count];
}

/* In a coordinator's tables, any server is member 0, and a client's member id is its client id. */
static inline size_t conf_member_id(const struct conf_node *node)
{
    return node->is_server ? 0 : node->id;
}

/* Whether a client has that id. */
static inline bool conf_is_client(const struct conf *conf, size_t id)
{
    return id >= 1 && id <= conf->client_count;
}

static inline struct conf_node *conf_client(const struct conf *conf, size_t id)
{
    return &conf->clients[id - 1];
}

static inline struct conf_node *conf_server(const struct conf *conf, size_t id)
{
    return &conf->servers[id];
}

/* The node in `conf` with the same role and id as `node`. It must exist. */
static inline struct conf_node *conf_same_node(const struct conf *conf,
                                               const struct conf_node *node)
{
    return node->is_server ? conf_server(conf, node->id) : conf_client(conf, node->id);
}

/* The index for which conf_node() returns the node. */
static inline size_t conf_node_index(const struct conf *conf, const struct conf_node *node)
{
    return node->is_server ? node->id : conf->server_count + node->id - 1;
}

#define EACH_VOLUME(at, conf)                                                                      \
    for (const struct conf_volume *(at) = (conf)->volumes;                                         \
         (at) < (conf)->volumes + (conf)->volume_count; (at)++)

/* The id of the client `steps` places after this one in the list, wrapping around. */
static inline size_t conf_client_after(const struct conf *conf, size_t id, size_t steps)
{
    ASSERT(conf->client_count > 0);
    return 1 + (id - 1 + steps) % conf->client_count;
}
