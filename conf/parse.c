#include "conf/parse.h"

#include "base/token_bucket.h"
#include "conf/access.h"
#include "conf/backing.h"
#include "conf/coordinator.h"
#include "conf/preprocess.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FILE_BYTES_MAX (4 * MIB)
#define SPARE_CLIENTS 32
#define SPARE_CEPH_VOLUMES 8
#define DAY_MS ((uint64_t)24 * 3600 * 1000)

/* A server that is a keeper under client logging needs a small log, even if it has no `log` key. */
#define IMPLIED_LOG_BYTES (16 * MIB)

#define CLUSTER(field) .offset = offsetof(struct conf, field)
#define NODE(field) .offset = offsetof(struct conf_node, field)
#define VOLUME(field) .offset = offsetof(struct conf_volume, field)

/* clang-format off */
#define MODE_KEYS(IN)                                                                              \
    {"logging", KEY_CHOICE, IN(mode.logging), .choices = conf_logging_names},                      \
    {"flush", KEY_CHOICE, IN(mode.flush), .choices = conf_flush_names},                            \
    {"protection", KEY_CHOICE, IN(mode.protection), .choices = conf_protection_names}

#define NODE_KEYS                                                                                  \
    {"name", KEY_NAME, NODE(name), .required = true},                                              \
    {"address", KEY_ADDRESS, NODE(address), .required = true},                                     \
    {"nbd", KEY_ADDRESS, NODE(nbd)},                                                               \
    {"nbd_group", KEY_NAME, NODE(nbd_group)},                                                      \
    {"metrics", KEY_ADDRESS, NODE(metrics)},                                                       \
    {"cache", KEY_SIZE, NODE(cache_bytes), .least = 4 * MIB, .most = 4096 * GIB},                  \
    {"log", KEY_PATH, NODE(log)},                                                                  \
    {"log_size", KEY_SIZE, NODE(log_bytes), .least = 16 * MIB, .most = 4096 * GIB},                \
    {"tls", KEY_OTHER, .required = false}
/* clang-format on */

static const struct key file_keys[] = {
    {"cluster", KEY_OTHER, .required = false},
    {"servers", KEY_OTHER, .required = true},
    {"clients", KEY_OTHER, .required = false},
    {"volumes", KEY_OTHER, .required = true},
    {0},
};

static const struct key cluster_keys[] = {
    MODE_KEYS(CLUSTER),
    {"cooperation", KEY_CHOICE, CLUSTER(cooperation), .choices = conf_cooperation_names},
    {"chances", KEY_COUNT, CLUSTER(chances), .least = 0, .most = 100},
    {"log_interval", KEY_DURATION, CLUSTER(log_interval_ms), .least = 1, .most = 30 * DAY_MS},
    {"lease", KEY_DURATION, CLUSTER(lease_ms), .least = 1000, .most = CONF_LEASE_MS_MAX},
    {"io_timeout", KEY_DURATION, CLUSTER(io_timeout_ms), .least = 100, .most = 365 * DAY_MS},
    {"insecure", KEY_FLAG, CLUSTER(insecure)},
    {"key_file", KEY_FILE, CLUSTER(key_file)},
    {"second_key_file", KEY_FILE, CLUSTER(second_key_file)},
    {0},
};

static const struct key server_keys[] = {
    NODE_KEYS,
    {"state_dir", KEY_PATH, NODE(state_dir), .required = true},
    {"ceph_conf", KEY_PATH, NODE(ceph_conf)},
    {"ceph_user", KEY_NAME, NODE(ceph_user)},
    {0},
};

static const struct key client_keys[] = {
    NODE_KEYS,
    {"state_dir", KEY_PATH, NODE(state_dir)},
    {"peer", KEY_OTHER, .required = false},
    {"disk_cache", KEY_PATH, NODE(disk_cache)},
    {"disk_cache_size", KEY_SIZE, NODE(disk_cache_bytes), .least = CONF_DISK_CACHE_BYTES_MIN,
     .most = CONF_DISK_CACHE_BYTES_MAX},
    {0},
};

static const struct key volume_keys[] = {
    {"name", KEY_NAME, VOLUME(name), .required = true},
    {"backing", KEY_TEXT, VOLUME(backing_as_written), .required = true},
    {"size", KEY_SIZE, VOLUME(size), .least = 1, .most = GIB * GIB},
    {"read_only", KEY_FLAG, VOLUME(read_only)},
    {"use_disk_cache", KEY_FLAG, VOLUME(use_disk_cache)},
    {"exclusive_backing", KEY_FLAG, VOLUME(exclusive_backing)},
    {"max_iops", KEY_COUNT, VOLUME(limits.iops), .least = 0, .most = 100000000},
    {"max_bandwidth", KEY_SIZE, VOLUME(limits.bytes), .least = 0, .most = TOKEN_BUCKET_RATE_MAX},
    MODE_KEYS(VOLUME),
    {"writers", KEY_CHOICE, VOLUME(writers), .choices = conf_writers_names},
    {"server", KEY_OTHER, .required = false},
    {"standby", KEY_OTHER, .required = false},
    {"allow", KEY_OTHER, .required = false},
    {0},
};

static bool count_list(struct reader *reader, const config_setting_t *list, size_t least,
                       size_t most, size_t *count)
{
    *count = list ? (size_t)config_setting_length(list) : 0;
    if (list && !config_setting_is_list(list))
        return reader_fail(reader, list, "`%s` must be a list: ( { ... }, { ... } )",
                           config_setting_name(list));
    if (list && *count < least)
        return reader_fail(reader, list, "`%s` is empty", config_setting_name(list));
    if (list && *count > most)
        return reader_fail(reader, list, "`%s` has %zu entries, and this version takes %zu",
                           config_setting_name(list), *count, most);
    return true;
}

static bool check_mode(struct reader *reader, const config_setting_t *group, struct mode mode)
{
    const config_setting_t *place = keys_place(group, "protection");

    if (mode.protection != PROTECTION_MIRROR && mode.logging != LOGGING_CLIENT)
        return reader_fail(reader, place, "protection = \"%s\" needs logging = \"client\"",
                           conf_protection_names[mode.protection]);
    return true;
}

static bool read_volume(struct reader *reader, const config_setting_t *group, struct conf *conf)
{
    struct conf_volume *volume = &conf->volumes[conf->volume_count];

    volume->mode = conf->mode;
    volume->use_disk_cache = true;
    if (!keys_read(reader, group, "a volume", volume_keys, volume) ||
        !check_mode(reader, group, volume->mode))
        return false;
    if (conf_find_volume(conf, volume->name))
        return reader_fail(reader, keys_place(group, "name"), "two volumes are named \"%s\"",
                           volume->name);
    conf->volume_count++;
    return backing_read(reader, group, conf, volume) && access_read_volume(reader, group, volume);
}

/* Whether `b` must not have this address of `a`. Nodes that reach each other on loopback share a
 * host. Nodes on different hosts may have the same local or wildcard address. */
static bool must_differ(const struct conf_node *a, const struct conf_node *b,
                        const struct address *address)
{
    bool is_anywhere = strcmp(address->host, "0.0.0.0") == 0 || strcmp(address->host, "::") == 0;

    return a == b || (address_is_local(&a->address) && address_is_local(&b->address)) ||
           !(address_is_local(address) || is_anywhere) || address == &a->address;
}

static bool check_addresses(struct reader *reader, const config_setting_t *group,
                            const struct conf *conf, const struct conf_node *node)
{
    static const char *const keys[] = {"address", "nbd", "metrics"};
    const struct address *own[] = {&node->address, &node->nbd, &node->metrics};

    for (size_t index = 0; index <= conf_node_index(conf, node); index++) {
        const struct conf_node *other = conf_node(conf, index);
        const struct address *theirs[] = {&other->address, &other->nbd, &other->metrics};

        for (size_t i = 0; i < COUNT_OF(own); i++) {
            for (size_t j = 0; j < (other == node ? i : COUNT_OF(theirs)); j++) {
                if (own[i]->text[0] && address_equals(own[i], theirs[j]) &&
                    must_differ(node, other, own[i]))
                    return reader_fail(reader, keys_place(group, keys[i]),
                                       "node \"%s\" has the address %s too, as its `%s`",
                                       other->name, own[i]->text, keys[j]);
            }
        }
    }
    return true;
}

static bool check_log(struct reader *reader, const config_setting_t *group, const struct conf *conf,
                      struct conf_node *node)
{
    bool is_server = node->is_server;
    bool needed = is_server ? conf_server_logs(conf, node, LOGGING_SERVER)
                            : conf_uses_logging(conf, LOGGING_PEER) ||
                                  conf_uses_logging(conf, LOGGING_CLIENT);

    if (node->log[0])
        return true;
    if (needed)
        return reader_fail(reader, group, "node \"%s\" needs a `log` for the logging mode in use",
                           node->name);
    if (!is_server || !conf_server_logs(conf, node, LOGGING_CLIENT))
        return true;
    node->log_bytes = IMPLIED_LOG_BYTES;
    return snprintf(node->log, sizeof node->log, "%s/log", node->state_dir) < CONF_PATH_BYTES ||
           reader_fail(reader, keys_place(group, "state_dir"), "the path is too long");
}

/* A path that another node uses is refused only if both are known to be on one host. */
static bool check_disk_cache(struct reader *reader, const config_setting_t *group,
                             const struct conf *conf, const struct conf_node *node)
{
    const config_setting_t *place = keys_place(group, "disk_cache");
    const char *path = node->disk_cache;

    if (!path[0])
        return !node->disk_cache_bytes ||
               reader_fail(reader, keys_place(group, "disk_cache_size"),
                           "`disk_cache_size` needs a `disk_cache`: a file or a block device");
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        const struct conf_node *other = conf_node(conf, i);
        bool is_log = strcmp(other->log, path) == 0;

        if (other != node &&
            !(address_is_local(&node->address) && address_is_local(&other->address)))
            continue;
        if (is_log || (other != node && strcmp(other->disk_cache, path) == 0))
            return reader_fail(reader, place, "this is also the `%s` of node \"%s\"; name another",
                               is_log ? "log" : "disk_cache", other->name);
    }
    EACH_VOLUME (volume, conf) {
        if (strcmp(volume->backing, path) == 0 && address_is_local(&node->address))
            return reader_fail(reader, place,
                               "this is also the `backing` of volume \"%s\"; name another",
                               volume->name);
    }
    return true;
}

static bool read_node(struct reader *reader, const config_setting_t *group, struct conf *conf,
                      struct conf_node *node)
{
    bool is_server = node->is_server;

    node->cache_bytes = is_server ? 128 * MIB : 256 * MIB;
    node->log_bytes = GIB;
    if (!keys_read(reader, group, is_server ? "a server" : "a client",
                   is_server ? server_keys : client_keys, node))
        return false;
    if (conf_find_node(conf, node->name) != node)
        return reader_fail(reader, keys_place(group, "name"), "two nodes are named \"%s\"",
                           node->name);
    if (node->nbd_group[0] && (!node->nbd.text[0] || node->nbd.port != 0))
        return reader_fail(reader, keys_place(group, "nbd_group"),
                           "`nbd_group` needs nbd = \"unix:PATH\"; a port is guarded by `tls`");
    return access_read_node(reader, group, conf, node) &&
           check_addresses(reader, group, conf, node);
}

static bool read_peer(struct reader *reader, const config_setting_t *group, struct conf *conf,
                      struct conf_node *client)
{
    const config_setting_t *setting = keys_find(group, "peer");
    const struct conf_node *peer;
    const char *name;

    client->peer = conf_client_after(conf, client->id, 1);
    if (!setting)
        return true;
    if (!keys_get_string(reader, setting, &name))
        return false;
    peer = conf_find_node(conf, name);
    if (!peer || peer->is_server)
        return reader_fail(reader, setting, "the peer \"%s\" is not in `clients`", name);
    if (peer == client)
        return reader_fail(reader, setting,
                           "client \"%s\" is its own peer; name a client on another host", name);
    client->peer = peer->id;
    return true;
}

static const config_setting_t *node_group(const config_setting_t *root, const struct conf *conf,
                                          size_t index)
{
    bool is_server = index < conf->server_count;

    return config_setting_get_elem(keys_find(root, is_server ? "servers" : "clients"),
                                   (unsigned)(is_server ? index : index - conf->server_count));
}

static bool read_file(struct reader *reader, const config_setting_t *root, struct conf *conf)
{
    const config_setting_t *cluster = keys_find(root, "cluster"),
                           *servers = keys_find(root, "servers"),
                           *clients = keys_find(root, "clients"),
                           *volumes = keys_find(root, "volumes");
    size_t volume_count;
    bool good = keys_read(reader, root, "the config", file_keys, conf) &&
                (!cluster || (keys_read(reader, cluster, "`cluster`", cluster_keys, conf) &&
                              check_mode(reader, cluster, conf->mode) &&
                              access_check_cluster(reader, cluster, conf))) &&
                count_list(reader, servers, 1, CONF_SERVERS_MAX, &conf->server_count) &&
                count_list(reader, clients, 0, CONF_CLIENTS_MAX, &conf->client_count) &&
                count_list(reader, volumes, 1, CONF_VOLUMES_MAX, &volume_count);

    if (!good)
        return false;
    conf->member_capacity = 1 + min_u64(2 * conf->client_count + SPARE_CLIENTS, CONF_CLIENTS_MAX);
    conf->volume_capacity = CONF_VOLUMES_MAX;
    conf->servers = calloc(CONF_SERVERS_MAX, sizeof *conf->servers);
    conf->clients = calloc(conf->member_capacity, sizeof *conf->clients);
    conf->volumes = calloc(conf->volume_capacity, sizeof *conf->volumes);
    ASSERT(conf->servers && conf->clients && conf->volumes);
    conf_assign_ids(conf);
    for (size_t i = 0; good && i < conf_node_count(conf); i++)
        good = read_node(reader, node_group(root, conf, i), conf, conf_node(conf, i));
    for (unsigned i = 0; good && i < volume_count; i++)
        good = read_volume(reader, config_setting_get_elem(volumes, i), conf);
    for (size_t i = 0; good && i < conf_node_count(conf); i++)
        good = check_log(reader, node_group(root, conf, i), conf, conf_node(conf, i)) &&
               check_disk_cache(reader, node_group(root, conf, i), conf, conf_node(conf, i)) &&
               (i < conf->server_count ||
                read_peer(reader, node_group(root, conf, i), conf, conf_node(conf, i)));
    conf->ceph_capacity = 2 * conf_ceph_count(conf, conf->volume_count) + SPARE_CEPH_VOLUMES;
    return good;
}

bool conf_parse(struct conf *conf, const char *bytes, size_t length, const char *path,
                struct failure *failure)
{
    struct reader reader = {.path = path, .failure = failure};
    char *text = conf_text_prepare(bytes, length, path, failure);
    const char *slash = strrchr(path, '/');
    config_t tree;
    bool good;

    *conf = conf_defaults();
    if (!text)
        return false;
    if (slash)
        snprintf(reader.folder, sizeof reader.folder, "%.*s", (int)(slash - path) + (slash == path),
                 path);
    config_init(&tree);
    if (config_read_string(&tree, text))
        good = read_file(&reader, config_root_setting(&tree), conf);
    else
        good = FAIL(failure, "%s:%d: %s; check the quotes, commas and brackets up to here", path,
                    config_error_line(&tree), config_error_text(&tree));
    config_destroy(&tree);
    free(text);
    if (!good)
        conf_free(conf);
    return good;
}

bool conf_load(struct conf *conf, const char *path, struct failure *failure)
{
    FILE *file = strlen(path) < CONF_PATH_BYTES ? fopen(path, "rbe") : NULL;
    size_t length;
    char *bytes;
    bool good;

    if (!file)
        return FAIL(failure, "%s: %s; name the config with -c, or write one with `deferctl init`",
                    path, strerror(strlen(path) < CONF_PATH_BYTES ? errno : ENAMETOOLONG));
    bytes = malloc(FILE_BYTES_MAX + 1);
    ASSERT(bytes);
    length = fread(bytes, 1, FILE_BYTES_MAX + 1, file);
    if (ferror(file))
        good = FAIL(failure, "%s: %s", path, strerror(errno));
    else if (length > FILE_BYTES_MAX)
        good = FAIL(failure, "%s: this is over 4 MiB, so it is no config", path);
    else
        good = conf_parse(conf, bytes, length, path, failure);
    fclose(file);
    free(bytes);
    return good;
}
