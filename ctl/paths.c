/*
 * `deferctl paths`: lists the paths that the daemons need. The systemd generator orders the daemons
 * after the mounts that hold them.
 */
#include "ctl/ctl.h"

#include <stdio.h>

static void print_path(const char *kind, const char *path)
{
    if (path[0] && !strchr(path, '\n'))
        printf("%s %s\n", kind, path);
}

static void print_node(const struct conf *conf, const struct conf_node *node)
{
    const char *kind = node->is_server ? "server" : "client";
    const char *paths[] = {
        conf->key_file.path,    conf->second_key_file.path, node->state_dir,    node->log,
        node->ceph_conf,        node->tls.cert.path,        node->tls.key.path, node->tls.ca.path,
        node->tls.psk_file.path};

    for (size_t i = 0; i < COUNT_OF(paths); i++)
        print_path(kind, paths[i]);
    print_path("cache", node->disk_cache);
    for (size_t i = 0; i < conf->volume_count; i++) {
        const struct conf_volume *volume = &conf->volumes[i];

        if (volume->backing_kind == BACKING_FILE && (node == conf_server(conf, volume->server_id) ||
                                                     node == conf_server(conf, volume->standby_id)))
            print_path("store", volume->backing);
    }
}

/* Loads no keys, because their file system may not be mounted yet. */
int ctl_paths(struct invocation *call)
{
    const struct conf *conf = &call->conf;
    const struct conf_node *only;

    cli_load(&call->cli, &call->conf);
    only = ctl_choose_node(call);
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        if (!only || conf_node(conf, i) == only)
            print_node(conf, conf_node(conf, i));
    }
    return 0;
}
