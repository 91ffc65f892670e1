#include "tests/sim/world.h"

#include "client/client.h"
#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"
#include "nbdsrv/coordinator/changes/map_file.h"
#include "nbdsrv/server.h"
#include "tests/sim/faults/swaps.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/stores.h"
#include "tests/sim/users/user.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    TIMEOUT_MS = 120000,
    BLOCKED_MS = 5000,
};

void world_fail(struct world *world, const char *format, ...)
{
    va_list arguments;

    if (world->has_failed)
        return;
    world->has_failed = true;
    va_start(arguments, format);
    vsnprintf(world->failure.text, sizeof world->failure.text, format, arguments);
    va_end(arguments);
    sim_say(&world->sim, "FAILED: %s", world->failure.text);
}

void world_set_mode(struct world *world, size_t volume, struct mode mode)
{
    world->conf.volumes[volume].mode = mode;
    sim_say(&world->sim, "v%zu: logging %s, flush %s, protection %s", volume,
            conf_logging_names[mode.logging], conf_flush_names[mode.flush],
            conf_protection_names[mode.protection]);
}

static void describe_node(struct world *world, size_t index, const struct world_options *options)
{
    struct conf_node *node = world_conf_node(world, index);

    *node = (struct conf_node){
        .name = {(char)(world_is_server(world, index) ? 's' + index - world_server(world)
                                                      : 'a' + index)},
        .cache_bytes = options->cache_bytes,
        .log_bytes = options->log_bytes,
    };
    node->address = (struct address){.text = {node->name[0]}, .host = {node->name[0]}, .port = 1};
    node->nbd = node->address;
    node->nbd.port = 2;
    node->state_dir[0] = node->name[0];
    snprintf(node->log, sizeof node->log, "%c/log", node->name[0]);
    if (options->disk_cache_bytes && !world_is_server(world, index)) {
        snprintf(node->disk_cache, sizeof node->disk_cache, "%c/cache", node->name[0]);
        node->disk_cache_bytes = options->disk_cache_bytes;
    }
    world->nodes[index].host = sim_add_host(&world->sim, node->name);
}

static void describe_volume(struct world *world, size_t index, const struct world_options *options)
{
    struct conf_volume *volume = &world->conf.volumes[index];
    struct world_placement placement = options->placements[index];

    *volume =
        (struct conf_volume){.name = {'v', (char)('0' + index)},
                             .backing_kind = placement.is_on_ceph ? BACKING_RBD : BACKING_FILE,
                             .server_id = placement.is_at_second,
                             .standby_id = placement.is_at_second != placement.has_standby,
                             .mode = options->mode,
                             .use_disk_cache = true,
                             .size = options->origin + options->volume_bytes};
    snprintf(volume->backing, sizeof volume->backing, "%sv%c", placement.is_on_ceph ? "rbd:p/" : "",
             volume->name[1]);
    if (placement.is_on_ceph)
        sim_ceph_add_image(
            &world->ceph, disk_new(sim_process_of(world->io)->host, volume->backing, volume->size));
    oracle_init(&world->oracles[index], options->volume_bytes, CELL_BYTES);
}

static void use_lists(struct conf *conf, struct world_lists *lists)
{
    conf->servers = lists->servers;
    conf->clients = lists->clients;
    conf->volumes = lists->volumes;
}

static void message_sent(struct wiretap *tap, const struct tapped_message *message)
{
    struct world *world = container_of(tap, struct world, tap);
    const struct message_header *header = &message->header;

    if (world->sim.is_tracing && header->type > MESSAGE_RENEWED)
        sim_say(&world->sim,
                "%s to %s: type %u flags %u code %u subject %" PRIx64 " epoch %" PRIx64
                " id %" PRIu64 " offset %" PRIu64 " length %u value %" PRIu64,
                message->from->name, message->to->name, (unsigned)header->type,
                (unsigned)header->flags, (unsigned)header->code, header->subject & UINT16_MAX,
                header->epoch & UINT16_MAX, header->id, header->offset, (unsigned)header->length,
                header->value);
    if (header->type == MESSAGE_OP && op_kind_changes_data((enum op_kind)header->code) &&
        header->epoch == 0)
        users_note_write_through(world, message);
    if (header->type == world->awaited_type) {
        world->awaited = *message;
        world->awaited_type = 0;
    }
}

void world_init(struct world *world, const struct world_options *options)
{
    uint8_t secret[] = "the simulator's own secret";

    world->sim.origin = options->origin;
    world->conf = conf_defaults();
    if (options->has_tls)
        world->conf.link_keys =
            tls_keys_for_cluster((gnutls_datum_t){secret, sizeof secret}, "sim", &world->failure);
    ASSERT(options->has_tls == (world->conf.link_keys != NULL));
    world->has_disk_caches = options->disk_cache_bytes > 0;
    world->conf.limits.map_regions = 4096;
    world->conf.lease_ms = 1000;
    world->conf.cooperation = options->cooperation;
    world->conf.log_interval_ms = options->log_interval_ms;
    world->conf.io_timeout_ms = options->io_timeout_ms;
    use_lists(&world->conf, &world->lists);
    world->conf.server_count = 1 + options->has_second_server;
    world->conf.client_count = options->client_count;
    world->conf.member_capacity = WORLD_NODE_CAPACITY;
    world->conf.volume_capacity = options->volume_count;
    world->conf.volume_count = options->volume_count;
    for (size_t i = 0; i < conf_node_count(&world->conf); i++)
        describe_node(world, i, options);
    conf_assign_ids(&world->conf);
    world->io = sim_boot(sim_add_host(&world->sim, "user"));
    sim_ceph_init(&world->ceph, &world->sim);
    for (size_t i = 0; i < options->volume_count; i++)
        describe_volume(world, i, options);
    world->conf.ceph_capacity = world->ceph.image_count;
    world->contended_volume = options->has_contention ? options->volume_count - 1 : SIZE_MAX;
    world->tap.sent = message_sent;
    world->sim.tap = options->has_tls ? NULL : &world->tap;
    conn_pool_init(&world->conns, world->io, WORLD_USERS_MAX);
    /* Users copy their payloads, where daemons copy only headers. */
    page_pool_init(&world->conns.outputs.text, world->io, 256 * MIB / BLOCK_BYTES);
    admin_client_init(&world->admin, world->io, &world->conf, sim_run_io);
}

void world_free(struct world *world)
{
    sim_free(&world->sim);
    sim_ceph_free(&world->ceph);
    tls_keys_drop(world->conf.link_keys);
    users_free(world);
    history_free(&world->history);
    for (size_t i = 0; i < world->conf.volume_count; i++)
        oracle_free(&world->oracles[i]);
}

bool world_has_lost_power(const struct world *world)
{
    return world->sim.cut_power_at && world->sim.disk_call_count >= world->sim.cut_power_at;
}

static void copy_conf(const struct world *world, struct conf *conf, struct world_lists *lists)
{
    *conf = world->conf;
    conf->client_count -= world->hidden_clients;
    conf->volume_count -= world->hidden_volumes;
    *lists = world->lists;
    use_lists(conf, lists);
    for (size_t i = 1; i <= conf->client_count; i++)
        conf_client(conf, i)->peer =
            world->shares_a_peer && i > 1 ? 1 : conf_client_after(conf, i, 1);
}

static void reloaded(struct reload *reload, const struct failure *refusal)
{
    struct world_node *node = container_of(reload, struct world_node, reload);
    const struct sim_disk *newest = world_backing(node->world, reload->fresh->volume_count - 1);

    if (refusal && (!newest || newest->hang != HANG_ALL))
        world_fail(node->world, "%s does not reload: %s", node->host->name, refusal->text);
    if (!refusal)
        users_note_limits(node->world, (size_t)(node - node->world->nodes), reload->fresh);
    reload->fresh = NULL;
}

void world_reload(struct world *world, size_t index)
{
    struct world_node *node = &world->nodes[index];
    struct failure failure;

    if (!world_is_up(world, index) || node->reload.fresh)
        return;
    sim_say(&world->sim, "reload %s", node->host->name);
    copy_conf(world, &node->next_conf, &node->next_lists);
    node->reload = (struct reload){.fresh = &node->next_conf, .done = reloaded};
    io_now_ms(&node->host->process->io);
    if (world_is_server(world, index))
        server_reload(node->daemon, &node->reload);
    else
        reloaded(&node->reload,
                 client_reload(node->daemon, &node->next_conf, &failure) ? NULL : &failure);
    node->host->process->needs_turn = true;
}

void world_start(struct world *world, size_t index)
{
    struct world_node *node = &world->nodes[index];
    struct failure failure;
    struct io *io;

    if (world_is_up(world, index) ||
        (index < world_server(world) && index + world->hidden_clients >= world_server(world)))
        return;
    users_disconnect(world, index);
    sim_say(&world->sim, "start %s", node->host->name);
    io = sim_boot(node->host);
    node->is_stopping = false;
    node->writer = ++world->last_writer;
    memset(node->barriers, 0, sizeof node->barriers);
    copy_conf(world, &node->conf, &node->lists);
    memset(node->meters, 0, sizeof node->meters);
    users_note_limits(world, index, &node->conf);
    node->world = world;
    node->reload.fresh = NULL;
    if (world_is_server(world, index)) {
        ASSERT(world->server_incarnation_count < COUNT_OF(world->server_incarnations));
        world->server_incarnations[world->server_incarnation_count++] = node->writer;
        node->daemon =
            server_start(io, &node->conf, &node->conf.servers[index - world_server(world)],
                         (struct server_host){.stores = sim_stores_create(io),
                                              .ceph = sim_ceph_driver(&world->ceph, node->host)},
                         &failure);
    } else {
        node->daemon = client_start(
            io, &node->conf, &node->conf.clients[index],
            (struct client_host){.devices = sim_kernel_serve(&world->kernels[index], node->host),
                                 .stores = sim_stores_create(io)},
            &failure);
    }
    if (node->daemon)
        return;
    sim_kill(node->host, false);
    if (!world_has_lost_power(world))
        world_fail(world, "%s does not start: %s", node->host->name, failure.text);
}

void world_start_all(struct world *world)
{
    for (size_t i = 0; i < conf_node_count(&world->conf); i++)
        world_start(world, i);
}

void world_kill(struct world *world, size_t node, bool cuts_power)
{
    sim_say(&world->sim, "%s %s", cuts_power ? "cut the power of" : "kill",
            world_conf_node(world, node)->name);
    users_disconnect(world, node);
    sim_kill(world->nodes[node].host, cuts_power);
    world->nodes[node].has_had_cache_fault |= cuts_power;
    if (!cuts_power || world_is_server(world, node))
        return;
    world->kernels[node].has_device = false;
    writer_check_note_reboot(&world->writer_check, node, world->sim.now_us);
}

void world_terminate(struct world *world, size_t node)
{
    if (!world_is_up(world, node))
        return;
    sim_say(&world->sim, "terminate %s", world_conf_node(world, node)->name);
    world->nodes[node].is_stopping = true;
    if (world_is_server(world, node))
        server_stop(world->nodes[node].daemon);
    else
        client_stop(world->nodes[node].daemon);
    world->nodes[node].host->process->needs_turn = true;
}

struct sim_disk *world_log(struct world *world, size_t node)
{
    return disk_find(&world->sim, world_conf_node(world, node)->log);
}

struct sim_disk *world_backing(struct world *world, size_t volume)
{
    const char *path = world->conf.volumes[volume].backing;
    struct sim_disk *away = swap_find(&world->sim, path);

    return away ? away : disk_find(&world->sim, path);
}

struct sim_disk *world_disk_cache(struct world *world, size_t client)
{
    const char *path = world_conf_node(world, client)->disk_cache;

    return path[0] ? disk_find(&world->sim, path) : NULL;
}

struct sim_disk *world_change_map(struct world *world, size_t volume)
{
    struct map_file file;

    map_file_init(&file, NULL, NULL,
                  world_conf_node(world, world_server_of(world, volume))->state_dir,
                  world->conf.volumes[volume].name, 0, 0);
    return disk_find(&world->sim, file.path);
}

void world_run(struct world *world, uint64_t duration_ms)
{
    uint64_t end_us = world->sim.now_us + duration_ms * 1000;

    sim_process_of(world->io)->needs_turn = true;
    while (world->sim.now_us < end_us && !world->has_failed && !world_has_lost_power(world))
        sim_step(&world->sim, end_us);
}

bool world_await_message(struct world *world, enum message_type type, uint64_t duration_ms)
{
    uint64_t end_us = world->sim.now_us + duration_ms * 1000;
    bool has_come;

    world->awaited_type = type;
    sim_process_of(world->io)->needs_turn = true;
    while (world->awaited_type && world->sim.now_us < end_us && !world->has_failed)
        sim_step(&world->sim, end_us);
    has_come = !world->awaited_type;
    world->awaited_type = 0;
    return has_come;
}

bool world_command_writer(struct world *world, enum writer_command command, size_t node,
                          uint64_t duration_ms)
{
    static const enum message_type types[] = {MESSAGE_MOVE, MESSAGE_CANCEL_MOVE, MESSAGE_UNFENCE};
    static const char *const names[] = {"move to", "cancel the move to", "unfence"};
    struct conf_coordinator coordinator = conf_coordinator_of(&world->conf, world->conf.volumes);
    const char *name = world_conf_node(world, node)->name;
    struct admin_request request;
    bool has_succeeded;

    sim_say(&world->sim, "%s %s", names[command], name);
    writer_check_begin_command(&world->writer_check, command, world_host(world, node));
    admin_request_start_for_host(&request, &world->admin, &coordinator, types[command], "v0", name);
    has_succeeded = admin_request_wait(&request, duration_ms) && !request.has_failed;
    sim_say(&world->sim, "%s%s", request.text, request.failure.text);
    /* The copy that went to the other server may be held up, and take effect after a failover. */
    writer_check_end_command(
        &world->writer_check, command, world_host(world, node),
        has_succeeded && !(world_has_standby(world, 0) &&
                           excuses_cover(&world->excuses, EXCUSE_WAIT, 0, world->sim.now_us)),
        world->sim.now_us);
    admin_request_free(&request);
    return has_succeeded;
}

/* A failed device stays failed. The device tests check whether a failure is justified. */
static void ignore_devices(json_t *cluster)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node)
        json_object_del(node, "devices");
}

static bool all_are_protected(const json_t *cluster)
{
    json_t *node;
    size_t i;

    json_array_foreach (json_object_get(cluster, "nodes"), i, node) {
        if (!json_is_true(json_object_get(node, "protected")))
            return false;
    }
    return true;
}

static void fail_with_status(struct world *world, const char *what)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    char *text = json_dumps(cluster, 0);

    sim_say(&world->sim, "%s", text);
    free(text);
    text = json_dumps(json_object_get(cluster, "volumes"), 0);
    world_fail(world, "%s: %s", what, text);
    free(text);
    json_decref(cluster);
}

static void discard(struct world *world)
{
    struct admin_request request;

    users_set_pace(world, 0);
    world_check_history(world, world->contended_volume != SIZE_MAX &&
                                   (world->may_discard & bit(world->contended_volume)));
    excuses_open(&world->excuses, EXCUSE_LOSS, world->may_discard);
    for (size_t i = 0; i < conf_node_count(&world->conf); i++) {
        EACH_BIT (volume, world->may_discard)
            oracle_allow_loss(&world->oracles[volume]);
        admin_request_start(&request, &world->admin, MESSAGE_ADMIN_DISCARD,
                            world_conf_node(world, i)->name);
        if (!admin_request_wait(&request, TIMEOUT_MS))
            fail_with_status(world, "the discard never ends");
        sim_say(&world->sim, "discard %s: %s%s", world_conf_node(world, i)->name, request.text,
                request.failure.text);
        admin_request_free(&request);
    }
}

void world_settle(struct world *world)
{
    uint64_t started_us = world->sim.now_us;

    /* The cluster must be healthy twice in a row, more than a lease apart. A node's power loss does
     * not show any sooner. */
    for (int good_count = 0; !world->has_failed;) {
        json_t *cluster = cluster_status_collect(&world->admin, NULL);

        ignore_devices(cluster);
        good_count =
            status_json_is_healthy(cluster) && all_are_protected(cluster) ? good_count + 1 : 0;
        json_decref(cluster);
        if (good_count == 2)
            break;
        if (world->sim.now_us > started_us + (uint64_t)TIMEOUT_MS * 1000)
            fail_with_status(world, "the cluster does not settle");
        world_run(world, good_count ? world->conf.lease_ms * 3 / 2 : 200);
        world_start_all(world);
        if (world->may_discard && good_count == 0 &&
            world->sim.now_us > started_us + (uint64_t)BLOCKED_MS * 1000)
            discard(world);
    }
    users_end_orphaned_writes(world);
    sim_say(&world->sim, "settled");
}

/* The drain may uncover log damage, so with `may_discard` this calls world_settle() as it waits. */
void world_drain(struct world *world)
{
    uint64_t moments[WORLD_VOLUMES_MAX] = {0}, waited_ms = 0;
    struct admin_request request;
    bool is_done;

    for (size_t i = 0; i < world->conf.volume_count; i++)
        moments[i] = oracle_now(&world->oracles[i]);
    admin_request_start(&request, &world->admin, MESSAGE_ADMIN_DRAIN, "");
    while (!(is_done = admin_request_wait(&request, BLOCKED_MS)) && !world->has_failed &&
           waited_ms < TIMEOUT_MS) {
        waited_ms += BLOCKED_MS;
        if (world->may_discard)
            world_settle(world);
    }
    sim_say(&world->sim, "drain: %s", request.has_failed ? request.failure.text : "done");
    if (!is_done || request.has_failed)
        fail_with_status(world, "the drain fails");
    admin_request_free(&request);
    for (size_t i = 0; i < world->conf.volume_count; i++)
        oracle_make_drained(&world->oracles[i], moments[i]);
}

static void await_users(struct world *world)
{
    for (uint64_t waited_ms = 0; !users_are_idle(world) && !world->has_failed; waited_ms += 20) {
        if (waited_ms > TIMEOUT_MS)
            fail_with_status(world, "a request is never answered");
        if (world->may_discard && waited_ms % BLOCKED_MS == BLOCKED_MS - 20)
            world_settle(world);
        world_run(world, 20);
    }
}

static void audit_backing(struct world *world, size_t volume)
{
    struct oracle *oracle = &world->oracles[volume];
    uint8_t *image = malloc(oracle->size);
    struct oracle_audit audit;
    struct failure failure;

    ASSERT(image);
    disk_read(world_backing(world, volume), image, world->sim.origin, oracle->size);
    if (!oracle_audit(oracle, image, &audit, &failure))
        world_fail(world, "on the backing store of v%zu, %s", volume, failure.text);
    world->lost_count += audit.lost;
    free(image);
}

void world_check_backing(struct world *world)
{
    for (size_t i = 0; i < world->conf.volume_count && !world->has_failed; i++) {
        if (i != world->contended_volume)
            audit_backing(world, i);
    }
}

void world_check_history(struct world *world, bool ends)
{
    struct failure failure;

    if (!history_check(&world->history, &failure))
        world_fail(world, "v%zu is not linearizable: %s", world->contended_volume, failure.text);
    world->history.has_ended |= ends;
}

void world_audit(struct world *world)
{
    users_set_pace(world, 0);
    await_users(world);
    world_drain(world);
    world_check_backing(world);
    users_read_all(world);
    await_users(world);
    world_check_history(world, false);
}

uint64_t world_status(struct world *world, size_t node, const char *key)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    uint64_t number = status_json_number(
        status_json_find(cluster, "nodes", world_conf_node(world, node)->name), key);

    json_decref(cluster);
    return number;
}
