/* Scenarios in which an operator attaches devices to a running cluster, or grows the cluster. */
#include "client/client.h"
#include "cluster/stats_json.h"
#include "ctl/common/cluster_status.h"
#include "nbd/protocol.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(operation);

/* Returns how many acknowledged writes were lost. */
static uint64_t crash_under_a_device(uint64_t seed, struct mode mode, bool all_die)
{
    struct world_options options = usual;
    struct sim_kernel *kernel, *bystander;

    options.mode = mode;
    begin(seed, &options);
    boot();
    kernel = attach_device(A);
    bystander = attach_device(B);
    add_writer(A, 0, MIB, 2);
    work_until(40 + seed);
    for (size_t node = 0; node < (all_die ? 3 : 1); node++)
        world_kill(world, node, false);
    if (all_die || mode.protection == PROTECTION_NONE)
        oracle_allow_rollback(&world->oracles[0], 0);
    users_set_pace(world, 0);
    world_start(world, A);
    world_run(world, seed % 2 * 3000);
    boot();
    world_audit(world);
    expect_no_failure();
    cr_assert(!bystander->has_failed && bystander->connect_count == 1U + all_die);
    if (world->lost_count > 0)
        cr_assert(kernel->has_failed && kernel->connect_count == 1, "it went on after a loss");
    else if (!all_die && mode.protection == PROTECTION_MIRROR)
        cr_assert(!kernel->has_failed && kernel->connect_count == 2);
    return world->lost_count;
}

Test(operation, a_device_goes_on_after_a_crash_unless_its_writes_may_be_lost)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        uint64_t lost_count = 0;

        for (uint64_t seed = 1; seed <= 4; seed++) {
            crash_under_a_device(seed, all_modes[i], false);
            lost_count += crash_under_a_device(seed, all_modes[i], true);
        }
        cr_assert_gt(lost_count, 0, "mode %zu lost no write, so the test proves nothing", i);
    }
}

static void add_user_of(size_t node, size_t volume, uint64_t start, uint64_t length)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .volume = volume,
                                           .depth = 4,
                                           .start = start,
                                           .length = length,
                                           .longest_bytes = 20000,
                                           .read_percent = 50,
                                           .flush_percent = 5,
                                           .is_structured = true});
}

static void reload_in_any_order(void)
{
    size_t count = conf_node_count(&world->conf), first = sim_below(&world->sim, count);

    for (size_t i = 0; i < count; i++) {
        world_reload(world, (first + i) % count);
        world_run(world, sim_below(&world->sim, sim_chance(&world->sim, 50) ? 3 : 300));
    }
}

static void grow_under_load(uint64_t seed)
{
    uint64_t old_size = 128 * KIB + seed % 2 * CELL_BYTES;
    struct world_options options = usual;
    struct sim_kernel *kernel;
    struct io_disk disk;
    struct failure failure;

    options.mode = all_modes[seed / 2 % COUNT_OF(all_modes)];
    options.client_count = 2 + seed % 3;
    options.volume_count = 2;
    options.volume_bytes = 256 * KIB;
    options.cooperation = (enum cooperation)(1 + seed % COOPERATION_SINGLE_COPY);
    begin(seed, &options);
    cr_assert(io_open(sim_boot(world->nodes[world_server(world)].host), "v0", IO_OPEN_CREATE,
                      old_size, &disk, &failure));
    world_kill(world, world_server(world), false);
    world->hidden_clients = world->hidden_volumes = 1;
    world_start_all(world);
    world_run(world, 300);
    kernel = attach_device(A);
    /* Both users' clients cache the block that is last before the volume grows. */
    add_user_of(A, 0, 112 * KIB, old_size - 112 * KIB);
    add_user_of(options.client_count - 2, 0, 112 * KIB, old_size - 112 * KIB);
    work_until(100);

    world->hidden_clients = world->hidden_volumes = 0;
    disk_enlarge(world_backing(world, 0), options.volume_bytes);
    reload_in_any_order();
    world_run(world, 300);
    if (seed % 7 == 0)
        world_kill(world, world_server(world), false);
    boot();
    for (size_t node = 0; node <= options.client_count; node++) {
        add_user_of(node, 0, 120 * KIB, 32 * KIB);
        add_user_of(node, 1, 0, 32 * KIB);
    }
    work_until(world->acknowledged_count + 400);
    world_audit(world);
    cr_assert_not(world->has_failed, "seed %d: %s", (int)seed, world->failure.text);
    cr_assert(kernel->device.size == options.volume_bytes && kernel->connect_count == 1);
}

Test(operation, a_cluster_gains_a_client_a_volume_and_size_under_load_in_any_order)
{
    for (uint64_t seed = 1; seed <= 48; seed++)
        grow_under_load(seed);
}

static size_t count_allocations(size_t node)
{
    const struct list *head = &world->nodes[node].host->process->io.allocations;
    size_t count = 0;

    for (const struct list *at = head->next; at != head; at = at->next)
        count++;
    return count;
}

Test(operation, a_client_at_work_allocates_nothing)
{
    size_t before;

    begin(1, &usual);
    boot();
    before = count_allocations(A);
    add_writer(A, 0, 4 * MIB, 5);
    add_writer(B, 0, 4 * MIB, 5);
    work_until(2000);
    world_audit(world);
    expect_no_failure();
    cr_assert_eq(count_allocations(A), before);
}

static void ignore_input(struct conn *conn)
{
    (void)conn;
}

Test(operation, a_flood_of_prefetches_does_not_hold_the_loop)
{
    static const struct conn_handler handler = {.ready = ignore_input, .closed = ignore_input};
    static const char hello[] = "\0\0\0\3IHAVEOPT\0\0\0\1\0\0\0\2v0";
    static struct conn conn;
    struct world_options options = usual;
    size_t most_in_a_turn = 0, before = 0;

    options.cache_bytes = 16 * MIB;
    begin(1, &options);
    boot();
    conn_connect(&conn, &world->conns, &handler, &world_conf_node(world, A)->nbd);
    conn_write(&conn, hello, sizeof hello - 1);
    for (int i = 0; i < 301; i++) {
        uint8_t request[NBD_REQUEST_BYTES] = {0};
        struct encoder encoder = encoder_of(request, sizeof request);

        encode_u64(&encoder, (uint64_t)NBD_REQUEST_MAGIC << 32 | NBD_CACHE);
        encoder.at += 16;
        encode_u32(&encoder, 4 * MIB);
        conn_write(&conn, request, sizeof request);
        if (i == 0) /* the first prefetch fills the cache */
            world_run(world, 500);
    }
    while (before < 301) {
        json_t *status;
        size_t count;

        sim_step(&world->sim, UINT64_MAX);
        status = client_status(world->nodes[A].daemon);
        count = io_stats_from_json(json_object_get(status, "node"), IO_STATS_READ).count;
        json_decref(status);
        most_in_a_turn = max_u64(most_in_a_turn, count - before);
        before = count;
    }
    cr_assert_lt(most_in_a_turn, 100);
}

Test(operation, a_store_that_has_grown_while_the_server_was_down_is_served_at_its_new_size)
{
    json_t *cluster;

    begin(1, &usual);
    boot();
    world_kill(world, world_server(world), false);
    disk_enlarge(world_backing(world, 0), 2 * usual.volume_bytes);
    boot();
    cluster = cluster_status_collect(&world->admin, NULL);
    cr_assert_eq(status_json_number(status_json_find(cluster, "volumes", "v0"), "size"),
                 2 * usual.volume_bytes);
    json_decref(cluster);
}

Test(operation, the_status_tells_a_device_from_an_nbd_connection)
{
    json_t *cluster;
    char *text;

    begin(1, &usual);
    boot();
    attach_device(A);
    user_read_blocks(world, A, 0, 0, 1);
    cluster = cluster_status_collect(&world->admin, NULL);
    text = json_dumps(json_object_get(status_json_find(cluster, "volumes", "v0"), "connections"),
                      JSON_COMPACT);
    cr_assert_str_eq(text,
                     "[{\"node\":\"a\",\"kind\":\"nbd\"},{\"node\":\"a\",\"kind\":\"device\"}]");
    free(text);
    json_decref(cluster);
}
