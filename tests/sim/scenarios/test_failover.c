/* Scenarios with several servers, volumes on Ceph, and a standby. Simulated time is exact, so these
 * tests also check durations. */
#include "ctl/common/cluster_status.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

#include <inttypes.h>

SCENARIO_SUITE(failover);

enum {
    C = 2,
    S,
    T,
    LEASE_MS = 1000,
    SEEDS = 6,
};

static const struct world_placement with_standby = {.is_on_ceph = true, .has_standby = true};

static void add_user_at(size_t node, size_t volume)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .volume = volume,
                                           .depth = 4,
                                           .start = node * MIB,
                                           .length = 2 * MIB, /* overlaps the next node's */
                                           .longest_bytes = 20000,
                                           .read_percent = 40,
                                           .flush_percent = 5});
}

static void start_idle(uint64_t seed, struct mode mode, struct world_placement first,
                       struct world_placement second, uint64_t io_timeout_ms)
{
    struct world_options options = usual;

    options.client_count = 3;
    options.volume_count = 2;
    options.has_second_server = true;
    options.placements[0] = first;
    options.placements[1] = second;
    options.mode = mode;
    options.io_timeout_ms = io_timeout_ms;
    begin(seed, &options);
    world->sim.latency_us = 100;
    boot();
}

/* Three clients use both volumes. */
static void start(uint64_t seed, struct mode mode, struct world_placement first,
                  struct world_placement second, uint64_t io_timeout_ms)
{
    start_idle(seed, mode, first, second, io_timeout_ms);
    for (size_t node = A; node <= C; node++) {
        add_user_at(node, 0);
        add_user_at(node, 1);
    }
    work_until(100 + 10 * seed);
}

static void start_with_standby(uint64_t seed, struct mode mode)
{
    start(seed, mode, with_standby, (struct world_placement){.is_at_second = true}, 60000);
    cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[S].host);
}

/* Runs for `duration_ms`, and stores each volume's longest request wait in `waits_ms`. */
static void watch(uint64_t duration_ms, uint64_t waits_ms[2])
{
    waits_ms[0] = waits_ms[1] = 0;
    users_set_pace(world, 40);
    for (uint64_t at_ms = 0; at_ms < duration_ms; at_ms += 10) {
        world_run(world, 10);
        for (size_t i = 0; i < 6; i++)
            waits_ms[i % 2] = max_u64(waits_ms[i % 2], users_wait_ms(world, i / 2, i % 2));
    }
    expect_no_failure();
}

static void expect_move_to(size_t server)
{
    uint64_t waits_ms[2];

    watch(4 * (uint64_t)LEASE_MS, waits_ms);
    cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[server].host);
    cr_assert_leq(waits_ms[0], 3 * (uint64_t)LEASE_MS, "it has waited %" PRIu64 " ms", waits_ms[0]);
}

static void expect_nothing_lost(void)
{
    users_set_pace(world, 400);
    boot();
    world_audit(world);
    expect_no_failure();
    cr_assert_eq(world->lost_count, 0);
}

static bool goes_with_a_standby(struct mode mode)
{
    return mode.logging != LOGGING_SERVER;
}

Test(failover, io_resumes_within_three_leases_of_the_servers_death)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        for (uint64_t seed = 1; seed <= 2 && goes_with_a_standby(all_modes[i]); seed++) {
            start_with_standby(seed, all_modes[i]);
            world_kill(world, S, seed % 2);
            expect_move_to(T);
            expect_nothing_lost();
            cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[T].host);
        }
    }
}

Test(failover, a_paused_server_is_fenced_changes_nothing_and_becomes_the_standby)
{
    uint64_t fenced_count = 0, waits_ms[2];

    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        start_with_standby(seed, all_modes[seed % 4]);
        /* The server's writes are in transit to Ceph, and arrive only when the server wakes. */
        world->nodes[S].host->is_paused = world->ceph.hosts[S].is_cut_off = true;
        expect_move_to(T);
        world_drain(world);
        world->nodes[S].host->is_paused = world->ceph.hosts[S].is_cut_off = false;
        watch(2 * (uint64_t)LEASE_MS, waits_ms);
        cr_assert_lt(waits_ms[0], LEASE_MS / 2);
        expect_nothing_lost();
        cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[T].host);
        fenced_count += world->ceph.fenced_count;

        world->nodes[T].host->is_paused = true;
        expect_move_to(S);
        world->nodes[T].host->is_paused = false;
        expect_nothing_lost();
    }
    cr_assert_gt(fenced_count, 0);
}

Test(failover, a_server_and_a_writer_that_die_together_lose_nothing)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        start_with_standby(seed, all_modes[seed % 2]);
        cr_assert_gt(world_status(world, A, "dirty_bytes"), 0);
        world_kill(world, S, true);
        world_kill(world, A, true);
        disk_remove(world_log(world, A));
        expect_move_to(T);
        expect_nothing_lost();
    }
}

Test(failover, a_server_that_is_stopped_hands_over_without_the_wait)
{
    uint64_t waits_ms[2];

    start_with_standby(1, all_modes[0]);
    watch(LEASE_MS, waits_ms);
    world_terminate(world, S);
    watch(2 * (uint64_t)LEASE_MS, waits_ms);
    cr_assert_eq(world->nodes[S].host->exit_code, 0);
    cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[T].host);
    cr_assert_lt(waits_ms[0], LEASE_MS / 2, "%" PRIu64 " ms", waits_ms[0]);
    expect_nothing_lost();
}

static bool standby_serves(void)
{
    bool skipped[WORLD_CLIENTS_MAX + WORLD_SERVERS_MAX];
    json_t *cluster;
    bool is_there;

    for (size_t i = 0; i < COUNT_OF(skipped); i++)
        skipped[i] = i != conf_node_index(&world->conf, world_conf_node(world, T));
    cluster = cluster_status_collect(&world->admin, skipped);
    is_there =
        strcmp(status_json_text(status_json_find(cluster, "volumes", "v0"), "server"), "t") == 0;
    json_decref(cluster);
    return is_there;
}

/* The old server cannot know that it is fenced, and its client would go on reading from RAM. */
Test(failover, a_server_and_a_client_that_are_cut_off_together_serve_nothing_stale)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        start_idle(seed, all_modes[0], with_standby, (struct world_placement){0}, 60000);
        user_read_blocks(world, A, 0, 0, 1);
        user_read_blocks(world, S, 0, 0, 1);
        world->ceph.hosts[S].is_cut_off = world->sim.hosts[A].cannot_reach[T] = true;
        while (!standby_serves())
            world_run(world, 10);
        user_write_blocks(world, B, 0, 0, 1);
        user_add_one_read(world, A, 0, 0);
        user_add_one_read(world, S, 0, 0);
        world_run(world, LEASE_MS);
        expect_no_failure();
        cr_assert_gt(users_wait_ms(world, A, 0), LEASE_MS / 2);
        sim_ceph_heal(&world->ceph);
        net_heal(&world->sim);
        users_retire(world);
        expect_nothing_lost();
    }
}

/* A heartbeat takes over half a lease, so each leader lease expires before the next begins. */
Test(failover, a_leader_lease_that_comes_and_goes_does_not_keep_a_dead_writer_alive)
{
    for (uint64_t delay_ms = 160; delay_ms <= 220; delay_ms += 20) {
        start_idle(1, all_modes[0], (struct world_placement){.is_on_ceph = true},
                   (struct world_placement){0}, 20000);
        user_write_blocks(world, A, 0, 0, 1);
        world->ceph.images[0].job_delay_us = delay_ms * 1000;
        world_run(world, 2 * (uint64_t)LEASE_MS);
        world_kill(world, A, true);
        user_read_blocks(world, C, 0, 0, 1);
        expect_no_failure();
    }
}

/* Each hung image takes its full allowance of the pools for destage and for reads at the server. */
Test(failover, images_that_hang_hold_no_other_up)
{
    struct world_options options = usual;
    const size_t healthy = SIM_IMAGES_MAX - 1;
    uint64_t since_us;

    options.client_count = 3;
    options.volume_count = SIM_IMAGES_MAX;
    options.volume_bytes = 16 * MIB;
    options.cache_bytes = 128 * MIB;
    options.log_bytes = 256 * MIB;
    for (size_t i = 0; i < SIM_IMAGES_MAX; i++)
        options.placements[i].is_on_ceph = true;
    begin(1, &options);
    boot();
    for (size_t i = 0; i < SIM_IMAGES_MAX; i++) {
        user_write_blocks(world, A, i, 0, 1024);
        world->ceph.images[i].has_hung_data = i != healthy;
    }
    for (size_t i = 0; i < 3 * healthy; i++)
        user_add(world, &(struct user_profile){.node = i % 3,
                                               .volume = i / 3,
                                               .depth = 32,
                                               .start = i % 3 == B ? 0 : 8 * MIB,
                                               .length = 4 * MIB,
                                               .longest_bytes = 256 * KIB,
                                               .read_percent = 100,
                                               .is_aligned = true,
                                               .is_large = true});
    users_set_pace(world, 2);
    world_run(world, 500);
    since_us = world->sim.now_us;
    user_read_blocks(world, S, healthy, 0, 2);
    user_read_blocks(world, C, healthy, 4000, 2);
    cr_assert_lt(world->sim.now_us - since_us, 1000 * (uint64_t)LEASE_MS);
    sim_ceph_heal(&world->ceph);
    expect_nothing_lost();
}

static void restart_standby_with(struct conf_volume volume)
{
    struct conf_volume old = world->conf.volumes[0];

    world_kill(world, T, false);
    world->conf.volumes[0] = volume;
    world_start(world, T);
    world->conf.volumes[0] = old;
    world_run(world, 3 * (uint64_t)LEASE_MS);
}

/* Client c restarts with no route to the first server, so it can only use the second. */
static void expect_no_stale_read_through_the_standby(void)
{
    world_kill(world, C, false);
    world->sim.hosts[C].cannot_reach[S] = true;
    world_start(world, C);
    world_run(world, 2 * (uint64_t)LEASE_MS);
    user_write_blocks(world, A, 0, 0, 1);
    user_add_one_read(world, C, 0, 0);
    world_run(world, 2 * (uint64_t)LEASE_MS);
    expect_no_failure();
}

Test(failover, a_standby_that_takes_the_volume_for_read_only_does_not_serve_it)
{
    struct conf_volume volume;

    start_idle(1, all_modes[0], with_standby, (struct world_placement){.is_at_second = true},
               60000);
    volume = world->conf.volumes[0];
    volume.read_only = true;
    restart_standby_with(volume);
    cr_assert_not(standby_serves());
    expect_no_stale_read_through_the_standby();

    net_heal(&world->sim);
    world_drain(world);
    world_terminate(world, S);
    world_run(world, 2 * (uint64_t)LEASE_MS);
    cr_assert(standby_serves());
    world_start(world, S);
    world_run(world, LEASE_MS);
    cr_assert_not(standby_serves());
}

Test(failover, a_standby_with_another_image_gets_no_client_and_status_says_so)
{
    struct conf_volume volume;
    json_t *cluster;

    start_idle(1, all_modes[0], with_standby, (struct world_placement){.is_at_second = true},
               60000);
    sim_ceph_add_image(&world->ceph, disk_new(world->nodes[T].host, "rbd:p/typo", 4 * MIB));
    volume = world->conf.volumes[0];
    text_copy(volume.backing, sizeof volume.backing, "rbd:p/typo");
    restart_standby_with(volume);
    cluster = cluster_status_collect(&world->admin, NULL);
    cr_assert_not_null(strstr(
        status_json_text(status_json_find(cluster, "volumes", "v0"), "advice"), "two servers"));
    json_decref(cluster);
    expect_no_stale_read_through_the_standby();
}

Test(failover, a_server_that_stands_by_still_replaces_its_damaged_log)
{
    struct world_options options = usual;

    options.client_count = 3;
    options.volume_count = 2;
    options.has_second_server = true;
    options.placements[0] = with_standby;
    options.placements[1].is_at_second = true;
    begin(1, &options);
    world->conf.volumes[1].mode.logging = LOGGING_SERVER;
    boot();
    user_write_blocks(world, A, 1, 0, 16);
    for (uint64_t block = 0; block < 3; block++) {
        user_write_blocks(world, A, 1, block, 1);
        world_drain(world);
    }
    world_kill(world, T, false);
    disk_flip_bit(world_log(world, T), 128 * KIB + 100);
    boot();
    user_write_blocks(world, A, 1, 0, 1);
    cr_assert_gt(world_status(world, T, "kept_bytes"), 0);
}

Test(failover, a_request_that_ceph_leaves_unanswered_does_not_spoil_a_stop)
{
    start_idle(1, all_modes[0], with_standby, (struct world_placement){0}, 60000);
    world->ceph.images[0].has_hung_data = world->allows_errors = true;
    user_add_one_read(world, S, 0, 0);
    world_run(world, 200);
    world_terminate(world, S);
    world_run(world, 3 * (uint64_t)LEASE_MS);
    cr_assert_eq(world->nodes[S].host->exit_code, 0);
}

Test(failover, one_servers_death_touches_only_its_volumes)
{
    uint64_t waits_ms[2];

    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        start(1 + i, all_modes[i], (struct world_placement){0},
              (struct world_placement){.is_at_second = true}, 60000);
        world_kill(world, S, i % 2);
        watch(4 * (uint64_t)LEASE_MS, waits_ms);
        cr_assert_gt(waits_ms[0], 2 * (uint64_t)LEASE_MS);
        cr_assert_lt(waits_ms[1], LEASE_MS / 2, "mode %zu: %" PRIu64 " ms", i, waits_ms[1]);
        expect_nothing_lost();
    }
}

Test(failover, a_ceph_that_is_away_stalls_that_volume_alone_and_for_io_timeout_at_most)
{
    uint64_t waits_ms[2];

    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        start(seed, all_modes[0], with_standby, (struct world_placement){.is_on_ceph = seed % 2},
              4000);
        world->ceph.images[0].is_away = true;
        watch(2000, waits_ms);
        cr_assert_lt(waits_ms[1], LEASE_MS / 2);
        world->ceph.images[0].is_away = false;
        watch(2000, waits_ms);
        cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[S].host);

        world->ceph.images[0].is_away = world->allows_errors = true;
        watch(9000, waits_ms);
        cr_assert_gt(world->error_count, 0);
        cr_assert_lt(waits_ms[0], 4000 + LEASE_MS, "%" PRIu64 " ms", waits_ms[0]);
        cr_assert_lt(waits_ms[1], LEASE_MS / 2);
        world->ceph.images[0].is_away = false;
        expect_nothing_lost();
    }
}

Test(failover, a_damaged_record_blocks_the_volume_until_it_is_restored)
{
    uint64_t waits_ms[2];

    start_with_standby(1, all_modes[0]);
    world_kill(world, S, true);
    world_run(world, 100);
    world->ceph.images[0].state[20] ^= 1;
    watch(6 * (uint64_t)LEASE_MS, waits_ms);
    cr_assert_gt(waits_ms[0], 5 * (uint64_t)LEASE_MS);
    cr_assert_lt(waits_ms[1], LEASE_MS / 2);
    world->ceph.images[0].state[20] ^= 1;
    expect_nothing_lost();
}
