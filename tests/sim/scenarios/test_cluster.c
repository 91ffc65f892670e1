/* Scenarios for a cluster with one server: crashes, power cuts, takeovers and failing logs. */
#include "ctl/common/cluster_status.h"
#include "logging/wal/format.h"
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

#include <errno.h>
#include <inttypes.h>

SCENARIO_SUITE(cluster);

Test(cluster, a_lost_host_loses_no_acknowledged_write)
{
    begin(1, &usual);
    boot();
    add_writer(A, 0, 4 * MIB, 2);
    work_until(150);
    cr_assert_gt(world_status(world, A, "dirty_bytes"), 100 * KIB);
    world_kill(world, A, true);
    disk_remove(world_log(world, A));
    add_writer(B, 0, 4 * MIB, 2);
    work_until(300);
    cr_assert_gt(world_status(world, B, "recovered_blocks"), 0);
    boot();
    world_audit(world);
    expect_no_failure();
    cr_assert_eq(world->lost_count, 0);
}

Test(cluster, a_hot_set_needs_no_destage_and_cold_data_survives_being_collected)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i += 2) {
        struct world_options options = usual;
        size_t logger = all_modes[i].logging == LOGGING_SERVER ? 2 : A;

        options.mode = all_modes[i];
        options.cache_bytes = 4 * MIB;
        begin(i, &options);
        boot();
        add_writer(A, MIB, 200 * KIB, 30);
        work_until(30);
        users_retire(world);
        add_writer(A, 0, 64 * KIB, 30);
        work_until(6000);
        cr_assert_gt(world_status(world, logger, "log_bytes"), 5 * options.log_bytes);
        cr_assert_gt(world_status(world, logger, "segments_collected"), 100);
        cr_assert_eq(world_status(world, A, "destaged_bytes"), 0);
        cut_all_power();
        boot();
        world_audit(world);
        expect_no_failure();
    }
}

Test(cluster, two_full_peers_slow_down_over_a_slow_store_and_never_fail)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        struct world_options options = usual;

        options.mode = all_modes[i];
        options.volume_bytes = 16 * MIB;
        options.io_timeout_ms = 3000;
        begin(i, &options);
        boot();
        world_backing(world, 0)->latency_us = 50000;
        add_writer(A, 0, 8 * MIB, 1);
        add_writer(B, 8 * MIB, 8 * MIB, 1);
        work_until(5000);
        cr_assert_gt(world_status(world, A, "destaged_bytes"), options.log_bytes);
        cr_assert_gt(world_status(world, B, "destaged_bytes"), options.log_bytes);
        world_audit(world);
        expect_no_failure();
    }
}

Test(cluster, with_memory_flushes_a_power_cut_loses_nothing_older_than_two_log_intervals)
{
    uint64_t lost_count = 0;

    for (uint64_t seed = 0; seed < 40; seed++) {
        struct world_options options = usual;
        uint64_t moment;

        options.mode = all_modes[seed % 4 * 2 + 1];
        options.log_interval_ms = 500;
        begin(seed, &options);
        boot();
        add_writer(A, 0, 4 * MIB, 20);
        users_set_pace(world, 150);
        world_run(world, 1000 + 37 * seed);
        moment = oracle_now(&world->oracles[0]);
        world_run(world, 2 * options.log_interval_ms);
        oracle_make_durable(&world->oracles[0], 0, moment);
        cut_all_power();
        boot();
        world_audit(world);
        expect_no_failure();
        lost_count += world->lost_count;
    }
    cr_assert_gt(lost_count, 0, "the power cuts found nothing to lose");
}

/* With `flush = "disk"` the large writes must bypass the log. That proves that this load triggers
 * the write bypass. */
Test(cluster, a_bypass_reaches_no_disk_before_the_writes_that_were_flushed_ahead_of_it)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        struct world_options options = usual;

        options.mode = all_modes[i];
        begin(i, &options);
        world->conf.bypass = (struct conf_bypass){.write_bytes = 8 * KIB, .queue_bytes = 8 * KIB};
        boot();
        user_add(world, &(struct user_profile){
                            .depth = 1, .length = MIB, .longest_bytes = 512, .flush_period = 1});
        work_until(10);
        users_retire(world);
        user_add(world, &(struct user_profile){.depth = 4,
                                               .start = MIB,
                                               .length = 3 * MIB,
                                               .longest_bytes = 64 * KIB,
                                               .is_large = true});
        work_until(world->acknowledged_count + 4);
        if (options.mode.flush == FLUSH_DISK)
            cr_assert_lt(world_status(world, A, "dirty_bytes"), 32 * KIB);
        cut_all_power();
        boot();
        world_audit(world);
        expect_no_failure();
    }
}

/* A primary that resigns keeps its links, so only the epoch fences it. */
Test(cluster, a_destage_that_arrives_after_its_primary_has_resigned_changes_nothing)
{
    struct world_options options = usual;
    struct sim_host *host;

    options.log_interval_ms = 20;
    begin(1, &options);
    boot();
    /* No reads, because they would also wait on the stalled link. */
    user_add(world, &(struct user_profile){
                        .node = A, .depth = 4, .length = 64 * KIB, .longest_bytes = 20000});
    work_until(20);
    host = world->nodes[A].host;
    host->traps_block_to = world->nodes[world_server(world)].host;
    world_run(world, 100);
    cr_assert_null(host->traps_block_to);
    world_log(world, A)->write_failure_percent = 100;
    world_run(world, 300);
    users_retire(world);
    cr_assert_gt(world_status(world, B, "recovered_blocks"), 0);
    world_log(world, A)->write_failure_percent = 0;
    net_heal(&world->sim);
    world_run(world, 100);
    cr_assert_eq(host->session_loss_count, 0);
    world_audit(world);
    expect_no_failure();
}

static void return_after(struct mode mode, uint64_t away_ms)
{
    struct world_options options = usual;

    options.mode = mode;
    options.log_interval_ms = 200;
    begin(away_ms, &options);
    boot();
    add_writer(A, 0, MIB, 0);
    work_until(30);
    disk_find(&world->sim, "s/state")->latency_us = 100000;
    for (size_t other = B; other <= world_server(world); other++)
        world->nodes[A].host->cannot_reach[other] = true;
    world_run(world, away_ms);
    net_heal(&world->sim);
    world_run(world, 1000);
    disk_find(&world->sim, "s/state")->latency_us = 100;
    world_audit(world);
    cr_assert_not(world->has_failed, "after %" PRIu64 " ms: %s", away_ms, world->failure.text);
}

/* Some writers return while the server saves the replica set that promotes the keeper. They are
 * told the old replica set. */
Test(cluster, a_writer_that_returns_at_any_point_of_its_takeover_fails_no_write)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i += 2) {
        for (uint64_t away_ms = 700; away_ms < 1700; away_ms += 50)
            return_after(all_modes[i], away_ms);
    }
}

Test(cluster, no_flush_succeeds_while_the_only_log_fails)
{
    struct world_options options = usual;
    uint64_t acknowledged_count;

    options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, PROTECTION_NONE};
    options.io_timeout_ms = 1000;
    begin(1, &options);
    boot();
    user_add(world, &(struct user_profile){.depth = 1, .length = MIB, .longest_bytes = 512});
    work_until(3);
    users_retire(world);
    cr_assert_gt(world_status(world, A, "unlogged_bytes"), 0);
    world_log(world, A)->write_failure_percent = 100;
    world->allows_errors = true;
    acknowledged_count = world->acknowledged_count;
    add_writer(A, 0, 4 * MIB, 100);
    users_set_pace(world, 100);
    world_run(world, 5000);
    cr_assert_eq(world->acknowledged_count, acknowledged_count);
    cr_assert_gt(world->error_count, 4);
    world_log(world, A)->write_failure_percent = 0;
    work_until(acknowledged_count + 1);
    cut_all_power();
    boot();
    world_audit(world);
    expect_no_failure();
}

/* After a failed sync, a commit may be readable from the page cache but never reach the disk. */
Test(cluster, a_restart_builds_on_no_commit_whose_sync_has_failed)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        struct world_options options = usual;

        options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, PROTECTION_NONE};
        begin(seed, &options);
        boot();
        user_add(world, &(struct user_profile){
                            .depth = 1, .length = MIB, .longest_bytes = 512, .fua_percent = 100});
        work_until(1);
        world_log(world, A)->write_failure_percent = 50;
        while (world_log(world, A)->doomed_count == 0)
            world_run(world, 1);
        world_kill(world, A, false);
        oracle_allow_rollback(&world->oracles[0], 0);
        world_log(world, A)->write_failure_percent = 0;
        users_set_pace(world, 0);
        boot();
        work_until(world->acknowledged_count + 1);
        cut_all_power();
        boot();
        world_audit(world);
        expect_no_failure();
    }
}

/* Runs from the first log format through writes, hand-overs and a takeover to a drain, and cuts the
 * power at disk call `call`. Returns whether the run reached that call. */
static bool run_with_power_until(uint64_t call, struct mode mode, uint64_t request_count)
{
    struct world_options options = usual;
    bool was_cut;

    options.mode = mode;
    options.volume_bytes = 512 * KIB;
    options.log_bytes = 3200 * KIB;
    options.log_interval_ms = 50;
    begin(1, &options);
    world->sim.cut_power_at = call;
    world->allows_errors = true;
    world_start_all(world);
    add_writer(A, 0, 400 * KIB, 15);
    add_writer(B, 300 * KIB, 200 * KIB, 15);
    work_until(request_count);
    if (!world_has_lost_power(world)) {
        world_kill(world, A, false);
        if (mode.protection == PROTECTION_NONE)
            oracle_allow_rollback(&world->oracles[0], 0);
        world_start(world, A);
        work_until(request_count * 3 / 2);
        users_set_pace(world, 0);
        world_run(world, 1500);
    }
    was_cut = world_has_lost_power(world);
    cut_all_power();
    boot();
    world_audit(world);
    cr_assert_not(world->has_failed, "with the power cut at disk call %" PRIu64 ", %s", call,
                  world->failure.text);
    return was_cut;
}

static void sweep(enum flush_rule flush)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        uint64_t call = 1, stride = sim_setting("SIM_SWEEP_STRIDE", 1);

        if (all_modes[i].flush != flush)
            continue;
        while (run_with_power_until(call, all_modes[i], sim_setting("SIM_SWEEP_REQUESTS", 60)))
            call += stride;
        cr_assert_gt(call, 100);
        cr_log_info("mode %zu: %" PRIu64 " disk calls", i, call);
    }
}

Test(cluster, a_power_cut_at_any_disk_call_loses_no_flushed_write)
{
    sweep(FLUSH_DISK);
}

Test(cluster, a_power_cut_at_any_disk_call_keeps_the_order_of_memory_flushes)
{
    sweep(FLUSH_MEMORY);
}

static void damage_data_blocks(size_t node)
{
    struct sim_disk *log = world_log(world, node);

    for (uint64_t block = 2 * (uint64_t)SEGMENT_BLOCKS; block < 5 * (uint64_t)SEGMENT_BLOCKS;
         block++)
        disk_flip_bit(log, block * BLOCK_BYTES + 100);
}

Test(cluster, a_change_of_keeper_never_replaces_the_only_good_replica)
{
    struct world_options options = usual;

    options.client_count = 3;
    options.cache_bytes = 256 * KIB;
    begin(1, &options);
    boot();
    add_writer(A, 0, 4 * MIB, 20);
    work_until(100);
    users_retire(world);
    world_run(world, 1000);
    damage_data_blocks(A);
    world_backing(world, 0)->latency_us = 20000;
    world_terminate(world, B);
    world_run(world, 10000);
    settle_and_audit();
    cr_assert_eq(world->lost_count, 0);
}

static bool status_says_that_b_protects_a(void)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    const json_t *writer = status_json_find(cluster, "nodes", "a");
    bool says_so = strcmp(status_json_text(writer, "keeper"), "b") == 0 &&
                   json_is_true(json_object_get(writer, "protected"));

    json_decref(cluster);
    return says_so;
}

/* Just after it has joined the server, the writer stays with keeper c although it prefers b. */
Test(cluster, the_keeper_in_the_status_is_the_one_that_has_the_data)
{
    struct world_options options = usual;
    const size_t other_keeper = 2;

    options.client_count = 3;
    begin(1, &options);
    boot();
    world_kill(world, B, false);
    add_writer(A, 0, 4 * MIB, 20);
    work_until(30);
    users_retire(world);
    world_run(world, 2 * world->conf.lease_ms);
    world_kill(world, world_server(world), false);
    world_start_all(world);
    for (int i = 0; !status_says_that_b_protects_a(); i++) {
        cr_assert_lt(i, 10000);
        world_run(world, 5);
    }
    cr_assert_gt(world_status(world, A, "dirty_bytes"), 0);
    for (size_t node = A; node <= other_keeper; node += other_keeper) {
        world_kill(world, node, true);
        disk_remove(world_log(world, node));
    }
    boot();
    world_audit(world);
    expect_no_failure();
    cr_assert_eq(world->lost_count, 0);
}

Test(cluster, io_to_a_blocked_range_fails_in_time_while_other_io_goes_on)
{
    for (size_t node = B; node <= 2; node++) {
        struct world_options options = usual;

        options.mode.logging = LOGGING_CLIENT;
        options.io_timeout_ms = 10000;
        options.log_interval_ms = 2000;
        begin(1, &options);
        boot();
        user_add(world, &(struct user_profile){.node = A,
                                               .depth = 1,
                                               .length = BLOCK_BYTES,
                                               .longest_bytes = BLOCK_BYTES,
                                               .fua_percent = 100,
                                               .is_aligned = true});
        work_until(1);
        users_retire(world);
        world_kill(world, A, true);
        world->allows_errors = true;
        for (uint64_t read_percent = 0; read_percent <= 100; read_percent += 100)
            user_add(world, &(struct user_profile){.node = node,
                                                   .depth = 1,
                                                   .length = BLOCK_BYTES,
                                                   .longest_bytes = BLOCK_BYTES,
                                                   .read_percent = read_percent});
        add_writer(B, MIB, 3 * MIB, 10);
        users_set_pace(world, 100);
        world_run(world, 9000);
        cr_assert_eq(world->error_count, 0);
        world_run(world, 3000);
        expect_no_failure();
        cr_assert_eq(world->error_count, 2);
        cr_assert_gt(world->acknowledged_count, 100);
    }
}

Test(cluster, an_operator_can_give_up_both_replicas_one_after_the_other)
{
    static const int results[] = {-ENODATA, 0};

    begin(1, &usual);
    boot();
    add_writer(A, 0, 4 * MIB, 20);
    work_until(20);
    world_kill(world, A, true);
    world_kill(world, B, true);
    for (size_t node = A; node <= B; node++) {
        struct query query;

        query_start(&query, &world->admin, world->conf.servers, MESSAGE_ADMIN_DISCARD,
                    world_conf_node(world, node)->name);
        cr_assert(admin_client_wait(&world->admin, &query, 1, 5000));
        cr_assert_eq(query.result, results[node], "%s", query.text);
        query_free(&query);
    }
    oracle_allow_loss(&world->oracles[0]);
    world_drain(world);
    expect_no_failure();
}

Test(cluster, more_volumes_than_the_log_has_streams_for_all_get_their_writes_through)
{
    struct world_options options = usual;

    options.volume_count = WORLD_VOLUMES_MAX;
    options.volume_bytes = 256 * KIB;
    begin(1, &options);
    boot();
    for (size_t i = 0; i < options.volume_count; i++)
        user_add(
            world,
            &(struct user_profile){
                .node = A, .volume = i, .depth = 2, .length = 256 * KIB, .longest_bytes = 8192});
    world_run(world, 200);
    work_until(1000);
    world_audit(world);
    expect_no_failure();
}

/* Ends with A reading from B's cache, and B just paused. */
static void pause_a_holder(enum cooperation policy, uint64_t lease_ms)
{
    struct world_options options = usual;
    struct user_profile reader = {.node = B,
                                  .depth = 1,
                                  .length = 4 * MIB,
                                  .longest_bytes = BLOCK_BYTES,
                                  .read_percent = 100,
                                  .is_aligned = true};

    options.cooperation = policy;
    options.cache_bytes = 2 * MIB;
    begin(1, &options);
    world->conf.lease_ms = lease_ms;
    boot();
    world->sim.latency_us = world_backing(world, 0)->latency_us = 20;
    user_add(world, &reader);
    work_until(2000);
    users_retire(world);
    reader.node = A;
    user_add(world, &reader);
    work_until(2100);
    cr_assert_gt(world_status(world, A, "read_peer_blocks"), 0);
    world->nodes[B].host->is_paused = true;
}

Test(cluster, under_a_long_lease_a_holder_that_pauses_briefly_is_used_again)
{
    uint64_t before;

    pause_a_holder(COOPERATION_HINTS, 60000);
    world_run(world, 500);
    before = world_status(world, A, "read_peer_blocks");
    world->nodes[B].host->is_paused = false;
    work_until(3000);
    cr_assert_gt(world_status(world, A, "read_peer_blocks"), before + 100);
}

Test(cluster, a_paused_holder_costs_a_reader_one_short_timeout)
{
    for (enum cooperation policy = COOPERATION_N_CHANCE; policy <= COOPERATION_HINTS; policy++) {
        uint64_t stalled_ms = 0;

        pause_a_holder(policy, 1000);
        for (int slice = 0; slice < 60; slice++) {
            uint64_t before = world->acknowledged_count;

            world_run(world, 50);
            stalled_ms += world->acknowledged_count == before ? 50 : 0;
        }
        expect_no_failure();
        cr_assert(stalled_ms >= 100 && stalled_ms <= 250, "reads stalled for %" PRIu64 " ms",
                  stalled_ms);
    }
}

Test(cluster, the_history_check_tells_a_race_from_a_stale_read)
{
    uint8_t first[CELL_BYTES], second[CELL_BYTES];
    struct history history = {0};
    struct failure failure;
    uint32_t one = history_begin(&history, 0, CELL_BYTES, first);
    uint32_t two = history_begin(&history, 0, CELL_BYTES, second);

    history_end(&history, two, true, false, NULL);
    history_end(&history, history_begin(&history, 0, CELL_BYTES, NULL), true, false, second);
    history_end(&history, one, true, false, NULL);
    history_end(&history, history_begin(&history, 0, CELL_BYTES, NULL), true, false, first);
    cr_assert(history_check(&history, &failure));
    history_end(&history, history_begin(&history, 0, CELL_BYTES, NULL), true, false, second);
    cr_assert_not(history_check(&history, &failure));
    history_free(&history);
}
