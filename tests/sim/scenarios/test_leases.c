/* Checks which ranges a lease covers, and for how long. */
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(leases);

static void add_user_of_first_block(size_t node, uint64_t read_percent)
{
    user_add(world, &(struct user_profile){.node = node,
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
    cr_assert_gt(world->oracles[0].last_id, 10);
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

/* The lease request of b is gone when that of a arrives. But a has not yet answered the recall that
 * b's request caused. */
Test(leases, a_grant_leaves_out_a_range_that_is_being_recalled)
{
    struct world_options options = usual;
    size_t server;

    options.volume_bytes = 8 * MIB;
    begin(1, &options);
    world->conf.reads_ahead = false;
    server = world_server(world);
    boot();
    user_write_blocks(world, B, 0, 1000, 1);
    user_read_blocks(world, A, 0, 0, 1);
    user_read_blocks(world, A, 0, 1, 1);
    user_write_blocks(world, server, 0, 500, 1);
    world->sim.hosts[server].delay_us = 300000;
    add_user_of_first_block(B, 0);
    users_set_pace_at(world, B, 2);
    cr_assert(world_await_message(world, MESSAGE_ACQUIRE, 100));
    world_run(world, 30);
    world_kill(world, B, false);
    world_run(world, 30);
    user_add_one_read(world, A, 0, 500);
    world_run(world, 700);
    net_heal(&world->sim);
    world_run(world, 2000);
    users_end_orphaned_writes(world);

    user_read_blocks(world, A, 0, 0, 1);
    user_write_blocks(world, server, 0, 0, 1);
    user_read_blocks(world, A, 0, 0, 1);
    expect_no_failure();
}

/* A former primary of a stream can also send such an answer. */
Test(leases, an_answer_to_no_recall_changes_nothing)
{
    uint8_t header[MESSAGE_HEADER_BYTES];

    for (size_t link = 0; link < 24; link++) {
        begin(1, &usual);
        boot();
        user_add_one_read(world, A, 0, 0);
        cr_assert(world_await_message(world, MESSAGE_ACQUIRE, 1000));
        world_run(world, 100);
        message_header_encode(&(struct message_header){.type = MESSAGE_YIELD,
                                                       .subject = world->awaited.header.subject,
                                                       .epoch = 1,
                                                       .id = 99,
                                                       .value = usual.volume_bytes},
                              header);
        net_inject(&world->sim, link, header, sizeof header);
        world_run(world, 100);
        user_write_blocks(world, world_server(world), 0, 0, 1);
        user_read_blocks(world, A, 0, 0, 1);
        expect_no_failure();
    }
}
