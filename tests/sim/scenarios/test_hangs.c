/* Disks that are slow or hung, and reads and resyncs that meet a busy writer. */
#include "ctl/common/cluster_status.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(hangs);

enum {
    C = 2,
    LEASE_MS = 1000,
};

static bool has_keeper(const char *node, const char *keeper)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    bool has =
        strcmp(status_json_text(status_json_find(cluster, "nodes", node), "keeper"), keeper) == 0;

    json_decref(cluster);
    return has;
}

/* Runs for `duration_ms`, and returns the longest wait of a request at client a. */
static uint64_t longest_wait_ms(uint64_t duration_ms)
{
    uint64_t longest_ms = 0;

    for (uint64_t ms = 0; ms < duration_ms; ms += 20) {
        world_run(world, 20);
        for (size_t volume = 0; volume < world->conf.volume_count; volume++)
            longest_ms = max_u64(longest_ms, users_wait_ms(world, A, volume));
    }
    return longest_ms;
}

Test(hangs, a_hung_log_holds_a_flush_up_for_two_leases_at_most_and_is_used_again_later)
{
    for (uint64_t seed = 1; seed <= 12; seed++) {
        struct world_options options = usual;
        struct sim_disk *log;

        options.client_count = 3;
        begin(seed, &options);
        boot();
        add_writer(A, 0, MIB, 20);
        work_until(50);
        log = world_log(world, seed % 2 ? B : A);
        log->stall_us = 10000000;
        cr_assert_lt(longest_wait_ms(4000), 2 * (uint64_t)LEASE_MS, "seed %u", (unsigned)seed);
        cr_assert(seed % 2 == 0 || has_keeper("a", "c"));
        disk_heal(log);
        users_set_pace(world, 400);
        settle_and_audit();
        cr_assert(has_keeper("a", "b"));
    }
}

Test(hangs, writes_succeed_though_a_save_of_the_state_takes_longer_than_a_lease)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        struct world_options options = usual;

        options.log_interval_ms = seed % 2 ? 300 : 15000;
        begin(seed, &options);
        boot();
        disk_find(&world->sim, "s/state")->stall_us = 150000 * seed;
        user_add(world, &(struct user_profile){.depth = 1, .length = 4096, .longest_bytes = 4096});
        users_set_pace(world, 500);
        world_run(world, 40000);
        cr_assert_gt(world->acknowledged_count, 10, "seed %u", (unsigned)seed);
        disk_heal(disk_find(&world->sim, "s/state"));
        settle_and_audit();
    }
}

Test(hangs, an_open_that_meets_its_own_closing_stream_is_answered)
{
    for (uint64_t seed = 1; seed <= 4; seed++) {
        struct world_options options = usual;

        options.volume_count = 20; /* more than the log has streams */
        options.volume_bytes = 256 * KIB;
        options.log_bytes = 3200 * KIB;
        options.log_interval_ms = 300;
        begin(seed, &options);
        boot();
        for (size_t volume = 0; volume < options.volume_count; volume++)
            user_add(world,
                     &(struct user_profile){
                         .volume = volume, .depth = 1, .length = 65536, .longest_bytes = 4096});
        disk_find(&world->sim, "s/state")->stall_us = 300000;
        users_set_pace(world, 2000);
        world_run(world, 30000);
        disk_heal(disk_find(&world->sim, "s/state"));
        world_run(world, 5000);
        cr_assert_lt(longest_wait_ms(3000), 5 * (uint64_t)LEASE_MS, "seed %u", (unsigned)seed);
        settle_and_audit();
    }
}

Test(hangs, nodes_with_room_for_one_stream_each_get_their_writes_through)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        begin(seed, &usual);
        world->conf.limits.node_streams = 1;
        boot();
        add_writer(A, 0, MIB, 10);
        if (seed % 2)
            add_writer(B, MIB, MIB, 10);
        users_set_pace(world, 20);
        cr_assert_lt(longest_wait_ms(3000), LEASE_MS / 2, "seed %u", (unsigned)seed);
        /* A lone writer stays with its keeper, although its stream has filled that keeper. */
        cr_assert(seed % 2 || world_status(world, A, "dirty_bytes") > 0);
        settle_and_audit();
    }
}

Test(hangs, the_log_takes_a_fua_write_without_waiting_for_the_keeper)
{
    begin(1, &usual);
    boot();
    user_add(world,
             &(struct user_profile){
                 .depth = 1, .length = MIB, .longest_bytes = BLOCK_BYTES, .fua_percent = 100});
    work_until(5);
    users_set_pace(world, 0);
    world_run(world, 100);
    world->sim.hosts[B].cannot_reach[A] = true;
    users_set_pace(world, 2);
    world_run(world, 100);
    cr_assert(users_wait_ms(world, A, 0) > 50 && world_status(world, A, "unlogged_bytes") == 0);
    net_heal(&world->sim);
    settle_and_audit();
}

/* A block that is written whole stays in the cache, and one that is written in part does not. */
Test(hangs, destage_does_not_keep_a_read_over_a_hot_block_from_ending)
{
    for (uint64_t fetches = 1; fetches <= 2; fetches++) {
        struct world_options options = usual;

        options.log_interval_ms = 20;
        begin(fetches, &options);
        boot();
        world_backing(world, 0)->read_latency_us = 500000;
        user_add(world, &(struct user_profile){.depth = 1}); /* the reader */
        user_add(world, &(struct user_profile){.depth = 1,
                                               .start = 3 * (uint64_t)BLOCK_BYTES,
                                               .length = fetches == 1 ? BLOCK_BYTES : CELL_BYTES,
                                               .longest_bytes = BLOCK_BYTES,
                                               .is_aligned = fetches == 1});
        work_until(20);
        user_send_one(world, A, NBD_READ, 0, 8);
        cr_assert_leq(world_status(world, A, "server_reads"), fetches);
        cr_assert_leq(world_backing(world, 0)->read_count, fetches);
        settle_and_audit();
    }
}

Test(hangs, a_resync_of_many_streams_does_not_overflow_the_link)
{
    struct world_options options = usual;

    options.mode = (struct mode){LOGGING_SERVER, FLUSH_DISK, PROTECTION_MIRROR};
    options.client_count = 1;
    options.volume_count = 16;
    options.volume_bytes = 6 * MIB;
    options.cache_bytes = 2 * GIB;
    options.log_bytes = 2 * GIB;
    begin(1, &options);
    boot();
    for (size_t volume = 0; volume < options.volume_count; volume++) {
        user_write_blocks(world, A, volume, 0, options.volume_bytes / BLOCK_BYTES);
        world_backing(world, volume)->write_failure_percent = 100;
    }
    cr_assert_eq(world_status(world, A, "dirty_bytes"), 96 * MIB);
    world_terminate(world, world_server(world));
    while (world_is_up(world, world_server(world)))
        world_run(world, 20);
    world_start_all(world);
    world_run(world, 3000);
    cr_assert_eq(world->nodes[A].host->overflow_count, 0);
    cr_assert(has_keeper("a", "s"));
    for (size_t volume = 0; volume < options.volume_count; volume++)
        disk_heal(world_backing(world, volume));
    world_drain(world);
    world_check_backing(world);
    expect_no_failure();
}

/* Writes to a blocked volume wait for credit on their way to the server. Others open streams, which
 * close again unused. */
Test(hangs, streams_that_take_no_write_do_not_extend_the_timeout_of_queued_writes)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        struct world_options options = usual;
        struct user_profile profile = {.node = A, .depth = 8, .length = MIB / 4};

        options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, PROTECTION_NONE};
        options.io_timeout_ms = 4000;
        options.log_interval_ms = 300;
        begin(seed, &options);
        world->conf.limits.data_percent = 0;
        world->conf.bypass = (struct conf_bypass){.write_bytes = 8 * KIB, .queue_bytes = 8 * KIB};
        boot();
        profile.longest_bytes = 24 * KIB;
        profile.is_large = true;
        user_add(world, &profile);
        profile.start = MIB;
        profile.longest_bytes = BLOCK_BYTES;
        profile.overlaps = true;
        profile.length = 2ul * BLOCK_BYTES;
        user_add(world, &profile);
        add_writer(B, 2 * MIB, MIB, 50);
        work_until(100);
        world->allows_errors = true;
        world_kill(world, B, true);
        world_kill(world, 2, false);
        world_start(world, 2);
        users_set_pace(world, 300);
        cr_assert_lt(longest_wait_ms(30000), 2 * options.io_timeout_ms, "seed %u", (unsigned)seed);
        cr_assert_gt(world->error_count, 8);
        expect_no_failure();
    }
}
