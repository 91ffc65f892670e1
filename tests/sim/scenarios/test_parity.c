/* Parity protection, on the simulator. */
#include "tests/sim/scenarios/scenario.h"

#include <inttypes.h>

SCENARIO_SUITE(parity);

enum {
    WRITERS = 3,
    SEEDS = 10,
};

static uint64_t total(const char *key)
{
    uint64_t sum = 0;

    for (size_t node = 0; node < conf_node_count(&world->conf); node++)
        sum += world_status(world, node, key);
    return sum;
}

/* The last three clients write without a flush, and then go idle with all their data unlogged. */
static void write_unlogged(uint64_t seed, enum protection protection, size_t client_count)
{
    struct world_options options = usual;

    options.client_count = client_count;
    options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, protection};
    options.cache_bytes = 16 * MIB;
    options.log_bytes = 32 * MIB;
    begin(seed, &options);
    world->shares_a_peer = client_count > WRITERS;
    boot();
    for (size_t node = client_count - WRITERS; node < client_count; node++) {
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 1,
                                               .start = node * MIB,
                                               .length = MIB,
                                               .longest_bytes = 6000});
        work_until(world->acknowledged_count + 40);
        users_retire(world);
    }
    cr_assert_gt(total("unlogged_bytes"), 100 * KIB);
}

static void expect_nothing_lost(void)
{
    world_run(world, 2000);
    boot();
    world_audit(world);
    expect_no_failure();
    cr_assert_eq(world->lost_count, 0);
}

Test(parity, three_writers_take_at_most_half_of_the_ram_that_mirrors_do)
{
    for (size_t client_count = WRITERS; client_count <= WRITERS + 1; client_count++) {
        uint64_t mirrored_bytes, kept_bytes;

        write_unlogged(1, PROTECTION_MIRROR, client_count);
        mirrored_bytes = total("kept_bytes");
        write_unlogged(1, PROTECTION_PARITY, client_count);
        kept_bytes = world_status(world, world->shares_a_peer ? A : WRITERS, "kept_bytes");
        cr_assert_eq(kept_bytes, total("kept_bytes"));
        cr_assert(kept_bytes > 0 && kept_bytes <= mirrored_bytes / 2, "%" PRIu64 " of %" PRIu64,
                  kept_bytes, mirrored_bytes);
        world_audit(world);
        expect_no_failure();
        cr_assert_eq(total("kept_bytes"), 0);
    }
}

Test(parity, any_one_crash_loses_nothing)
{
    for (uint64_t seed = 0; seed < 4 * (uint64_t)SEEDS; seed++) {
        size_t client_count = WRITERS + seed % 2;

        write_unlogged(seed, PROTECTION_PARITY, client_count);
        world_kill(world, seed / 2 % (client_count + 1), seed % 3 == 0);
        expect_nothing_lost();
    }
}

Test(parity, a_writer_still_has_the_blocks_that_it_has_logged_since)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        write_unlogged(seed, PROTECTION_PARITY, WRITERS);
        add_writer(B, MIB, MIB, 20);
        work_until(world->acknowledged_count + 300);
        cr_assert_gt(world_status(world, A, "unlogged_bytes"), 0);
        world_kill(world, A, true);
        expect_nothing_lost();
    }
}

Test(parity, a_crash_right_after_another_node_has_stopped_loses_nothing)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        size_t stopped = seed % 2 ? B : WRITERS;

        write_unlogged(seed, PROTECTION_PARITY, WRITERS);
        world_terminate(world, stopped);
        while (world_is_up(world, stopped))
            sim_step(&world->sim, UINT64_MAX);
        world_kill(world, A, false);
        expect_nothing_lost();
    }
}

Test(parity, once_one_crash_is_repaired_the_next_loses_nothing)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        write_unlogged(seed, PROTECTION_PARITY, WRITERS);
        world_kill(world, B, false);
        world_run(world, 300);
        cr_assert_gt(world_status(world, A, "unlogged_bytes"), 0);
        world_kill(world, A, false);
        expect_nothing_lost();
    }
}

Test(parity, two_crashes_at_once_roll_back_to_the_last_checkpoints_and_spare_the_third_writer)
{
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        write_unlogged(seed, PROTECTION_PARITY, WRITERS);
        for (size_t node = A; node <= B; node++) {
            oracle_allow_rollback(&world->oracles[0], world->nodes[node].writer);
            world_kill(world, node, false);
        }
        world_run(world, 300);
        world_kill(world, 2, false);
        boot();
        world_audit(world);
        expect_no_failure();
        cr_assert_gt(world->lost_count, 0);
    }
}

/* 70 MiB is more than a link's send queue may hold. */
Test(parity, a_crash_that_takes_70_mib_to_repair_loses_nothing)
{
    struct world_options options = usual;
    uint64_t length = 1000 * (uint64_t)BLOCK_BYTES;

    options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, PROTECTION_PARITY};
    options.volume_count = WORLD_VOLUMES_MAX;
    options.volume_bytes = 2 * length;
    options.cache_bytes = 3 * GIB;
    options.log_bytes = 3 * GIB;
    begin(1, &options);
    boot();
    for (size_t i = 0; i < 2 * options.volume_count; i++)
        user_write_blocks(world, i % 2, i / 2, i % 2 * 1000, 1000);
    cr_assert_gt(total("kept_bytes"), 70 * MIB);
    world_kill(world, A, false);
    expect_nothing_lost();
}
