#include "conf/conf.h"

#include "conf/access.h"
#include "conf/text.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define FILE_BYTES_MAX (4 * MIB)
#define SPARE_CLIENTS 32
#define DAY_MS ((uint64_t)24 * 3600 * 1000)

/* Where a server keeps for clients without a `log` of its own, it still needs a small one. */
#define IMPLIED_LOG_BYTES (16 * MIB)

const char *const conf_logging_names[] = {"peer", "client", "server", NULL};
const char *const conf_flush_names[] = {"disk", "memory", NULL};
const char *const conf_protection_names[] = {"mirror", "none", "parity", NULL};
const char *const conf_cooperation_names[] = {"none",        "n-chance",    "hints", "idle-memory",
                                              "open-volume", "single-copy", NULL};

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
    {0},
};

static const struct key server_keys[] = {
    NODE_KEYS,
    {"state_dir", KEY_PATH, NODE(state_dir), .required = true},
    {0},
};

static const struct key client_keys[] = {
    NODE_KEYS,
    {"state_dir", KEY_PATH, NODE(state_dir)},
    {"peer", KEY_OTHER, .required = false},
    {0},
};

static const struct key volume_keys[] = {
    {"name", KEY_NAME, VOLUME(name), .required = true},
    {"backing", KEY_TEXT, VOLUME(backing_as_written), .required = true},
    {"size", KEY_SIZE, VOLUME(size), .least = 1, .most = GIB * GIB},
    {"read_only", KEY_FLAG, VOLUME(read_only)},
    MODE_KEYS(VOLUME),
    {"server", KEY_OTHER, .required = false},
    {"standby", KEY_REFUSED, .refusal = "this version has no standby servers; remove it"},
    {"allow", KEY_OTHER, .required = false},
    {0},
};

int conf_find_choice(const char *const *names, const char *text)
{
    for (int i = 0; names[i]; i++) {
        if (strcasecmp(names[i], text) == 0)
            return i;
    }
    return -1;
}

const struct conf_node *conf_find_node(const struct conf *conf, const char *name)
{
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        if (strcmp(conf->nodes[i].name, name) == 0)
            return &conf->nodes[i];
    }
    return NULL;
}

const struct conf_volume *conf_find_volume(const struct conf *conf, const char *name)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (strcmp(conf->volumes[i].name, name) == 0)
            return &conf->volumes[i];
    }
    return NULL;
}

bool conf_uses_logging(const struct conf *conf, enum logging_mode logging)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        if (!conf->volumes[i].read_only && conf->volumes[i].mode.logging == logging)
            return true;
    }
    return false;
}

bool conf_server_keeps_streams(const struct conf *conf)
{
    return conf->client_count > 0 &&
           (conf_uses_logging(conf, LOGGING_SERVER) || conf_uses_logging(conf, LOGGING_CLIENT));
}

size_t conf_first_keeper(const struct conf *conf, size_t client, struct mode mode)
{
    size_t peer = conf->nodes[client].peer, sharer_count = 0;

    if (mode.protection == PROTECTION_NONE)
        return client;
    if (mode.logging == LOGGING_SERVER || (mode.logging == LOGGING_CLIENT && peer == client))
        return 0;
    if (mode.protection == PROTECTION_MIRROR)
        return peer;
    /* Parity saves RAM only where several writers meet, and two would barely halve it. */
    for (size_t i = 1; i <= conf->client_count; i++)
        sharer_count += conf->nodes[i].peer == peer;
    return sharer_count >= 3 ? peer : 0;
}

bool conf_is_uri(const char *backing)
{
    size_t scheme_length = strspn(backing, "abcdefghijklmnopqrstuvwxyz+");

    return strncmp(backing + scheme_length, "://", 3) == 0;
}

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

/* A relative socket path in a URI starts at the config's folder, like any other. */
static bool resolve_uri(const struct reader *reader, const char *uri, char *resolved)
{
    static const char key[] = "socket=";
    const char *path = strstr(uri, key);
    char folder[3 * CONF_PATH_BYTES] = "";

    if (path)
        path += strlen(key);
    if (!path || !reader->folder[0] || path[0] == '/' || strncasecmp(path, "%2f", 3) == 0)
        return text_copy(resolved, CONF_PATH_BYTES, uri);
    for (const char *at = reader->folder; *at; at++)
        snprintf(folder + strlen(folder), 4,
                 isalnum((unsigned char)*at) || strchr("/._-", *at) ? "%c" : "%%%02X",
                 (unsigned char)*at);
    return snprintf(resolved, CONF_PATH_BYTES, "%.*s%s/%s", (int)(path - uri), uri, folder, path) <
           CONF_PATH_BYTES;
}

static bool read_backing(struct reader *reader, const config_setting_t *place,
                         struct conf_volume *volume)
{
    const char *written = volume->backing_as_written;

    if (strncmp(written, "rbd:", 4) == 0)
        return reader_fail(reader, place,
                           "this version has no Ceph support; name a mapped /dev/rbdX instead");
    volume->backing_is_uri = conf_is_uri(written);
    if (!volume->backing_is_uri)
        return keys_resolve_path(reader, place, written, volume->backing);
    if (strncmp(written, "nbd", 3) != 0)
        return reader_fail(reader, place, "\"%s\" is not an NBD URI, such as \"nbd://host/name\"",
                           written);
    return resolve_uri(reader, written, volume->backing) ||
           reader_fail(reader, place, "the URI is too long");
}

static bool read_volume(struct reader *reader, const config_setting_t *group, struct conf *conf)
{
    struct conf_volume *volume = &conf->volumes[conf->volume_count];

    volume->mode = conf->mode;
    if (!keys_read(reader, group, "a volume", volume_keys, volume) ||
        !check_mode(reader, group, volume->mode) ||
        !read_backing(reader, keys_place(group, "backing"), volume))
        return false;
    if (conf_find_volume(conf, volume->name))
        return reader_fail(reader, keys_place(group, "name"), "two volumes are named \"%s\"",
                           volume->name);
    for (const struct conf_volume *other = conf->volumes; other < volume; other++) {
        if (strcmp(other->backing, volume->backing) == 0 &&
            !(other->read_only && volume->read_only))
            return reader_fail(reader, keys_place(group, "backing"),
                               "volume \"%s\" has this backing store too", other->name);
    }
    conf->volume_count++;
    return access_read_volume(reader, group, volume);
}

static bool check_volume_server(struct reader *reader, const config_setting_t *group,
                                const struct conf *conf)
{
    const config_setting_t *setting = keys_find(group, "server");
    const char *name;

    if (!setting)
        return true;
    return keys_get_string(reader, setting, &name) &&
           (conf_find_node(conf, name) == conf_server(conf) ||
            reader_fail(reader, setting, "no server is named \"%s\"", name));
}

/* Nodes that reach each other on loopback share a host. Others may each have the same local one. */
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

    for (const struct conf_node *other = conf->nodes; other <= node; other++) {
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
    bool is_server = node == conf_server(conf);
    bool needed = is_server ? conf->client_count > 0 && conf_uses_logging(conf, LOGGING_SERVER)
                            : conf_uses_logging(conf, LOGGING_PEER) ||
                                  conf_uses_logging(conf, LOGGING_CLIENT);

    if (node->log[0])
        return true;
    if (needed)
        return reader_fail(reader, group, "node \"%s\" needs a `log` for the logging mode in use",
                           node->name);
    if (!is_server || conf->client_count == 0 || !conf_uses_logging(conf, LOGGING_CLIENT))
        return true;
    node->log_bytes = IMPLIED_LOG_BYTES;
    return snprintf(node->log, sizeof node->log, "%s/log", node->state_dir) < CONF_PATH_BYTES ||
           reader_fail(reader, keys_place(group, "state_dir"), "the path is too long");
}

static bool read_node(struct reader *reader, const config_setting_t *group, struct conf *conf,
                      struct conf_node *node)
{
    bool is_server = node == conf_server(conf);

    node->cache_bytes = is_server ? 128 * MIB : 256 * MIB;
    node->log_bytes = GIB;
    if (!keys_read(reader, group, is_server ? "a server" : "a client",
                   is_server ? server_keys : client_keys, node))
        return false;
    if (conf_find_node(conf, node->name) != node)
        return reader_fail(reader, keys_place(group, "name"), "two nodes are named \"%s\"",
                           node->name);
    return access_read_node(reader, group, conf, node) &&
           check_addresses(reader, group, conf, node) && check_log(reader, group, conf, node);
}

static bool read_peer(struct reader *reader, const config_setting_t *group, struct conf *conf,
                      size_t index)
{
    const config_setting_t *setting = keys_find(group, "peer");
    const struct conf_node *peer;
    const char *name;

    conf->nodes[index].peer = conf_client_after(conf, index, 1);
    if (!setting)
        return true;
    if (!keys_get_string(reader, setting, &name))
        return false;
    peer = conf_find_node(conf, name);
    if (!peer || peer == conf_server(conf))
        return reader_fail(reader, setting, "the peer \"%s\" is not in `clients`", name);
    if (peer == &conf->nodes[index])
        return reader_fail(reader, setting,
                           "client \"%s\" is its own peer; name a client on another host", name);
    conf->nodes[index].peer = conf_node_index(conf, peer);
    return true;
}

static bool read_file(struct reader *reader, const config_setting_t *root, struct conf *conf)
{
    const config_setting_t *cluster = keys_find(root, "cluster"),
                           *servers = keys_find(root, "servers"),
                           *clients = keys_find(root, "clients"),
                           *volumes = keys_find(root, "volumes");
    size_t server_count, volume_count;
    bool good = keys_read(reader, root, "the config", file_keys, conf) &&
                (!cluster || (keys_read(reader, cluster, "`cluster`", cluster_keys, conf) &&
                              check_mode(reader, cluster, conf->mode))) &&
                count_list(reader, servers, 1, 1, &server_count) &&
                count_list(reader, clients, 0, CONF_CLIENTS_MAX, &conf->client_count) &&
                count_list(reader, volumes, 1, CONF_VOLUMES_MAX, &volume_count);

    if (!good)
        return false;
    conf->node_capacity = 1 + min_u64(2 * conf->client_count + SPARE_CLIENTS, CONF_CLIENTS_MAX);
    conf->volume_capacity = CONF_VOLUMES_MAX;
    conf->nodes = calloc(conf->node_capacity, sizeof *conf->nodes);
    conf->volumes = calloc(conf->volume_capacity, sizeof *conf->volumes);
    ASSERT(conf->nodes && conf->volumes);
    for (unsigned i = 0; good && i < volume_count; i++)
        good = read_volume(reader, config_setting_get_elem(volumes, i), conf);
    good = good && read_node(reader, config_setting_get_elem(servers, 0), conf, &conf->nodes[0]);
    for (unsigned i = 0; good && i < conf->client_count; i++)
        good = read_node(reader, config_setting_get_elem(clients, i), conf, &conf->nodes[i + 1]);
    for (unsigned i = 0; good && i < conf->client_count; i++)
        good = read_peer(reader, config_setting_get_elem(clients, i), conf, i + 1);
    for (unsigned i = 0; good && i < volume_count; i++)
        good = check_volume_server(reader, config_setting_get_elem(volumes, i), conf);
    return good;
}

struct conf conf_defaults(void)
{
    return (struct conf){
        .mode = {LOGGING_PEER, FLUSH_DISK, PROTECTION_MIRROR},
        .cooperation = COOPERATION_HINTS,
        .chances = 2,
        .bulk = {.write_bytes = 128 * KIB, .queue_bytes = 4 * MIB, .burst_percent = 100},
        .request_percent = 100,
        .reads_ahead = true,
        .log_interval_ms = 15000,
        .lease_ms = 5000,
        .io_timeout_ms = 300000,
    };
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

void conf_free(struct conf *conf)
{
    for (size_t i = 0; conf->nodes && i < conf_node_count(conf); i++)
        tls_keys_drop(conf->nodes[i].tls.keys);
    for (size_t i = 0; conf->volumes && i < conf->volume_count; i++)
        access_free_volume(&conf->volumes[i]);
    tls_keys_drop(conf->link_keys);
    free(conf->nodes);
    free(conf->volumes);
    *conf = conf_defaults();
}
