#include "client/client.h"

#include "client/devices.h"
#include "conf/digest.h"
#include "conf/growth.h"

enum {
    STOP_POLL_MS = 10,
    REQUESTS_MAX = NBD_OPS_MAX + READ_AHEAD_OPS,
};

struct client {
    struct client_context context;
    struct conf *conf;
    const struct conf_node *node;
    struct process *process;
    struct page_pool pages;
    struct link_pool links;
    struct door door;
    struct holder holder;
    struct client_volume *volumes;
    struct devices devices;
    struct io_task share_ram;

    struct io_timer stop_timer;
    uint64_t stop_deadline_ms;
};

static struct client *client_of(struct holder *holder)
{
    return container_of(holder, struct client, holder);
}

static void began(struct holder *holder, size_t volume)
{
    volume_begin_session(&client_of(holder)->volumes[volume]);
}

static void described(struct holder *holder, size_t volume, const struct volume_info *info,
                      bool read_only)
{
    volume_describe(&client_of(holder)->volumes[volume], info, read_only);
    devices_review(&client_of(holder)->devices);
}

static void opened(struct holder *holder, size_t volume, struct owner *owner)
{
    volume_take_stream(&client_of(holder)->volumes[volume], owner);
}

static enum verdict lease_message(struct holder *holder, size_t volume,
                                  const struct message *message)
{
    return volume_take_message(&client_of(holder)->volumes[volume], message);
}

static void changed(struct holder *holder)
{
    struct client *client = client_of(holder);

    for (uint32_t i = 0; i < client->context.conf->volume_count; i++) {
        volume_wake(&client->volumes[i]);
        if (!volume_session(&client->volumes[i])->is_up)
            evictions_abandon(client->context.commons.evictions, i);
    }
    devices_review(&client->devices);
}

json_t *client_status(struct client *client)
{
    struct conf_digest digest = conf_digest(client->conf);
    struct node_status status = {.name = client->node->name,
                                 .layout_digest = digest.layout,
                                 .settings_digest = digest.settings,
                                 .is_protected = true,
                                 .traffic = nbd_server_traffic(client->context.nbd)};

    holder_report(&client->holder, &status);
    neighbours_report(&client->context.commons.neighbours, &status);
    devices_report(&client->devices, &status);
    if (client->process)
        client->process->report(client->process, &status);
    for (size_t i = 0; i < client->conf->volume_count; i++)
        status_add_waiting(
            &status, client->conf->volumes[i].name,
            nbd_server_count_waiting(client->context.nbd, &client->volumes[i].export));
    status.counters.messages_received = client->links.messages_received;
    return status_to_json(&status);
}

static enum verdict operator_message(struct link *link, const struct message *message)
{
    struct client *client = link->owner;

    if (message->type == MESSAGE_ATTACH)
        devices_offer(&client->devices, link, message->command.argument);
    else if (message->type == MESSAGE_ADOPT)
        devices_adopt(&client->devices, link, message->command.argument);
    else if (message->type == MESSAGE_RELOAD)
        process_take_reload(client->process, link);
    else if (message->type == MESSAGE_STATUS)
        status_send(link, client_status(client));
    else
        return VERDICT_INVALID;
    return VERDICT_TAKEN;
}

static void visit(struct door *door, struct link *link, const struct hello *hello)
{
    static const struct link_handler operator_handler = {.message = operator_message};
    struct client *client = container_of(door, struct client, door);

    if (hello->purpose == LINK_OPERATOR)
        door_welcome(link, &operator_handler, client);
    else if (hello->purpose == LINK_CACHE)
        guests_visit(&client->context.commons, link, hello);
    else if (hello->purpose == LINK_KEEPER || hello->purpose == LINK_SUPPLY)
        holder_visit(&client->holder, link, hello);
    else
        door_refuse(link, true, "%s is a client; give all nodes the same config",
                    client->node->name);
}

/* The cache has what the pins and the streams, its own and kept ones, are not using. */
static void share_ram(struct io_task *task)
{
    struct client *client = container_of(task, struct client, share_ram);
    struct cache *blocks = &client->context.commons.blocks;
    uint64_t taken = client->holder.streams.used.pages + client->holder.peers.pins.count;

    cache_set_limit(blocks, blocks->entries.capacity - min_u64(taken, blocks->entries.capacity));
}

/* The largest share of `cache` for data that is in no log. Under server logging, that is all dirty
 * data. */
static uint64_t stream_pages(const struct conf *conf, uint64_t cache_pages)
{
    if (conf_uses_logging(conf, LOGGING_SERVER))
        return cache_pages / 2;
    return min_u64(cache_pages / 4, conf->volume_count * 4 * STREAM_WINDOW_MAX);
}

struct client *client_start(struct io *io, struct conf *conf, const struct conf_node *node,
                            struct device_driver *driver, struct process *process,
                            struct failure *failure)
{
    static const struct holder_handler handler = {began, described, opened, lease_message, changed};
    struct client *client = io_allocate(io, sizeof *client);
    struct client_context *context = &client->context;
    uint64_t cache_pages = node->cache_bytes / BLOCK_BYTES;
    uint64_t ram_pages = stream_pages(conf, cache_pages);

    client->conf = conf;
    client->node = node;
    client->process = process;
    page_pool_init(&client->pages, io,
                   cache_pages + NBD_PAGES_MAX + READ_AHEAD_PAGES + holder_pages_needed(ram_pages) +
                       commons_spare_pages(conf) + THROUGH_UNSENT_PAGES_MAX +
                       OP_PAGES_MAX * conf_authority_capacity(conf));
    link_pool_init(&client->links, io,
                   8 * (conf->member_capacity + conf->server_count + conf->ceph_capacity),
                   conf->lease_ms, conf->link_keys);
    *context = (struct client_context){
        .io = io,
        .conf = conf,
        .holder = &client->holder,
        .nbd = nbd_server_create(io, &client->pages, conf->limits.request_percent),
        .pages = &client->pages,
        .commons = {.conf = conf,
                    .self = &client->holder.hello,
                    .pages = &client->pages,
                    .counters = &client->holder.counters},
        .read_ahead_budget.spare = {READ_AHEAD_OPS, READ_AHEAD_PAGES},
        .rooms = io_reserve(io, REQUESTS_MAX * sizeof(struct request_room)),
    };
    op_pool_init(&context->read_ahead_ops, io, READ_AHEAD_OPS, READ_AHEAD_PAGES);
    pool_init(&context->requests, io, sizeof(struct request), REQUESTS_MAX);
    /* The log's lock first: a second instance must fail before it has changed anything. */
    if (!holder_open(&client->holder,
                     &(struct holder_options){conf, node, &client->links, &client->pages, ram_pages,
                                              &handler, false},
                     failure) ||
        !door_open(&client->door, &client->links, &client->holder.hello, &node->address, visit,
                   failure) ||
        (node->nbd.text[0] &&
         !nbd_server_listen(context->nbd, &node->nbd, &node->tls.keys, failure)))
        return NULL;
    holder_join(&client->holder);
    commons_start(&context->commons, &client->links, node);
    client->share_ram.run = share_ram;
    client->holder.streams.ram_watcher = client->holder.peers.pins.watcher = &client->share_ram;
    client->volumes = io_allocate(io, conf->volume_capacity * sizeof *client->volumes);
    for (size_t i = 0; i < conf->volume_count; i++)
        volume_init(&client->volumes[i], context, i);
    devices_start(
        &client->devices, context, client->volumes, driver,
        (struct iovec){client->pages.blocks, (cache_pages + NBD_PAGES_MAX) * BLOCK_BYTES});
    return client;
}

bool client_reload(struct client *client, struct conf *fresh, struct failure *failure)
{
    struct conf *conf = client->conf;
    size_t old_count = conf->volume_count, count;

    if (!growth_stage(conf, client->node, fresh, &count, failure))
        return false;
    growth_commit(conf, client->node, fresh, count);
    holder_grow(&client->holder);
    for (size_t i = old_count; i < count; i++)
        volume_init(&client->volumes[i], &client->context, i);
    commons_grow(&client->context.commons, &client->links);
    return true;
}

static void left(struct holder *holder, bool is_clean)
{
    io_stop(holder->io, is_clean ? 0 : 1);
}

static void poll_stop(struct io_timer *timer)
{
    struct client *client = container_of(timer, struct client, stop_timer);
    uint64_t now_ms = io_now_ms(client->context.io);

    if (nbd_server_is_idle(client->context.nbd) || now_ms >= client->stop_deadline_ms)
        holder_leave(&client->holder, left);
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
    devices_stop(&client->devices);
    nbd_server_shut_down(client->context.nbd);
    io_timer_set(io, &client->stop_timer, 0);
}
