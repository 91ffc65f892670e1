#include "conf/coordinator.h"

#include "base/codec.h"

struct conf_coordinator conf_server_coordinator(const struct conf_node *server)
{
    return (struct conf_coordinator){crc32c(server->name, strlen(server->name)), NULL, {server}, 1};
}

struct conf_coordinator conf_coordinator_of(const struct conf *conf,
                                            const struct conf_volume *volume)
{
    if (volume->backing_kind != BACKING_RBD)
        return conf_server_coordinator(conf_server(conf, volume->server_id));
    return (struct conf_coordinator){
        ~crc32c(volume->name, strlen(volume->name)),
        volume,
        {conf_server(conf, volume->server_id), conf_server(conf, volume->standby_id)},
        volume->standby_id == volume->server_id ? 1 : 2};
}

struct conf_coordinator conf_next_coordinator(const struct conf *conf,
                                              const struct conf_coordinator *coordinator)
{
    const struct conf_volume *end = conf->volumes + conf->volume_count;

    if (!coordinator->volume && coordinator->servers[0]->id + 1 < conf->server_count)
        return conf_server_coordinator(conf_server(conf, coordinator->servers[0]->id + 1));
    for (const struct conf_volume *at = coordinator->volume ? coordinator->volume + 1
                                                            : conf->volumes;
         at < end; at++) {
        if (at->backing_kind == BACKING_RBD)
            return conf_coordinator_of(conf, at);
    }
    return (struct conf_coordinator){0};
}

bool conf_has_single_server(const struct conf *conf)
{
    return conf->server_count == 1 &&
           conf_ceph_count(conf, conf->volume_count) < conf->volume_count;
}

bool conf_may_run(const struct conf_coordinator *coordinator, const struct conf_node *server)
{
    return coordinator->servers[0] == server || coordinator->servers[1] == server;
}

bool conf_server_logs(const struct conf *conf, const struct conf_node *server,
                      enum logging_mode logging)
{
    for (size_t i = 0; conf->client_count > 0 && i < conf->volume_count; i++) {
        const struct conf_volume *volume = &conf->volumes[i];

        if (!volume->read_only && volume->mode.logging == logging && server->is_server &&
            volume->server_id == server->id && volume->standby_id == volume->server_id)
            return true;
    }
    return false;
}

const struct conf_node *conf_first_keeper(const struct conf *conf, const struct conf_node *client,
                                          const struct conf_coordinator *coordinator,
                                          struct mode mode)
{
    const struct conf_node *peer = conf_client(conf, client->peer);
    const struct conf_node *server = conf_keeper_server(coordinator);
    size_t sharer_count = 0;

    if (mode.protection == PROTECTION_NONE)
        return client;
    if (server &&
        (mode.logging == LOGGING_SERVER || (mode.logging == LOGGING_CLIENT && peer == client)))
        return server;
    if (!server || mode.protection == PROTECTION_MIRROR)
        return peer;
    /* Parity saves RAM only if several writers share a keeper. With two, it would at best halve
     * it. */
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
        struct conf_coordinator coordinator = conf_coordinator_of(conf, &conf->volumes[i]);

        count += conf_may_run(&coordinator, server);
    }
    return count;
}
