/* Backing stores that are thin, full or have bad blocks. */
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(stores);

enum {
    BLOCKS = 2048,
    SEEDS = 20,
};

/* The seed selects the kind of store: a file, a block device or a Ceph image. */
static struct sim_disk *start_with_lease(uint64_t seed, struct mode mode, uint64_t log_interval_ms,
                                         uint64_t lease_ms)
{
    struct world_options options = usual;

    options.mode = mode;
    options.volume_bytes = (uint64_t)BLOCKS * BLOCK_BYTES;
    options.log_interval_ms = log_interval_ms;
    options.placements[0].is_on_ceph = seed % 4 == 0;
    begin(seed, &options);
    world->conf.lease_ms = lease_ms;
    if (seed % 2)
        disk_new_device(world->nodes[world_server(world)].host, "v0", options.volume_bytes);
    boot();
    return world_backing(world, 0);
}

static struct sim_disk *start(uint64_t seed, struct mode mode, uint64_t log_interval_ms)
{
    return start_with_lease(seed, mode, log_interval_ms, 1000);
}

static struct range blocks(uint64_t first, uint64_t count)
{
    return (struct range){first * BLOCK_BYTES, (first + count) * BLOCK_BYTES};
}

static void await_dirty_bytes(uint64_t bytes)
{
    for (int tries = 0; tries < 100 && world_status(world, A, "dirty_bytes") != bytes; tries++)
        world_run(world, 200);
    cr_assert_eq(world_status(world, A, "dirty_bytes"), bytes);
}

static void finish(struct sim_disk *store)
{
    disk_heal(store);
    world_audit(world);
    cut_all_power();
    world_check_backing(world);
    expect_no_failure();
}

Test(stores, a_trim_frees_what_the_store_can_free_and_allocates_nothing)
{
    for (uint64_t seed = 1; seed <= 2 * (uint64_t)SEEDS; seed++) {
        struct sim_disk *store = start(seed, all_modes[seed % COUNT_OF(all_modes)], 300);
        bool can_free = store->is_device ? store->chunk_bytes && store->chunk_bytes < GIB
                                         : !store->cannot_punch;

        user_write_blocks(world, A, 0, 100, 200);
        world_drain(world);
        user_send_one(world, seed % 3 ? A : world_server(world), NBD_TRIM, 0, BLOCKS);
        world_drain(world);
        cr_assert_eq(store->zero_fill_count, 0);
        cr_assert(!can_free || store->used_blocks == 0);
        finish(store);
    }
}

Test(stores, a_zero_that_a_device_refuses_brings_no_older_data_back)
{
    struct sim_disk *store = start(1, all_modes[0], 300);
    size_t server = world_server(world);

    user_write_blocks(world, server, 0, 0, 8);
    world_drain(world);
    user_write_blocks(world, server, 0, 0, 8);
    store->unwritable = blocks(15, 1);
    world->allows_errors = true;
    user_send_one(world, server, NBD_WRITE_ZEROES, 0, 16);
    cr_assert_eq(world->error_count, 1);
    user_read_blocks(world, server, 0, 0, 8);
    finish(store);
}

Test(stores, bad_blocks_hold_back_only_themselves)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct sim_disk *store = start(seed, all_modes[seed % COUNT_OF(all_modes)], 300);
        uint64_t first = 1 + sim_below(&world->sim, 190), count = 1 + seed % 3;

        user_write_blocks(world, A, 0, 0, 200);
        world_drain(world);
        store->unwritable = blocks(first, count);
        store->fails_late = seed % 4 == 1;
        if (seed % 5 < 3)
            user_write_blocks(world, A, 0, 0, 200);
        else
            user_send_one(world, A, seed % 5 == 3 ? NBD_TRIM : NBD_WRITE_ZEROES, 0, BLOCKS);
        /* While one host waits for a bad block, another can still read the adjacent blocks. */
        user_add_one_read(world, world_server(world), 0, first);
        user_read_blocks(world, B, 0, first - 1, 1);
        user_read_blocks(world, B, 0, first + count, 1);
        await_dirty_bytes(count * BLOCK_BYTES);
        finish(store);
    }
}

Test(stores, a_read_does_not_fail_on_a_bad_block_that_the_client_has)
{
    struct sim_disk *store = start(2, all_modes[0], 300);

    for (uint64_t block = 1; block < 16; block += 2)
        user_write_blocks(world, A, 0, block, 1);
    world_drain(world);
    store->unreadable_offset = blocks(7, 1).start;
    user_send_one(world, A, NBD_READ, 0, 16);
    expect_no_failure();
}

/* Makes a sync fail, after which the page cache and the disk differ in block 5. */
static struct sim_disk *start_file_that_loses_a_write(bool had_data)
{
    struct sim_disk *store = start(2, all_modes[0], 300);

    store->cannot_punch = true;
    if (had_data)
        user_write_blocks(world, A, 0, 5, 1);
    world_drain(world);
    store->unwritable = blocks(5, 1);
    store->fails_late = true;
    user_send_one(world, A, had_data ? NBD_WRITE_ZEROES : NBD_WRITE, 5, 1);
    return store;
}

Test(stores, a_trim_believes_neither_the_page_cache_nor_the_disk_alone)
{
    for (int had_data = 0; had_data < 2; had_data++) {
        struct sim_disk *store = start_file_that_loses_a_write(had_data);

        world_run(world, 2000);
        cr_assert_gt(store->doomed_count, 0);
        user_send_one(world, A, NBD_TRIM, 0, 16);
        world_run(world, 2000);
        finish(store);
    }
}

/* The lower half holds clean data, and the store refuses the first blocks of the upper half. */
static void fill_store(struct sim_disk *store)
{
    user_write_blocks(world, A, 0, 0, BLOCKS / 2);
    world_drain(world);
    store->space_blocks = store->used_blocks;
    user_write_blocks(world, A, 0, BLOCKS / 2, 4);
}

static void write_until_stuck(uint64_t wait_ms)
{
    user_add(world, &(struct user_profile){.node = A,
                                           .depth = 1,
                                           .start = blocks(BLOCKS / 2 + 8, 0).start,
                                           .length = blocks(BLOCKS / 2 - 8, 0).start,
                                           .longest_bytes = 64 * KIB,
                                           .flush_period = 1,
                                           .is_aligned = true,
                                           .is_large = true,
                                           .is_sequential = true});
    users_set_pace(world, 2);
    for (int tries = 0; tries < 200 && users_wait_ms(world, A, 0) < wait_ms; tries++)
        world_run(world, 100);
    cr_assert_geq(users_wait_ms(world, A, 0), wait_ms);
    users_set_pace(world, 0);
}

Test(stores, a_trim_passes_a_full_log_and_makes_room_in_a_full_store)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct sim_disk *store = start(seed, all_modes[seed / 2 % COUNT_OF(all_modes)], 300);

        store->cannot_punch = store->is_device;
        store->chunk_bytes = 16 * KIB;
        fill_store(store);
        write_until_stuck(2000);
        /* For some seeds, the trim also covers dirty blocks. */
        user_send_one(world, A, NBD_TRIM, 0, BLOCKS / 2 + 2 * (seed % 3));
        world_audit(world);
        finish(store);
    }
}

static void set_log_latency(uint64_t latency_us)
{
    for (size_t node = 0; node < conf_node_count(&world->conf); node++) {
        if (world_log(world, node))
            world_log(world, node)->latency_us = latency_us;
    }
}

Test(stores, such_a_trim_reaches_no_disk_before_the_writes_that_were_flushed_ahead_of_it)
{
    for (size_t i = 0; i < COUNT_OF(all_modes); i++) {
        struct sim_disk *store;
        uint64_t sent_us;

        if (all_modes[i].flush != FLUSH_MEMORY)
            continue;
        store = start_with_lease(2, all_modes[i], 300, 30000); /* so that the logs are only slow */
        store->cannot_punch = false;
        fill_store(store);
        world_run(world, 1000);
        set_log_latency(5000000);
        write_until_stuck(500);
        sent_us = world->sim.now_us;
        user_send_one(world, A, NBD_TRIM, 0, 16);
        /* The oracle cannot check the order of zeros, so check it here. No log has the earlier
         * writes within a second, so the trim must not reach the store by then. */
        cr_assert(store->blocks[0].bytes || world->sim.now_us > sent_us + 1000000);
        cut_all_power();
        disk_heal(store);
        set_log_latency(100);
        boot();
        finish(store);
    }
}
