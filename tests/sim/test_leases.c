/* What a lease covers, and for how long. */
#include "tests/sim/net.h"
#include "tests/sim/story.h"

STORY_SUITE(leases);

static void add_user_of_first_block(size_t node, uint64_t read_percent)
{
    user_add(world, &(struct habits){.node = node,
                                     .depth = 1,
                                     .length = BLOCK_BYTES,
                                     .longest_bytes = BLOCK_BYTES,
                                     .read_percent = read_percent,
                                     .is_aligned = true});
}

Test(leases, a_server_that_restarts_with_a_shorter_lease_waits_out_the_old_ones)
{
    size_t server;

    begin(1, &usual);
    server = world_server(world);
    world->conf.lease_ms = 5000;
    boot();
    add_user_of_first_block(A, 100);
    add_user_of_first_block(server, 0);
    users_set_pace_at(world, A, 20);
    world_run(world, 100);
    world->conf.lease_ms = 1000;
    world_kill(world, server, false);
    world_start(world, server);
    users_set_pace(world, 20);
    world_run(world, 7000);
    expect_no_failure();
    cr_assert_gt(world->ledgers[0].last_id, 10);
}

Test(leases, a_recall_spares_the_cached_blocks_nearby)
{
    uint64_t server_reads;

    begin(1, &usual);
    world->conf.reads_ahead = false;
    boot();
    user_read_blocks(world, A, 0, 0, 8);
    user_write_blocks(world, B, 0, 20, 1);
    server_reads = world_status(world, A, "server_reads");
    user_read_blocks(world, A, 0, 0, 8);
    cr_assert_eq(world_status(world, A, "server_reads"), server_reads);
    expect_no_failure();
}
