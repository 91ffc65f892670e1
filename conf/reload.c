#include "conf/reload.h"

#include "conf/coordinator.h"

#include <string.h>

#define RESTART "; that needs a restart"

struct difference {
    const char *key;
    bool is_there;
};

static bool find_none(const struct difference *differences, size_t count, const char *kind,
                      const char *name, struct failure *failure)
{
    for (size_t i = 0; i < count; i++) {
        if (differences[i].is_there)
            return FAIL(failure, "`%s` of %s%s has changed" RESTART, differences[i].key, kind,
                        name);
    }
    return true;
}

static bool check_cluster(const struct conf *old, const struct conf *next, struct failure *failure)
{
    const struct difference differences[] = {
        {"cooperation", old->cooperation != next->cooperation},
        {"chances", old->chances != next->chances},
        {"log_interval", old->log_interval_ms != next->log_interval_ms},
        {"lease", old->lease_ms != next->lease_ms},
        {"io_timeout", old->io_timeout_ms != next->io_timeout_ms},
        {"key_file", !old->key_file.path[0] != !next->key_file.path[0]},
    };

    if (next->client_count < old->client_count || next->server_count < old->server_count)
        return FAIL(failure, "`%s` has become shorter" RESTART,
                    next->client_count < old->client_count ? "clients" : "servers");
    if (next->client_count >= old->member_capacity)
        return FAIL(failure, "this process has room for %zu clients" RESTART,
                    old->member_capacity - 1);
    if (conf_ceph_count(next, next->volume_count) > old->ceph_capacity)
        return FAIL(failure, "this process has room for %zu volumes on Ceph" RESTART,
                    old->ceph_capacity);
    return find_none(differences, COUNT_OF(differences), "the cluster", "", failure);
}

static bool check_node(const struct conf_node *old, const struct conf_node *next, bool is_self,
                       const char *list, struct failure *failure)
{
    const struct difference differences[] = {
        {"address", !address_equals(&old->address, &next->address)},
        {"nbd", !address_equals(&old->nbd, &next->nbd)},
        {"nbd_group", strcmp(old->nbd_group, next->nbd_group) != 0},
        {"metrics", !address_equals(&old->metrics, &next->metrics)},
        {"tls", old->tls.is_set != next->tls.is_set},
        {"state_dir", strcmp(old->state_dir, next->state_dir) != 0},
        {"cache", old->cache_bytes != next->cache_bytes},
        {"log", strcmp(old->log, next->log) != 0},
        {"log_size", old->log_bytes != next->log_bytes},
        {"disk_cache", strcmp(old->disk_cache, next->disk_cache) != 0},
        {"disk_cache_size", old->disk_cache_bytes != next->disk_cache_bytes},
        {"ceph_conf", strcmp(old->ceph_conf, next->ceph_conf) != 0},
        {"ceph_user", strcmp(old->ceph_user, next->ceph_user) != 0},
    };

    if (strcmp(old->name, next->name) != 0)
        return FAIL(failure, "node \"%s\" has taken the place of \"%s\"; add %s at the end",
                    next->name, old->name, list);
    return !is_self || find_none(differences, COUNT_OF(differences), "node ", old->name, failure);
}

static bool check_volume(const struct conf_volume *old, const struct conf_volume *next,
                         struct failure *failure)
{
    const struct difference differences[] = {
        {"backing", strcmp(old->backing_as_written, next->backing_as_written) != 0},
        {"server", old->server_id != next->server_id},
        {"standby", old->standby_id != next->standby_id},
        {"read_only", old->read_only != next->read_only},
        {"use_disk_cache", old->use_disk_cache != next->use_disk_cache},
        {"exclusive_backing", old->exclusive_backing != next->exclusive_backing},
        {"logging", old->mode.logging != next->mode.logging},
        {"flush", old->mode.flush != next->mode.flush},
        {"protection", old->mode.protection != next->mode.protection},
    };

    return find_none(differences, COUNT_OF(differences), "volume ", old->name, failure);
}

bool conf_reload_stage(struct conf *conf, const struct conf_node *self, const struct conf *fresh,
                       size_t *volume_count, struct failure *failure)
{
    if (!check_cluster(conf, fresh, failure))
        return false;
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        const struct conf_node *node = conf_node(conf, i);

        if (!check_node(node, conf_same_node(fresh, node), node == self,
                        node->is_server ? "servers" : "clients", failure))
            return false;
    }
    /* A server divides its RAM at start-up, according to whether it is a keeper. */
    if (conf_server_keeps_streams(conf, self) !=
        conf_server_keeps_streams(fresh, conf_same_node(fresh, self)))
        return FAIL(failure, "the server would become a keeper" RESTART);
    for (const struct conf_volume *old = conf->volumes; old < conf->volumes + conf->volume_count;
         old++) {
        const struct conf_volume *next = conf_find_volume(fresh, old->name);

        if (!next)
            return FAIL(failure, "volume %s is missing" RESTART, old->name);
        if (!check_volume(old, next, failure))
            return false;
    }
    ASSERT(fresh->volume_count <= conf->volume_capacity);
    *volume_count = conf->volume_count;
    for (size_t i = 0; i < fresh->volume_count; i++) {
        if (conf_find_volume(conf, fresh->volumes[i].name))
            continue;
        conf->volumes[*volume_count] = fresh->volumes[i];
        conf->volumes[(*volume_count)++].allow = NULL;
    }
    return true;
}

/* `fresh` gets the old keys, and frees them. If it has none, the running ones stay. */
static void commit_cluster_keys(struct conf *conf, struct conf *fresh)
{
    struct tls_keys *old = conf->link_keys;

    if (!fresh->link_keys)
        return;
    conf->key_file = fresh->key_file;
    conf->second_key_file = fresh->second_key_file;
    conf->link_keys = fresh->link_keys;
    fresh->link_keys = old;
}

void conf_reload_commit(struct conf *conf, const struct conf_node *self, struct conf *fresh,
                        size_t volume_count)
{
    struct conf_node *own = conf_same_node(conf, self), *fresh_own = conf_same_node(fresh, self);
    struct conf_tls old_tls = self->tls;

    own->tls = fresh_own->tls;
    fresh_own->tls = old_tls;
    commit_cluster_keys(conf, fresh);
    /* A link that is open stays so. The next one goes to the new address. */
    for (size_t i = 0; i < conf_node_count(conf); i++)
        conf_node(conf, i)->address = conf_same_node(fresh, conf_node(conf, i))->address;
    for (; conf->server_count < fresh->server_count; conf->server_count++)
        conf->servers[conf->server_count] = fresh->servers[conf->server_count];
    for (size_t i = 0; i < fresh->client_count; i++) {
        if (i >= conf->client_count)
            conf->clients[i] = fresh->clients[i];
        conf->clients[i].peer = fresh->clients[i].peer;
    }
    conf->client_count = fresh->client_count;
    conf->volume_count = volume_count;
    for (struct conf_volume *next = fresh->volumes; next < fresh->volumes + volume_count; next++) {
        struct conf_volume *old =
            &conf->volumes[conf_find_volume(conf, next->name) - conf->volumes];
        char **old_allow = old->allow;

        old->size = next->size;
        old->writers = next->writers;
        old->limits = next->limits;
        old->allow = next->allow;
        next->allow = old_allow;
    }
}
