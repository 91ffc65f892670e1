#include "conf/authority.h"

#include "base/codec.h"

struct conf_authority conf_authority_from(const struct conf *conf, size_t index)
{
    if (index < conf->server_count) {
        const struct conf_node *server = &conf->servers[index];

        return (struct conf_authority){
            index, crc32c(server->name, strlen(server->name)), NULL, {server}, 1};
    }
    for (size_t i = index - min_u64(index, CONF_SERVERS_MAX); i < conf->volume_count; i++) {
        const struct conf_volume *volume = &conf->volumes[i];

        if (volume->backing_kind == BACKING_RBD)
            return (struct conf_authority){
                CONF_SERVERS_MAX + i,
                ~crc32c(volume->name, strlen(volume->name)),
                volume,
                {&conf->servers[volume->server], &conf->servers[volume->standby]},
                volume->standby == volume->server ? 1 : 2};
    }
    return (struct conf_authority){0};
}

size_t conf_authority_index(const struct conf *conf, const struct conf_volume *volume)
{
    return volume->backing_kind == BACKING_RBD ? CONF_SERVERS_MAX + (size_t)(volume - conf->volumes)
                                               : volume->server;
}

bool conf_may_run(const struct conf_authority *authority, const struct conf_node *server)
{
    return authority->servers[0] == server || authority->servers[1] == server;
}

bool conf_server_logs(const struct conf *conf, const struct conf_node *server,
                      enum logging_mode logging)
{
    for (size_t i = 0; conf->client_count > 0 && i < conf->volume_count; i++) {
        const struct conf_volume *volume = &conf->volumes[i];

        if (!volume->read_only && volume->mode.logging == logging &&
            &conf->servers[volume->server] == server && volume->standby == volume->server)
            return true;
    }
    return false;
}

const struct conf_node *conf_first_keeper(const struct conf *conf, const struct conf_node *client,
                                          const struct conf_authority *authority, struct mode mode)
{
    const struct conf_node *peer = conf_client(conf, client->peer);
    const struct conf_node *server = conf_keeping_server(authority);
    size_t sharer_count = 0;

    if (mode.protection == PROTECTION_NONE)
        return client;
    if (server &&
        (mode.logging == LOGGING_SERVER || (mode.logging == LOGGING_CLIENT && peer == client)))
        return server;
    if (!server || mode.protection == PROTECTION_MIRROR)
        return peer;
    /* Parity saves RAM only where several writers meet, and two would barely halve it. */
    for (size_t i = 0; i < conf->client_count; i++)
        sharer_count += conf->clients[i].peer == client->peer;
    return sharer_count >= 3 ? peer : server;
}

size_t conf_ceph_count(const struct conf *conf, size_t count)
{
    size_t ceph_count = 0;

    for (size_t i = 0; i < count; i++)
        ceph_count += conf->volumes[i].backing_kind == BACKING_RBD;
    return ceph_count;
}

size_t conf_count_volumes_at(const struct conf *conf, const struct conf_node *server)
{
    size_t count = 0;

    for (size_t i = 0; i < conf->volume_count; i++) {
        struct conf_authority authority = conf_authority_of(conf, &conf->volumes[i]);

        count += conf_may_run(&authority, server);
    }
    return count;
}
