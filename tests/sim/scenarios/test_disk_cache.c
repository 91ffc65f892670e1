/* Scenarios of the disk cache: what stays warm, what is evicted, and what a sick disk costs. */
#include "ctl/common/cluster_status.h"
#include "tests/sim/scenarios/caching.h"

#include <inttypes.h>

SCENARIO_SUITE(disk_cache);

static void start(enum cooperation policy)
{
    struct world_options options = caching_options();

    options.cooperation = policy;
    caching_begin(1, &options);
    world->conf.reads_ahead = false;
    caching_warm_up();
}

static uint64_t cache_blocks_read_for(uint64_t block)
{
    uint64_t before = world_disk_cache(world, A)->read_bytes;

    cr_assert_eq(store_blocks_for(A, block, 1), 0);
    return (world_disk_cache(world, A)->read_bytes - before) / BLOCK_BYTES;
}

Test(disk_cache, a_hit_reads_the_summary_only_if_its_checksum_is_not_in_ram)
{
    start(COOPERATION_NONE);
    cr_assert_eq(cache_blocks_read_for(3), 1);
    stop_cleanly(A);
    boot();
    cr_assert_eq(store_blocks_for(A, 300, 1), 0); /* waits for the index */
    cr_assert_eq(cache_blocks_read_for(3), 2);
    cr_assert_eq(cache_blocks_read_for(5), 1);
}

Test(disk_cache, a_read_of_more_chunks_than_the_table_has_room_for_does_not_wait_for_them)
{
    struct world_options options = caching_options();
    uint64_t since_us;

    caching_begin(1, &options);
    world->conf.limits.chunk_bytes = 64 * KIB;
    world->conf.limits.cache_chunks = 2;
    boot();
    since_us = world->sim.now_us;
    user_send_one(world, A, NBD_READ, 0, 64);
    cr_assert_lt(world->sim.now_us - since_us, 200000);
    settle_and_audit();
}

enum interruption {
    CLEAN_STOP,
    CRASH,
    POWER_CUT,
    LAPSED_LEASE,
    SERVER_STOP,
    SERVER_CRASH,
    POWER_CUT_EVERYWHERE,
    INTERRUPTIONS,
};

/* B writes one block while A has no lease, or just before it loses it. */
static void interrupt(enum interruption kind)
{
    if (kind == CLEAN_STOP)
        stop_cleanly(A);
    else if (kind == CRASH || kind == POWER_CUT)
        world_kill(world, A, kind == POWER_CUT);
    world->nodes[A].host->is_paused = kind == LAPSED_LEASE;
    user_write_blocks(world, B, 0, 100, 1);
    world->nodes[A].host->is_paused = false;
    world_start_all(world);
    world_drain(world);
    if (kind == SERVER_STOP)
        stop_cleanly(S);
    world_run(world, 1200);
    if (kind == SERVER_CRASH)
        world_kill(world, S, false);
    if (kind == POWER_CUT_EVERYWHERE)
        cut_all_power();
    boot();
}

Test(disk_cache, after_any_interruption_only_the_changed_region_is_read_again)
{
    for (enum interruption kind = 0; kind < INTERRUPTIONS; kind++) {
        start(COOPERATION_NONE);
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 0);
        interrupt(kind);
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), REGION_BLOCKS, "interruption %d", kind);
        cr_assert_eq(world_status(world, A, "disk_cache_errors"), 0);
    }
}

Test(disk_cache, a_crash_loses_only_the_open_segment_though_no_checkpoint_has_the_rest)
{
    start(COOPERATION_NONE);
    store_blocks_for(A, 1000, 10 * 31 + 5);
    world_run(world, 5);
    world_kill(world, A, false);
    boot();
    store_blocks_for(A, 1000, 10 * 31 + 5);
    cr_assert_eq(world_status(world, A, "read_server_blocks"), 5);
}

Test(disk_cache, destaged_writes_and_their_neighbours_are_warm_after_a_restart)
{
    for (int crashes = 0; crashes < 2; crashes++) {
        start(COOPERATION_NONE);
        for (uint64_t block = 0; block < 31ul * REGION_BLOCKS; block += REGION_BLOCKS)
            user_write_blocks(world, A, 0, block, 1);
        user_write_blocks(world, A, 0, 2000, 10ul * 31);
        if (crashes) {
            world_drain(world);
            world_run(world, 3000);
            world_kill(world, A, false);
        } else {
            stop_cleanly(A);
        }
        boot();
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS) + store_blocks_for(A, 2000, 10ul * 31), 0);
    }
}

Test(disk_cache, a_dirty_block_never_enters_it)
{
    start(COOPERATION_NONE);
    user_write_blocks(world, A, 0, 0, 200);
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 0);
    cr_assert_eq(world_status(world, A, "disk_cache_used_bytes"),
                 (uint64_t)(SET_BLOCKS - 200) * BLOCK_BYTES);
}

Test(disk_cache, a_write_made_while_the_index_loads_is_not_hidden_by_the_old_block)
{
    start(COOPERATION_NONE);
    stop_cleanly(A);
    world_disk_cache(world, A)->hang = HANG_ALL;
    boot();
    user_write_blocks(world, A, 0, 5, 1);
    disk_heal(world_disk_cache(world, A));
    world_run(world, 200);
    cr_assert_eq(store_blocks_for(A, 16, SET_BLOCKS - 16), 0);
    world_drain(world);
    cr_assert_eq(store_blocks_for(A, 0, 16), 0);
}

Test(disk_cache, a_sequential_scan_evicts_nothing)
{
    struct world_options options = caching_options();

    caching_begin(1, &options);
    caching_warm_up();
    store_blocks_for(A, 1000, 3000);
    /* Read-ahead goes a little further than each pass. */
    world_run(world, 100);
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS - REGION_BLOCKS), 0);
}

Test(disk_cache, blocks_that_are_read_once_do_not_evict_those_that_are_read_again)
{
    start(COOPERATION_NONE); /* without read-ahead, no scan is detected */
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 0);
    store_blocks_for(A, 1000, 3000);
    /* The last two segments had their hits in RAM, or none. */
    cr_assert_leq(store_blocks_for(A, 0, SET_BLOCKS), 2ul * 31);
    cr_assert_leq(world_status(world, A, "disk_cache_written_bytes") * 10,
                  world_status(world, A, "disk_cache_admitted_bytes") * 12);
}

Test(disk_cache, a_new_working_set_replaces_the_old_one)
{
    start(COOPERATION_NONE);
    store_blocks_for(A, 0, SET_BLOCKS);
    for (int pass = 0; pass < 6; pass++)
        store_blocks_for(A, 2000, 1000);
    cr_assert_leq(store_blocks_for(A, 2000, 1000), 100);
}

Test(disk_cache, another_host_reads_from_it_under_every_policy_and_gets_nothing_stale)
{
    for (enum cooperation policy = COOPERATION_N_CHANCE; policy <= COOPERATION_SINGLE_COPY;
         policy++) {
        start(policy);
        stop_cleanly(A);
        user_write_blocks(world, S, 0, 100, 1);
        boot();
        cr_assert_eq(store_blocks_for(B, 0, SET_BLOCKS), REGION_BLOCKS, "policy %d", policy);
        cr_assert_eq(world_status(world, B, "read_server_blocks"), REGION_BLOCKS);
    }
}

Test(disk_cache, a_moved_writer_finds_its_own_writes_in_the_old_hosts_cache)
{
    start(COOPERATION_HINTS);
    user_write_blocks(world, A, 0, 0, 300);
    world_drain(world);
    world_run(world, 1000);
    cr_assert_eq(store_blocks_for(B, 0, SET_BLOCKS), 0);
}

static void expect_state(const char *state)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);

    cr_assert_str_eq(status_json_text(status_json_find(cluster, "nodes", "a"), "disk_cache_state"),
                     state);
    cr_assert(status_json_is_healthy(cluster));
    json_decref(cluster);
    cr_assert_eq(status_warns_of("the disk cache a/cache"), strcmp(state, "ok") != 0);
}

Test(disk_cache, a_sick_disk_costs_little_time_is_reported_and_is_used_again)
{
    static const char *const states[] = {"hung", "slow", "failing"};

    for (size_t kind = 0; kind < COUNT_OF(states); kind++) {
        struct sim_disk *disk;
        uint64_t start_us;

        start(COOPERATION_NONE);
        disk = world_disk_cache(world, A);
        disk->hang = kind == 0 ? HANG_ALL : HANG_NONE;
        disk->stall_us = kind == 1 ? 50000 : 0;
        disk->read_failure_percent = kind == 2 ? 100 : 0;
        start_us = world->sim.now_us;
        cr_assert_gt(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS / 2);
        cr_assert_lt(world->sim.now_us - start_us, 3000000, "%s", states[kind]);
        world_run(world, kind == 0 ? 1500 : 0);
        expect_state(states[kind]);
        disk_heal(disk);
        world_run(world, 16000);
        cr_assert_lt(store_blocks_for(A, 0, SET_BLOCKS), 20);
        expect_state("ok");
    }
}

Test(disk_cache, a_full_file_system_leaves_the_space_that_it_has_in_use)
{
    start(COOPERATION_NONE);
    world_disk_cache(world, A)->space_blocks = world_disk_cache(world, A)->used_blocks + 1;
    store_blocks_for(A, 2000, 100);
    expect_state("full");
    world_run(world, 1500);
    for (int pass = 0; pass < 3; pass++) {
        store_blocks_for(A, 2000, 200);
        world_run(world, 1500);
    }
    cr_assert_eq(store_blocks_for(A, 2000, 200), 0);
}

Test(disk_cache, a_hung_disk_does_not_hold_up_a_stop)
{
    start(COOPERATION_NONE);
    store_blocks_for(A, 1000, 10);
    world_disk_cache(world, A)->hang = HANG_ALL;
    stop_cleanly(A);
}

/* A resizes its cache, fills it, stops and starts, while the server's user writes. Returns whether
 * the power was cut. */
static bool run_with_power_until(uint64_t call)
{
    struct world_options options = caching_options();
    bool has_lost_power;

    options.volume_bytes = 256 * KIB;
    options.cache_bytes = 64 * KIB;
    options.disk_cache_bytes = 2 * MIB;
    caching_begin(call, &options);
    world->conf.volumes->exclusive_backing = true;
    boot();
    user_write_blocks(world, S, 0, 0, 64);
    world_drain(world);
    store_blocks_for(A, 0, 64);
    stop_cleanly(A);
    world_conf_node(world, A)->disk_cache_bytes = 1536 * KIB;
    user_add(world, &(struct user_profile){.node = A,
                                           .depth = 2,
                                           .length = 256 * KIB,
                                           .longest_bytes = 70000,
                                           .is_large = true,
                                           .read_percent = 100});
    user_add(world, &(struct user_profile){.node = S,
                                           .depth = 1,
                                           .length = 256 * KIB,
                                           .longest_bytes = 5000,
                                           .fua_percent = 100,
                                           .pause_ms = 40});
    world->sim.cut_power_at = world->sim.disk_call_count + call;
    for (int round = 0; round < 2 && !world_has_lost_power(world); round++) {
        world_start(world, A);
        users_set_pace(world, 30);
        world_run(world, 150);
        users_set_pace(world, 0);
        world_run(world, 30);
        world_terminate(world, A);
        world_run(world, 700);
    }
    has_lost_power = world_has_lost_power(world);
    cut_all_power();
    boot();
    store_blocks_for(A, 0, 64);
    world_audit(world);
    store_blocks_for(A, 0, 64);
    cr_assert_eq(world_status(world, A, "disk_cache_capacity_bytes"),
                 (uint64_t)7 * 31 * BLOCK_BYTES, "call %" PRIu64, call);
    return has_lost_power;
}

Test(disk_cache, a_power_cut_at_any_disk_call_brings_no_stale_block_back)
{
    uint64_t call = 1, stride = sim_setting("SIM_SWEEP_STRIDE", 1);

    /* Each call is tried with another seed, so one run may end early. */
    while (run_with_power_until(call) || call < 60)
        call += stride;
    cr_log_info("%" PRIu64 " disk calls", call);
}
