/* Checks that one volume's unhealthy store leaves enough of the pools, the links and the log for
 * another volume. */
#include "tests/sim/machine/disk.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(isolation);

enum {
    UNHEALTHY,
    HEALTHY,
};

static struct world_options two_volumes(struct mode mode)
{
    struct world_options options = usual;

    options.mode = mode;
    options.volume_count = 2;
    options.volume_bytes = 64 * MIB;
    options.cache_bytes = 16 * MIB;
    options.log_bytes = 16 * MIB;
    return options;
}

/* Adds a user with about 16 MiB of requests in flight. */
static void add_heavy_user(size_t node, uint64_t start, uint64_t read_percent)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .volume = UNHEALTHY,
                                           .depth = 32,
                                           .start = start,
                                           .length = 16 * MIB,
                                           .longest_bytes = MIB,
                                           .read_percent = read_percent,
                                           .is_aligned = true,
                                           .is_large = true});
}

static void finish(void)
{
    for (size_t volume = 0; volume < world->conf.volume_count; volume++)
        disk_heal(world_backing(world, volume));
    world->is_strict = false;
    users_set_pace(world, 0);
    settle_and_audit();
}

/* With `is_strict`, the run fails if a request to the healthy volume waits for a second. */
Test(isolation, a_store_that_hangs_or_crawls_under_load_delays_no_other_volume)
{
    for (uint64_t seed = 0; seed < 6; seed++) {
        struct world_options options = two_volumes(all_modes[seed % 3 * 3]);
        uint64_t acknowledged_count;

        options.volume_bytes = 48 * MIB;
        begin(1 + seed, &options);
        boot();
        world->is_strict = true;
        excuses_open(&world->excuses, EXCUSE_WAIT, 1U << UNHEALTHY);
        if (seed < 3)
            world_backing(world, UNHEALTHY)->hang = HANG_ALL;
        else
            world_backing(world, UNHEALTHY)->stall_us = 2000000;
        for (size_t node = 0; node <= world_server(world); node++) {
            add_heavy_user(node, node * 16 * MIB, 100);
            add_heavy_user(node, node * 16 * MIB, 0);
        }
        users_set_pace(world, 50);
        world_run(world, 2000);
        acknowledged_count = world->acknowledged_count;
        for (size_t node = 0; node <= world_server(world); node++)
            user_add(world, &(struct user_profile){.node = node,
                                                   .volume = HEALTHY,
                                                   .depth = 4,
                                                   .length = 2 * MIB,
                                                   .longest_bytes = 300000,
                                                   .read_percent = 50,
                                                   .flush_percent = 10});
        users_set_pace(world, 20);
        world_run(world, 3000);
        expect_no_failure();
        cr_assert_gt(world->acknowledged_count, acknowledged_count + 300);
        cr_assert_gt(users_wait_ms(world, A, UNHEALTHY), 1000);
        finish();
    }
}

Test(isolation, the_dirty_data_of_an_unhealthy_volume_leaves_a_quarter_of_the_log)
{
    struct world_options options = two_volumes(all_modes[0]);
    uint64_t unhealthy_bytes;

    begin(1, &options);
    boot();
    world_backing(world, UNHEALTHY)->hang = world_backing(world, HEALTHY)->hang = HANG_WRITES;
    /* Each log has the streams of both writers. */
    add_heavy_user(A, 0, 0);
    add_heavy_user(B, 16 * MIB, 0);
    users_set_pace(world, 50);
    world_run(world, 3000);
    unhealthy_bytes = world_status(world, A, "log_used_bytes");
    cr_assert_geq(unhealthy_bytes, world_status(world, A, "log_capacity_bytes") / 10 * 9);

    /* The writes to this volume's store hang too, so all of this data must fit in the log. */
    user_write_blocks(world, A, HEALTHY, 0, unhealthy_bytes / 6 / BLOCK_BYTES);
    expect_no_failure();
    finish();
}

Test(isolation, a_read_of_a_range_that_cannot_be_destaged_ends_though_other_writes_succeed)
{
    for (uint64_t seed = 1; seed <= 2; seed++) {
        struct world_options options = usual;
        struct sim_disk *store;

        options.log_interval_ms = 20;
        options.io_timeout_ms = 3000;
        begin(seed, &options);
        boot();
        store = world_backing(world, 0);
        if (seed == 1)
            store->unwritable = (struct range){0, BLOCK_BYTES};
        else
            store->hang = HANG_NEXT_WRITE;
        user_write_blocks(world, A, 0, 0, 1);
        world_run(world, 100);
        add_writer(world_server(world), MIB, MIB, 0);
        add_writer(A, 2 * MIB, MIB, 0);
        users_set_pace(world, 50);
        excuses_open(&world->excuses, EXCUSE_WAIT, 1);
        user_add_one_read(world, B, 0, 0);
        world_run(world, 2 * options.io_timeout_ms);
        expect_no_failure();
        cr_assert_geq(world->error_count, 1);
        cr_assert_eq(users_wait_ms(world, B, 0), 0);
        finish();
    }
}

/* Tests of the flow control itself, with room at the server for one op of each volume at a time. */

static void begin_with_small_pools(uint64_t io_timeout_ms)
{
    struct world_options options = usual;

    options.volume_bytes = 16 * MIB;
    options.log_interval_ms = 20;
    options.io_timeout_ms = io_timeout_ms;
    begin(1, &options);
    world->conf.limits.data_percent = 0;
}

Test(isolation, a_flood_of_reads_does_not_starve_destage)
{
    begin_with_small_pools(60000);
    boot();
    world_backing(world, 0)->latency_us = 10000;
    add_heavy_user(A, 0, 100);
    users_set_pace(world, 2);
    world_run(world, 100);
    user_add(world, &(struct user_profile){
                        .depth = 1, .length = BLOCK_BYTES, .longest_bytes = BLOCK_BYTES});
    users_set_pace(world, 2);
    world_run(world, 1000);
    cr_assert_gt(world_backing(world, 0)->used_blocks, 0);
    finish();
}

Test(isolation, a_write_through_does_not_time_out_while_those_ahead_of_it_succeed)
{
    begin_with_small_pools(1000);
    world->conf.limits.server_streams = 0;
    boot();
    world_backing(world, 0)->latency_us = 50000;
    user_add(world,
             &(struct user_profile){.depth = 32, .length = 16 * MIB, .longest_bytes = BLOCK_BYTES});
    users_set_pace(world, 2);
    world_run(world, 6000);
    cr_assert_gt(users_wait_ms(world, A, 0), 2000);
    finish();
}
