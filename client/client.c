#include "client/client.h"

#include "client/cache/drop.h"
#include "client/cache/warm.h"
#include "client/coop/peer_cache_server.h"
#include "client/coop/policy/policies.h"
#include "client/device/devices.h"
#include "client/dispatch.h"
#include "client/volume_events.h"
#include "conf/reload.h"
#include "conf/status_digest.h"
#include "recovery/node_shutdown.h"
#include "recovery/node_status.h"

enum {
    STOP_POLL_MS = 10,
};

struct client {
    struct client_context context;
    struct conf *conf;
    const struct conf_node *node;
    struct process *process;
    struct page_pool pages;
    struct link_pool links;
    struct acceptor acceptor;
    struct replica_node replica_node;
    struct peer_cache_server peer_server;
    struct node_shutdown shutdown;
    struct devices devices;
    struct cache_drop drop;
    struct cache_warm warm;
    struct io_task share_ram;

    struct io_timer stop_timer;
    uint64_t stop_deadline_ms;
};

static void described(struct member_volume *member, const struct volume_message *message)
{
    const struct client_volume *volume = member->user;

    volume_describe(member, message);
    devices_review(&container_of(volume->context, struct client, context)->devices);
}

static bool has_device(struct client_context *context, const struct conf_volume *volume)
{
    return devices_use_volume(&container_of(context, struct client, context)->devices,
                              volume->name);
}

static void changed(struct replica_node *replica_node)
{
    struct client *client = container_of(replica_node, struct client, replica_node);

    EACH_CLIENT_VOLUME (volume, &client->context) {
        volume_wake(volume);
        if (!volume_session(volume)->is_up)
            coop_cache_end_session(&client->context.coop, volume->key);
    }
    devices_review(&client->devices);
}

static void report_volume(const struct client_volume *volume, struct node_status *status)
{
    const struct client_context *context = volume->context;
    const struct coop_volume *cached = coop_volume_at(&context->coop.volumes, volume->key);
    struct volume_stats stats = nbd_export_stats(&volume->export);

    memcpy(stats.counters, cached->read_blocks, sizeof cached->read_blocks);
    status_add_volume_stats(status, volume->conf->name, &stats);
    status_add_waiting(status, volume->conf->name,
                       nbd_server_count_waiting(context->nbd, &volume->export));
}

json_t *client_status(struct client *client)
{
    struct conf_digest digest = conf_digest(client->conf);
    struct node_status status = {.name = client->node->name,
                                 .layout_digest = digest.layout,
                                 .settings_digest = digest.settings,
                                 .is_protected = true,
                                 .stats = nbd_server_io_stats(client->context.nbd)};

    replica_node_report(&client->replica_node, &status);
    peer_cache_client_report(&client->context.coop.peer_client, &status);
    disk_cache_report(client->context.disk_cache, &status);
    devices_report(&client->devices, &status);
    if (client->process)
        client->process->report(client->process, &status);
    EACH_CLIENT_VOLUME (volume, &client->context)
        report_volume(volume, &status);
    status.counters.messages_received = client->links.messages_received;
    return status_to_json(&status);
}

static enum handler_result admin_message(struct link *link, const struct message *message)
{
    struct client *client = link->user;

    if (message->type == MESSAGE_ATTACH)
        devices_offer(&client->devices, link, message->command.argument);
    else if (message->type == MESSAGE_ADOPT)
        devices_adopt(&client->devices, link, message->command.argument);
    else if (message->type == MESSAGE_CACHE_DROP)
        cache_drop_start(&client->drop, link, message->command.argument);
    else if (message->type == MESSAGE_CACHE_WARM)
        cache_warm_start(&client->warm, link, message->command.argument);
    else if (message->type == MESSAGE_RELOAD)
        process_take_reload(client->process, link);
    else if (message->type == MESSAGE_STATUS)
        status_send(link, client_status(client));
    else
        return HANDLER_INVALID;
    return HANDLER_DONE;
}

static void take_link(struct acceptor *acceptor, struct link *link, const struct hello *hello)
{
    static const struct link_handler admin_handler = {.message = admin_message};
    struct client *client = container_of(acceptor, struct client, acceptor);

    if (hello->purpose == LINK_ADMIN)
        acceptor_welcome(link, &admin_handler, client);
    else if (hello->purpose == LINK_CACHE)
        peer_cache_server_take_link(&client->peer_server, link, hello);
    else if (hello->purpose == LINK_KEEPER || hello->purpose == LINK_REPAIR)
        replica_node_take_link(&client->replica_node, link, hello);
    else
        acceptor_refuse(link, true, "%s is a client; give all nodes the same config",
                        client->node->name);
}

/* The cache gets the RAM that is not used by pinned blocks, by the disk cache's checksums, or by
 * streams, whether this client writes or keeps them. */
static void share_ram(struct io_task *task)
{
    struct client *client = container_of(task, struct client, share_ram);
    struct cache *blocks = &client->context.coop.blocks;
    uint64_t taken = replica_node_ram_pages(&client->replica_node) +
                     disk_cache_ram_pages(client->context.disk_cache);

    cache_set_limit(blocks, blocks->entries.capacity - min_u64(taken, blocks->entries.capacity));
}

/* The most pages of `cache` for data that is in no local log. Under server logging, that is all
 * dirty data. */
static uint64_t stream_pages(const struct conf *conf, uint64_t cache_pages)
{
    if (conf_uses_logging(conf, LOGGING_SERVER))
        return cache_pages / 2;
    return min_u64(cache_pages / 4, conf->volume_count * 4 * STREAM_WINDOW_MAX);
}

static void follow_conf(struct client *client)
{
    coop_cache_follow_conf(&client->context.coop, &client->links, policy_for(client->conf));
    LIST_EACH (member, &client->replica_node.memberships.volumes, struct member_volume, link) {
        if (!member->user)
            volume_start(&client->context, member);
    }
}

struct client *client_start(struct io *io, struct conf *conf, const struct conf_node *node,
                            struct client_host host, struct failure *failure)
{
    static const struct volume_handler handler = {volume_begin_session, described,
                                                  volume_take_stream, volume_take_message};
    struct client *client = io_allocate(io, sizeof *client);
    struct client_context *context = &client->context;
    uint64_t cache_pages = node->cache_bytes / BLOCK_BYTES;
    struct replica_node_options options = {.conf = conf,
                                           .node = node,
                                           .links = &client->links,
                                           .pages = &client->pages,
                                           .ram_pages = stream_pages(conf, cache_pages),
                                           .handler = &handler,
                                           .changed = changed,
                                           .ram_watcher = &client->share_ram};

    client->conf = conf;
    client->node = node;
    client->process = host.process;
    client->share_ram.run = share_ram;
    link_pool_init(&client->links, io,
                   8 * (conf->member_capacity + conf->server_count + conf->ceph_capacity),
                   conf->lease_ms, conf->link_keys);
    *context = (struct client_context){
        .io = io,
        .conf = conf,
        .replica_node = &client->replica_node,
        .nbd = nbd_server_create(io, &client->pages, conf->limits.request_percent),
        .pages = &client->pages,
        .has_device = has_device,
        .coop = {.conf = conf,
                 .self = &client->replica_node.hello,
                 .pages = &client->pages,
                 .counters = &client->replica_node.counters},
    };
    list_init(&context->volumes);
    cache_drop_init(&client->drop, context);
    cache_warm_init(&client->warm, context);
    dispatch_init_context(context);

    /* Lock the log first: a second instance must fail before it has changed anything. */
    if (!replica_node_open(&client->replica_node, &options, failure) ||
        !acceptor_open(&client->acceptor, &client->links, &client->replica_node.hello,
                       &node->address, take_link, failure) ||
        (node->nbd.text[0] &&
         !nbd_server_listen(context->nbd, &node->nbd, &node->tls.keys, failure)))
        return NULL;
    replica_node_join(&client->replica_node);
    context->disk_cache = disk_cache_start(io, conf, node, host.stores, &client->pages,
                                           &client->replica_node.counters);
    coop_cache_start(&context->coop, &client->links, node);
    share_ram(&client->share_ram);
    peer_cache_server_init(&client->peer_server, &context->coop);
    page_pool_allocate(&client->pages, io);
    follow_conf(client);
    cache_pages -= disk_cache_ram_pages(context->disk_cache);
    devices_start(
        &client->devices, context, host.devices,
        (struct iovec){client->pages.blocks, (cache_pages + NBD_PAGES_MAX) * BLOCK_BYTES});
    return client;
}

bool client_reload(struct client *client, struct conf *fresh, struct failure *failure)
{
    size_t volume_count;

    if (!conf_reload_stage(client->conf, client->node, fresh, &volume_count, failure))
        return false;
    conf_reload_commit(client->conf, client->node, fresh, volume_count);
    client->links.keys = client->conf->link_keys;
    replica_node_follow_conf(&client->replica_node);
    follow_conf(client);
    EACH_CLIENT_VOLUME (volume, &client->context)
        nbd_server_set_limits(client->context.nbd, &volume->export, volume->conf->limits);
    return true;
}

static bool park_disk_cache(struct node_shutdown *shutdown)
{
    struct disk_cache *cache = container_of(shutdown, struct client, shutdown)->context.disk_cache;

    return !cache || disk_cache_park(cache);
}

static void poll_stop(struct io_timer *timer)
{
    struct client *client = container_of(timer, struct client, stop_timer);
    uint64_t now_ms = io_now_ms(client->context.io);

    if (nbd_server_is_idle(client->context.nbd) || now_ms >= client->stop_deadline_ms)
        node_shutdown_begin(&client->shutdown, &client->replica_node);
    else
        io_timer_set(client->context.io, timer, now_ms + STOP_POLL_MS);
}

void client_stop(struct client *client)
{
    struct io *io = client->context.io;
    bool is_first = !client->stop_timer.fire;

    if (is_first)
        diag(io, DIAG_INFO, "stopping: destaging and handing all duties over");
    client->stop_deadline_ms = is_first ? io_now_ms(io) + client->context.conf->lease_ms : 0;
    client->stop_timer.fire = poll_stop;
    client->shutdown.may_leave = park_disk_cache;
    devices_stop(&client->devices);
    nbd_server_shut_down(client->context.nbd);
    io_timer_set(io, &client->stop_timer, 0);
}
