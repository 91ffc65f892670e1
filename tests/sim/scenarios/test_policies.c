/* Tests how the cooperation policies differ. They act over minutes, which are free in
 * simulation. */
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

#include <inttypes.h>

SCENARIO_SUITE(policies);

enum {
    C = 2,
    D,
    CACHE_BLOCKS = 237, /* blocks in a 1 MiB cache */
};

static void start(enum cooperation policy, size_t client_count, uint64_t server_cache_bytes)
{
    struct world_options options = usual;

    options.cooperation = policy;
    options.client_count = client_count;
    options.volume_count = 2;
    begin(1, &options);
    world->conf.reads_ahead = false;
    world->conf.servers->cache_bytes = server_cache_bytes;
    world->sim.is_steady = true;
    world->sim.latency_us = 20;
    boot();
    world_backing(world, 0)->latency_us = world_backing(world, 1)->latency_us = 20;
}

static uint64_t disk_blocks(void)
{
    return (world_backing(world, 0)->read_bytes + world_backing(world, 1)->read_bytes) /
           BLOCK_BYTES;
}

/* Reads each block once, in order. Returns how many came from the backing stores. */
static uint64_t read_blocks(size_t node, size_t volume, uint64_t first, uint64_t count)
{
    uint64_t before = disk_blocks();

    user_read_blocks(world, node, volume, first, count);
    expect_no_failure();
    return disk_blocks() - before;
}

/* Reads the blocks, and returns how much that adds to the node's counter `key`. */
static uint64_t count_read(const char *key, size_t node, size_t volume, uint64_t first,
                           uint64_t count)
{
    uint64_t before = world_status(world, node, key);

    read_blocks(node, volume, first, count);
    return world_status(world, node, key) - before;
}

Test(policies, a_hint_that_a_write_and_a_new_lease_have_overtaken_is_not_followed)
{
    size_t server = 2;

    start(COOPERATION_HINTS, 2, 64 * KIB);
    read_blocks(A, 0, 1000, 1);
    read_blocks(B, 0, 0, 10);
    read_blocks(B, 0, 100, CACHE_BLOCKS); /* forwards blocks 0 to 9 to A */
    world->nodes[server].host->traps_block_to = world->nodes[A].host;
    user_add_one_read(world, A, 0, 30);
    world_run(world, 100);
    cr_assert_null(world->nodes[server].host->traps_block_to);
    user_write_blocks(world, server, 0, 5, 1);
    user_add_one_read(world, A, 0, 31);
    world_run(world, 100);
    net_heal(&world->sim);
    world_run(world, 100);
    read_blocks(A, 0, 5, 1);
    cr_assert_eq(world->nodes[A].host->session_loss_count, 0);
}

Test(policies, idle_memory_forwards_only_to_a_host_that_has_reported_idle_ram)
{
    start(COOPERATION_IDLE_MEMORY, 2, 64 * KIB);
    read_blocks(B, 1, 0, CACHE_BLOCKS);
    world_run(world, 1000);
    cr_assert_eq(count_read("forwarded_blocks", A, 0, 0, 400), 0);
    world_run(world, 31000);
    cr_assert_eq(count_read("forwarded_blocks", A, 0, 400, 200), 200);
    cr_assert_eq(read_blocks(A, 0, 400 - CACHE_BLOCKS, 200), 0);
}

Test(policies, idle_memory_forwards_no_duplicate)
{
    start(COOPERATION_IDLE_MEMORY, 3, 64 * KIB);
    read_blocks(B, 0, 0, 200);
    read_blocks(A, 0, 0, 200);
    world_run(world, 1000);
    cr_assert_eq(count_read("forwarded_blocks", A, 1, 0, CACHE_BLOCKS + 10), 10);
}

Test(policies, idle_memory_drops_the_blocks_that_were_forwarded_most)
{
    start(COOPERATION_IDLE_MEMORY, 3, 64 * KIB);
    world_kill(world, C, false);
    read_blocks(A, 0, 0, CACHE_BLOCKS + 50); /* 0 to 49 go to B */
    read_blocks(B, 1, 0, CACHE_BLOCKS - 50);
    world_start(world, C);
    world_run(world, 3000);
    read_blocks(A, 0, 500, 50); /* 50 to 99 go to C */
    read_blocks(B, 1, 300, 50); /* and 0 to 49 follow them */
    world_run(world, 10);
    read_blocks(C, 1, 500, CACHE_BLOCKS - 50);
    cr_assert_eq(read_blocks(A, 0, 50, 50), 0);
    cr_assert_eq(read_blocks(A, 0, 0, 50), 50);
}

Test(policies, under_idle_memory_a_holder_names_its_neighbouring_blocks)
{
    start(COOPERATION_IDLE_MEMORY, 2, 64 * KIB);
    read_blocks(B, 0, 0, 200);
    cr_assert_eq(count_read("server_reads", A, 0, 0, 128), 2);
    cr_assert_eq(world_status(world, A, "read_peer_blocks"), 128);
}

Test(policies, under_idle_memory_a_busy_server_sends_readers_to_the_holders_in_turn)
{
    uint64_t before[2];

    start(COOPERATION_IDLE_MEMORY, 4, 16 * MIB);
    world->sim.latency_us = 100;
    read_blocks(A, 0, 0, CACHE_BLOCKS);
    read_blocks(B, 0, 0, CACHE_BLOCKS);
    cr_assert_eq(world_status(world, B, "read_peer_blocks"), 0);
    read_blocks(D, 1, 0, 400);
    read_blocks(C, 0, 1000, 1);
    read_blocks(C, 1, 1000, 1);
    world_run(world, 1000);
    for (size_t node = A; node <= B; node++)
        before[node] = world_status(world, node, "messages_received");
    world->sim.latency_us = 0;
    read_blocks(C, 1, 0, 300);
    cr_assert_eq(read_blocks(C, 0, 0, 128), 0);
    for (size_t node = A; node <= B; node++)
        cr_assert_geq(world_status(world, node, "messages_received"), before[node] + 64);
}

Test(policies, open_volume_drops_the_blocks_of_a_volume_that_nobody_has_open)
{
    start(COOPERATION_OPEN_VOLUME, 2, 64 * KIB);
    cr_assert_eq(count_read("forwarded_blocks", A, 0, 0, CACHE_BLOCKS + 50), 50);
    users_leave(world, A);
    world_run(world, 1000);
    cr_assert_eq(count_read("forwarded_blocks", A, 1, 0, CACHE_BLOCKS), 0);
}

Test(policies, open_volume_sends_a_singlet_to_a_host_that_has_its_volume_open)
{
    start(COOPERATION_OPEN_VOLUME, 4, 64 * KIB);
    read_blocks(C, 0, 1000, 1);
    world_run(world, 1000);
    read_blocks(A, 0, 0, CACHE_BLOCKS + 100);
    world_run(world, 1000);
    cr_assert_eq(count_read("read_local_blocks", C, 0, 0, 100), 100);
}

Test(policies, under_open_volume_only_the_last_copy_of_a_block_is_forwarded)
{
    start(COOPERATION_OPEN_VOLUME, 3, 64 * KIB);
    read_blocks(A, 0, 0, 100);
    read_blocks(B, 0, 0, 100);
    cr_assert_eq(count_read("forwarded_blocks", A, 1, 0, CACHE_BLOCKS), 0);
    world_run(world, 1000);
    cr_assert_eq(count_read("forwarded_blocks", B, 1, 500, CACHE_BLOCKS), 100);
}

Test(policies, under_single_copy_a_remote_hit_makes_no_local_copy)
{
    start(COOPERATION_SINGLE_COPY, 2, 16 * MIB);
    read_blocks(B, 0, 0, 100);
    for (int pass = 0; pass < 3; pass++)
        cr_assert_eq(count_read("read_peer_blocks", A, 0, 0, 100), 100);
    cr_assert_eq(world_status(world, A, "server_reads"), 100);
}

Test(policies, single_copy_replaces_the_oldest_block_of_the_cluster_wherever_it_is)
{
    start(COOPERATION_SINGLE_COPY, 2, 64 * KIB);
    read_blocks(B, 0, 0, CACHE_BLOCKS);
    world_run(world, 2000);
    read_blocks(A, 0, 0, 50); /* refreshes their age in B's cache */
    read_blocks(A, 0, 300, CACHE_BLOCKS);
    cr_assert_eq(count_read("forwarded_blocks", A, 0, 600, 100), 100);
    cr_assert_eq(count_read("read_local_blocks", A, 0, 300, CACHE_BLOCKS), CACHE_BLOCKS);
    cr_assert_eq(read_blocks(A, 0, 0, 50) + read_blocks(A, 0, 600, 100), 0);
    cr_assert_gt(read_blocks(A, 0, 50, 1), 0);
}

Test(policies, single_copy_keeps_a_new_block_whose_victim_is_in_the_queue_tip)
{
    start(COOPERATION_SINGLE_COPY, 2, 64 * KIB);
    read_blocks(B, 0, 0, CACHE_BLOCKS);
    read_blocks(A, 0, 300, CACHE_BLOCKS);
    read_blocks(A, 0, 600, 1); /* from this, A learns how old B's blocks are */
    world_run(world, 60000);
    cr_assert_eq(count_read("forwarded_blocks", A, 0, 700, 100), 0);
}

/* Volume 0 fills A's RAM and goes idle. Volume 1 is then busy for `interval_count` intervals.
 * Returns how many blocks of volume 0 are still cached. */
static uint64_t blocks_left_after(unsigned interval_count)
{
    start(COOPERATION_SINGLE_COPY, 2, 64 * KIB);
    world_kill(world, B, false);
    read_blocks(A, 0, 0, CACHE_BLOCKS);
    world_run(world, 11000 - world->sim.now_us / 1000);
    for (unsigned i = 1; i <= interval_count; i++) {
        read_blocks(A, 1, 0, 500);
        world_run(world, i < interval_count ? 10000 : 0);
    }
    for (uint64_t block = CACHE_BLOCKS; block > 0; block--) {
        if (read_blocks(A, 0, block - 1, 1))
            return CACHE_BLOCKS - block;
    }
    return CACHE_BLOCKS;
}

Test(policies, under_single_copy_an_idle_volume_loses_a_tenth_of_its_ram_in_each_interval)
{
    static const uint64_t expected[] = {CACHE_BLOCKS, 214, 193, 174};

    for (unsigned i = 0; i < COUNT_OF(expected); i++) {
        uint64_t left = blocks_left_after(i);

        cr_expect_eq(left, expected[i], "%" PRIu64 " are left after %u intervals", left, i);
    }
}
