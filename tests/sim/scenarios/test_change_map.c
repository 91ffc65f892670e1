/* Scenarios of the change map: when it is kept, and when it must say that everything has changed.
 */
#include "tests/sim/faults/swaps.h"
#include "tests/sim/scenarios/caching.h"

SCENARIO_SUITE(change_map);

static void start_with(bool is_exclusive, bool is_device)
{
    struct world_options options = caching_options();

    caching_begin(1, &options);
    world->conf.reads_ahead = false;
    world->conf.volumes->exclusive_backing = is_exclusive;
    if (is_device)
        disk_new_device(world->nodes[S].host, "v0", options.volume_bytes);
    caching_warm_up();
}

static void copy_over(struct sim_disk *disk, const struct sim_disk *source)
{
    for (uint64_t at = 0; at < source->size; at += BLOCK_BYTES)
        disk_write(disk, disk_block(source, at / BLOCK_BYTES)->bytes, at, BLOCK_BYTES);
}

/* Writes a block again behind the server's back. Its content stays, so the oracle agrees. */
static void touch_store(void)
{
    uint8_t block[BLOCK_BYTES];

    disk_read(world_backing(world, 0), block, 0, sizeof block);
    disk_write(world_backing(world, 0), block, 0, sizeof block);
}

Test(change_map, a_cluster_without_disk_caches_has_none)
{
    begin(1, &usual);
    boot();
    add_writer(A, 0, MIB, 10);
    work_until(100);
    settle_and_audit();
    cr_assert_null(world_change_map(world, 0));
}

Test(change_map, a_store_that_may_have_been_written_meanwhile_counts_as_all_changed)
{
    for (unsigned kind = 0; kind < 8; kind++) {
        bool is_exclusive = kind & 1, is_device = kind & 2, is_touched = kind & 4;

        start_with(is_exclusive, is_device);
        stop_cleanly(S);
        if (is_touched)
            touch_store();
        boot();
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS),
                     is_exclusive || !(is_device || is_touched) ? 0 : SET_BLOCKS, "kind %u", kind);
    }
}

Test(change_map, a_write_to_the_idle_file_of_a_running_server_empties_every_cache)
{
    start_with(false, false);
    touch_store();
    world_run(world, 1200);
    /* The last blocks were in the client's RAM, and in the server's. */
    cr_assert_eq(store_blocks_for(A, SET_BLOCKS - 5, 5), 5);
    cr_assert_eq(store_blocks_for(A, 0, 100), 100);
}

Test(change_map, an_old_copy_of_it_is_noticed)
{
    for (unsigned kind = 0; kind < 3; kind++) {
        bool is_device = kind == 2;
        struct sim_disk *old;

        start_with(kind > 0, is_device);
        stop_cleanly(A);
        old = swap_copy(world_change_map(world, 0), "old");
        /* A device has no mark, so only a copy from an earlier run shows. */
        if (is_device) {
            stop_cleanly(S);
            world_start(world, S);
        }
        user_write_blocks(world, S, 0, 100, 1);
        world_run(world, 100);
        stop_cleanly(S);
        copy_over(world_change_map(world, 0), old);
        boot();
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS, "kind %u", kind);
    }
}

Test(change_map, a_client_shows_that_the_map_was_rolled_back_with_its_store)
{
    struct sim_disk *map, *store;

    start_with(true, true);
    map = swap_copy(world_change_map(world, 0), "old map");
    store = swap_copy(world_backing(world, 0), "old store");
    user_write_blocks(world, S, 0, 100, 1);
    world_drain(world);
    store_blocks_for(A, 100, 1);
    stop_cleanly(A);
    world_kill(world, S, true);
    copy_over(world_change_map(world, 0), map);
    copy_over(world_backing(world, 0), store);
    boot();
    cr_assert_eq(store_blocks_for(A, 0, 100), 100);
}

Test(change_map, a_damaged_block_of_marks_counts_as_changed)
{
    struct world_options options = caching_options();

    caching_begin(1, &options);
    world->conf.reads_ahead = false;
    world->conf.limits.region_bytes = BLOCK_BYTES;
    world->conf.limits.chunk_bytes = MIB;
    caching_warm_up();
    store_blocks_for(A, 1100, 50); /* their marks are in the second block */
    stop_cleanly(S);
    disk_flip_bit(world_change_map(world, 0), BLOCK_BYTES + 100);
    boot();
    cr_assert_eq(store_blocks_for(A, 1100, 50), 0);
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS);
}

Test(change_map, a_cached_write_that_a_power_cut_undoes_is_not_served)
{
    for (uint64_t seed = 1; seed <= 6; seed++) {
        struct world_options options = caching_options();

        caching_begin(seed, &options);
        world->conf.volumes->exclusive_backing = true;
        caching_warm_up();
        user_write_blocks(world, S, 0, 0, 100); /* not flushed */
        store_blocks_for(A, 0, 100);
        world_run(world, 2000);
        world_kill(world, S, true);
        oracle_allow_rollback(&world->oracles[0], 0);
        boot();
        world_drain(world);
        world_check_backing(world);
        store_blocks_for(A, 0, 100);
    }
}

/* Linux keeps such a write in the page cache, as a clean page. */
Test(change_map, a_write_that_a_failed_flush_has_lost_is_not_cached_after_a_restart)
{
    start_with(true, false);
    user_write_blocks(world, S, 0, 0, 100);
    world_backing(world, 0)->write_failure_percent = 100;
    store_blocks_for(A, 0, 1); /* its query makes the server flush */
    world_run(world, 200);
    cr_assert_gt(world_backing(world, 0)->doomed_count, 0);
    disk_heal(world_backing(world, 0));
    for (int cuts_power = 0; cuts_power < 2; cuts_power++) {
        world_kill(world, S, cuts_power);
        oracle_allow_rollback(&world->oracles[0], 0);
        boot();
        world_drain(world);
        if (cuts_power)
            world_check_backing(world);
        store_blocks_for(A, 0, SET_BLOCKS);
        world_run(world, 2000);
    }
}

Test(change_map, a_write_that_has_failed_in_its_flush_is_not_served_after_a_power_cut)
{
    struct world_options options = caching_options();
    struct sim_disk *store;

    options.io_timeout_ms = 2000;
    caching_begin(1, &options);
    world->conf.volumes->exclusive_backing = true;
    world->allows_errors = true;
    caching_warm_up();
    store = world_backing(world, 0);
    store->unwritable = (struct range){0, 64 * KIB};
    store->fails_late = true;
    stop_cleanly(B); /* with no keeper, A writes through */
    user_write_blocks(world, A, 0, 0, 16);
    cr_assert_eq(world->error_count, 1);
    world_run(world, 3000);
    disk_heal(store);
    cr_assert_gt(store->doomed_count, 0);
    store_blocks_for(A, 0, SET_BLOCKS);
    world_run(world, 2000);
    cr_assert(status_warns_of("restart nbdsrv"));
    world_kill(world, S, true);
    oracle_allow_rollback(&world->oracles[0], 0);
    boot();
    world_drain(world);
    world_check_backing(world);
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 16);
}

Test(change_map, no_write_reaches_the_store_before_its_mark_is_durable)
{
    start_with(true, false);
    stop_cleanly(A);
    world_change_map(world, 0)->hang = HANG_ALL;
    user_add(world, &(struct user_profile){.node = S,
                                           .depth = 1,
                                           .length = BLOCK_BYTES,
                                           .longest_bytes = BLOCK_BYTES,
                                           .fua_percent = 100});
    users_set_pace(world, 50);
    world_run(world, 500);
    users_set_pace(world, 0);
    world_kill(world, S, false);
    disk_heal(world_change_map(world, 0));
    boot();
    world_audit(world);
    store_blocks_for(A, 0, 1);
}

Test(change_map, writes_go_on_without_a_map_that_cannot_be_saved)
{
    for (int hangs = 0; hangs < 2; hangs++) {
        start_with(true, false);
        stop_cleanly(A);
        world_change_map(world, 0)->hang = hangs ? HANG_ALL : HANG_NONE;
        world_change_map(world, 0)->write_failure_percent = hangs ? 0 : 100;
        user_write_blocks(world, S, 0, 100, 1);
        cr_assert(status_warns_of("change map"));
        world_kill(world, S, false);
        disk_heal(world_change_map(world, 0));
        boot();
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS);
        cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 0);
    }
}

Test(change_map, it_covers_a_volume_that_has_grown)
{
    start_with(true, false);
    disk_enlarge(world_backing(world, 0), 100 * MIB);
    world_run(world, 1000);
    world_reload(world, S);
    world_run(world, 1000);
    world_kill(world, S, false);
    boot();
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), 0);
    /* The simulator's maps have 4,096 regions, so these must become larger. */
    disk_enlarge(world_backing(world, 0), 300 * MIB);
    world_run(world, 1000);
    world_reload(world, S);
    world_run(world, 1000);
    cr_assert_eq(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS);
}

static void start_on_ceph(void)
{
    struct world_options options = caching_options();

    options.has_second_server = true;
    options.placements[0] = (struct world_placement){.is_on_ceph = true, .has_standby = true};
    caching_begin(1, &options);
    world->conf.reads_ahead = false;
    boot();
    user_write_blocks(world, B, 0, 0, SET_BLOCKS);
    world_drain(world);
    store_blocks_for(A, 0, SET_BLOCKS);
    stop_cleanly(A);
    user_write_blocks(world, B, 0, 100, 1);
}

static uint64_t server_blocks_for_set(void)
{
    boot();
    store_blocks_for(A, 0, SET_BLOCKS);
    return world_status(world, A, "read_server_blocks");
}

Test(change_map, on_ceph_it_follows_a_failover_and_a_handover)
{
    for (int crashes = 0; crashes < 2; crashes++) {
        start_on_ceph();
        if (crashes)
            world_kill(world, S, true);
        else
            stop_cleanly(S);
        world_run(world, 3000);
        cr_assert_eq(sim_ceph_locker(world->ceph.images), world->nodes[T].host);
        cr_assert_eq(server_blocks_for_set(), REGION_BLOCKS);
    }
}

Test(change_map, on_ceph_an_image_that_nobody_has_held_counts_as_all_changed)
{
    start_on_ceph();
    stop_cleanly(T);
    stop_cleanly(S);
    cr_assert_eq(server_blocks_for_set(), SET_BLOCKS);
}
