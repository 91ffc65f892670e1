/* Scenarios of `writers = "one"`. Each runs on a file, and on Ceph with a standby. */
#include "ctl/common/cluster_status.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

#include <errno.h>

SCENARIO_SUITE(one_writer);

enum {
    C = 2,
    S,
    T
};

#define ON_EACH_STORE(is_on_ceph) for (int(is_on_ceph) = 0; start(is_on_ceph); (is_on_ceph)++)

/* The audit needs the users that have left. */
static void finish(void)
{
    for (size_t node = A; node <= C; node++)
        user_read_blocks(world, node, 0, 0, 4);
    settle_and_audit();
}

static bool start(int store)
{
    struct world_options options = usual;

    if (store > 0)
        finish();
    if (store > 1)
        return false;
    options.client_count = 3;
    options.io_timeout_ms = 5000;
    options.has_second_server = store;
    options.placements[0] = (struct world_placement){.is_on_ceph = store, .has_standby = store};
    begin(1, &options);
    world->conf.volumes->writers = WRITERS_ONE;
    /* These tests say what must happen, which is more than the checker of the seeds knows. */
    excuses_open(&world->excuses, EXCUSE_WAIT, 1);
    boot();
    return true;
}

/* The node's user stays connected. */
static bool can_write(size_t node)
{
    uint64_t refusal_count = world->writer_check.refusal_count;

    user_write_blocks(world, node, 0, node, 1);
    expect_no_failure();
    return world->writer_check.refusal_count == refusal_count;
}

static void command(enum writer_command kind, size_t node)
{
    cr_assert(world_command_writer(world, kind, node, 5000));
}

/* `expected` is the value as compact JSON. */
static void expect_status(const char *key, const char *expected)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    char *found = json_dumps(json_object_get(status_json_find(cluster, "volumes", "v0"), key),
                             JSON_COMPACT | JSON_ENCODE_ANY);

    cr_assert_str_eq(found, expected);
    free(found);
    json_decref(cluster);
}

static void restart(size_t node, bool cuts_power)
{
    world_kill(world, node, cuts_power);
    boot();
}

/* On Ceph, the standby takes over. */
static void restart_server(void)
{
    world_kill(world, S, true);
    world_run(world, world->conf.server_count > 1 ? 3000 : 0);
    boot();
}

static void reload_with(enum writers writers)
{
    world->conf.volumes->writers = writers;
    world->writer_check = (struct writer_check){0};
    for (size_t node = 0; node < conf_node_count(&world->conf); node++)
        world_reload(world, node);
    world_run(world, 100);
}

static void fence_a(void)
{
    cr_assert(can_write(A));
    world->nodes[A].host->is_paused = true;
    cr_assert(can_write(B));
    world->nodes[A].host->is_paused = false;
}

Test(one_writer, the_next_host_writes_only_when_all_users_of_the_first_have_closed)
{
    ON_EACH_STORE (is_on_ceph) {
        expect_status("writer", "null");
        cr_assert(can_write(A));
        cr_assert(!can_write(B) && !can_write(S) && can_write(A));
        user_read_blocks(world, B, 0, A, 1);
        expect_status("writer", "\"a\"");
        users_leave(world, A);
        cr_assert(can_write(S));
        cr_assert(!can_write(A) && !can_write(B));
        users_leave(world, S);
        cr_assert(can_write(B));
        users_leave(world, B);
        world_run(world, 100);
        expect_status("writer", "null");
        expect_status("fenced", "[]");
    }
}

Test(one_writer, a_close_that_is_on_its_way_is_waited_for)
{
    ON_EACH_STORE (is_on_ceph) {
        cr_assert(can_write(A));
        user_add(world,
                 &(struct user_profile){
                     .node = B, .depth = 1, .length = BLOCK_BYTES, .longest_bytes = BLOCK_BYTES});
        users_set_pace_at(world, B, 1);
        cr_assert(world_await_message(world, MESSAGE_PERMISSION_RECALL, 1000));
        users_set_pace(world, 0);
        world_run(world, 100);
        users_leave(world, A);
        world_run(world, 500);
        cr_assert_eq(world->writer_check.refusal_count, 0);
        expect_status("writer", "\"b\"");
    }
}

Test(one_writer, a_restart_of_the_writer_or_the_server_is_no_close)
{
    ON_EACH_STORE (is_on_ceph) {
        cr_assert(can_write(A));
        world_kill(world, A, false);
        users_leave(world, A);
        boot();
        cr_assert(!can_write(B));
        /* Nor is the close of a connection that only looks. */
        user_read_blocks(world, A, 0, 0, 1);
        users_leave(world, A);
        cr_assert(!can_write(B));
        cr_assert(can_write(A));
        world_terminate(world, A);
        world_run(world, 3000);
        users_leave(world, A);
        boot();
        restart_server();
        cr_assert(!can_write(B));
        user_read_blocks(world, A, 0, 0, 1);
        users_leave(world, A);
        world_run(world, world->conf.io_timeout_ms);
        cr_assert(can_write(B));
        expect_status("fenced", "[]");
    }
}

Test(one_writer, a_fence_outlasts_closes_and_restarts_until_the_operator_ends_it)
{
    ON_EACH_STORE (is_on_ceph) {
        fence_a();
        cr_assert(!can_write(A));
        users_leave(world, A);
        users_leave(world, B);
        restart(A, false);
        restart_server();
        cr_assert(!can_write(A));
        cr_assert(!world_command_writer(world, WRITER_MOVE, A, 5000));
        expect_status("fenced", "[\"a\"]");
        command(WRITER_UNFENCE, A);
        restart_server();
        cr_assert(can_write(A));
    }
}

Test(one_writer, a_reboot_ends_a_fence_and_a_time_as_the_writer)
{
    ON_EACH_STORE (is_on_ceph) {
        fence_a();
        restart(A, true);
        expect_status("fenced", "[]");
        cr_assert(!can_write(A));
        restart(B, true);
        cr_assert(can_write(A));
        expect_status("fenced", "[]");
    }
}

Test(one_writer, a_move_takes_effect_with_the_first_write_of_the_named_host)
{
    ON_EACH_STORE (is_on_ceph) {
        cr_assert(can_write(A));
        command(WRITER_MOVE, B);
        restart_server();
        expect_status("moving_to", "\"b\"");
        cr_assert(can_write(A) && !can_write(C));
        cr_assert(can_write(B) && !can_write(A));
        expect_status("moved_from", "[\"a\"]");
        users_leave(world, B);
        cr_assert(!can_write(A));
        users_leave(world, A);
        cr_assert(can_write(B));
        expect_status("moved_from", "[]");
        command(WRITER_MOVE, A);
        cr_assert(can_write(A));
        command(WRITER_MOVE, B);
        cr_assert(can_write(B));
        command(WRITER_MOVE, C);
        command(WRITER_CANCEL, C);
        cr_assert(!can_write(C) && can_write(B));
    }
}

Test(one_writer, a_reload_of_the_server_changes_the_rule_under_open_connections)
{
    ON_EACH_STORE (is_on_ceph) {
        fence_a();
        reload_with(WRITERS_ANY);
        cr_assert(can_write(A) && can_write(B) && can_write(S));
        reload_with(WRITERS_ONE);
        cr_assert(can_write(A) && !can_write(B) && !can_write(S));
    }
}

Test(one_writer, a_hung_state_delays_a_new_writer_but_not_the_present_one)
{
    struct sim_disk *state;

    start(0);
    world->allows_errors = true;
    cr_assert(can_write(A));
    state = disk_find(&world->sim, "s/state");
    state->hang = HANG_ALL;
    cr_assert(!world_command_writer(world, WRITER_MOVE, C, 2000));
    cr_assert(can_write(A));
    cr_assert_eq(world->error_count, 0);
    users_leave(world, A);
    can_write(B);
    cr_assert_eq(world->error_count, 1);
    disk_heal(state);
    cr_assert(can_write(B));
    cr_assert_eq(world->error_count, 1);
    finish();
}

static int probe_attach(size_t node)
{
    int result = -EAGAIN;

    while (result == -EAGAIN) {
        struct query query;

        query_start(&query, &world->admin, world_conf_node(world, node), MESSAGE_ATTACH, "v0");
        cr_assert(admin_client_wait(&world->admin, &query, 1, 1000));
        result = query.result;
        cr_assert(result != -ENOTWRITER || strstr(query.text, "a is its writer"), "%s", query.text);
        query_free(&query);
        world_run(world, 20);
    }
    return result;
}

Test(one_writer, an_attach_is_refused_beside_a_writer_and_never_takes_over)
{
    ON_EACH_STORE (is_on_ceph) {
        cr_assert_eq(probe_attach(B), 0);
        cr_assert(can_write(A));
        cr_assert_eq(probe_attach(B), -ENOTWRITER);
        command(WRITER_MOVE, B);
        cr_assert_eq(probe_attach(B), 0);
        world->nodes[A].host->is_paused = true;
        cr_assert_eq(probe_attach(C), 0);
        world->nodes[A].host->is_paused = false;
        cr_assert(can_write(A));
    }
}

Test(one_writer, a_device_that_was_attached_before_the_rule_reserves_the_volume)
{
    ON_EACH_STORE (is_on_ceph) {
        reload_with(WRITERS_ANY);
        attach_device(A);
        reload_with(WRITERS_ONE);
        cr_assert_eq(probe_attach(B), -ENOTWRITER);
        restart(A, false);
        cr_assert(!can_write(B));
    }
}

Test(one_writer, a_fence_outlasts_a_new_path_for_the_store_and_a_time_as_read_only)
{
    start(0);
    fence_a();
    users_leave(world, B);
    world_drain(world);
    text_copy(world->conf.volumes->backing_as_written, CONF_PATH_BYTES, "./v0");
    world->is_strict = false;
    restart_server();
    expect_status("fenced", "[\"a\"]");
    for (int read_only = 1; read_only >= 0; read_only--) {
        world->conf.volumes->read_only = read_only;
        restart_server();
    }
    expect_status("fenced", "[\"a\"]");
}

/* A writes the second of two volumes, which has one writer. */
static struct conf_volume *start_with_two_volumes(void)
{
    struct world_options options = usual;

    options.volume_count = 2;
    begin(1, &options);
    world->conf.volumes[1].writers = WRITERS_ONE;
    world->allows_errors = true;
    boot();
    user_write_blocks(world, A, 1, 0, 1);
    world_drain(world);
    return &world->conf.volumes[1];
}

Test(one_writer, a_client_keeps_its_session_if_a_volume_gets_a_new_store_that_is_missing)
{
    struct conf_volume *volume = start_with_two_volumes();

    users_leave(world, A);
    text_copy(volume->backing, CONF_PATH_BYTES, "late");
    text_copy(volume->backing_as_written, CONF_PATH_BYTES, "late");
    world_kill(world, 2, false);
    world_start_all(world);
    world_run(world, 5000);
    cr_assert_eq(world->nodes[A].host->session_loss_count, 1);
}

Test(one_writer, a_writer_keeps_its_session_if_its_config_no_longer_has_the_volume)
{
    start_with_two_volumes();
    world_kill(world, A, false);
    users_leave(world, A);
    world->hidden_volumes = 1;
    world_start(world, A);
    world_run(world, 500);
    user_write_blocks(world, B, 1, 0, 1);
    cr_assert_eq(world->error_count, 1);
    cr_assert_eq(world->nodes[A].host->session_loss_count, 0);
}

Test(one_writer, a_move_waits_until_the_old_writer_has_answered_its_writes)
{
    start(0);
    cr_assert(can_write(A));
    command(WRITER_MOVE, C);
    world->nodes[A].host->cannot_reach[B] = true; /* its keeper */
    user_add(world,
             &(struct user_profile){
                 .node = A, .depth = 1, .length = BLOCK_BYTES, .longest_bytes = BLOCK_BYTES});
    users_set_pace_at(world, A, 1);
    world_run(world, 100);
    users_set_pace(world, 0);
    cr_assert_gt(users_wait_ms(world, A, 0), 50);
    user_add(world, &(struct user_profile){.node = C,
                                           .depth = 1,
                                           .start = MIB,
                                           .length = BLOCK_BYTES,
                                           .longest_bytes = BLOCK_BYTES});
    users_set_pace_at(world, C, 1);
    world_run(world, 300);
    users_set_pace(world, 0);
    expect_status("writer", "\"a\"");
    net_heal(&world->sim);
    world_run(world, 500);
    expect_status("writer", "\"c\"");
    finish();
}

Test(one_writer, hosts_that_keep_trying_to_write_do_not_delay_a_move)
{
    uint64_t since_us;

    start(0);
    cr_assert(can_write(S));
    for (size_t node = A; node <= B; node++) {
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 4,
                                               .start = (1 + node) * MIB,
                                               .length = MIB,
                                               .longest_bytes = BLOCK_BYTES});
        users_set_pace_at(world, node, 2);
        world_run(world, 70);
    }
    command(WRITER_MOVE, C);
    since_us = world->sim.now_us;
    user_write_blocks(world, C, 0, 0, 1);
    cr_assert_lt(world->sim.now_us - since_us, 900000);
    expect_status("writer", "\"c\"");
    expect_no_failure();
}

/* If it did, the writer's requests would queue behind that read, and a move would wait for them. */
Test(one_writer, a_write_that_awaits_permission_at_the_server_delays_no_read_there)
{
    start(0);
    cr_assert(can_write(A));
    user_add(world, &(struct user_profile){.node = S,
                                           .depth = 1,
                                           .start = MIB,
                                           .length = BLOCK_BYTES,
                                           .longest_bytes = BLOCK_BYTES});
    users_set_pace_at(world, S, 1);
    world_run(world, 30);
    users_set_pace(world, 0);
    cr_assert_gt(users_wait_ms(world, S, 0), 10);
    user_add_one_read(world, S, 0, MIB / BLOCK_BYTES);
    world_run(world, 30);
    cr_assert_eq(user_work(world, world->user_count - 1).requests, 1);
    finish();
}
