/* Scenarios in which a writer is cut off with writes in flight, and returns after the takeover of
 * its stream. */
#include "tests/sim/machine/disk.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(returns);

enum {
    LEASE_MS = 1000,
    CONTENDED = 1,
};

static void begin_contended(uint64_t seed, enum logging_mode logging, size_t client_count)
{
    struct world_options options = usual;

    options.mode = (struct mode){logging, FLUSH_DISK, PROTECTION_MIRROR};
    options.client_count = client_count;
    options.volume_count = 2;
    options.has_contention = true;
    begin(seed, &options);
}

static void add_user_of_block(size_t node, uint64_t read_percent, uint64_t fua_percent)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .volume = CONTENDED,
                                           .depth = 1,
                                           .length = BLOCK_BYTES,
                                           .longest_bytes = BLOCK_BYTES,
                                           .read_percent = read_percent,
                                           .fua_percent = fua_percent,
                                           .is_aligned = true});
}

static void partition(size_t one, size_t other)
{
    world->sim.hosts[one].cannot_reach[other] = world->sim.hosts[other].cannot_reach[one] = true;
}

static void cut_off(size_t node)
{
    for (size_t other = 0; other < conf_node_count(&world->conf); other++)
        partition(node, other);
}

static void finish(uint64_t seed)
{
    disk_heal(disk_find(&world->sim, "s/state"));
    users_set_pace(world, 0);
    world_settle(world);
    world_audit(world);
    cr_assert_not(world->has_failed, "seed %u: %s", (unsigned)seed, world->failure.text);
}

/* A slow state disk lets the server's user read and overwrite the block before client a has a
 * stream again. */
static void return_while_another_host_is_busy(void)
{
    disk_find(&world->sim, "s/state")->stall_us = 20000;
    users_set_pace_at(world, world_server(world), 2);
    net_heal(&world->sim);
    world_run(world, LEASE_MS);
}

Test(returns, an_unacknowledged_write_takes_effect_once_and_succeeds)
{
    for (uint64_t seed = 1; seed <= 24; seed++) {
        begin_contended(seed, seed % 4 ? LOGGING_CLIENT : LOGGING_PEER, 3);
        boot();
        add_user_of_block(A, 0, seed % 3 ? 100 : 30);
        add_user_of_block(world_server(world), 70, 0);
        users_set_pace_at(world, A, 2);
        world_run(world, 100);
        users_set_pace_at(world, A, 0);
        world_run(world, 100);
        cut_off(A);
        users_set_pace_at(world, A, 2);
        world_run(world, 50);
        users_set_pace_at(world, A, 0);
        world_run(world, 3 * LEASE_MS / 2);
        /* Client a can reach a keeper, so it opens a stream instead of writing through. */
        net_heal(&world->sim);
        partition(A, world_server(world));
        world_run(world, 200);
        return_while_another_host_is_busy();
        finish(seed);
    }
}

Test(returns, an_unacknowledged_write_that_has_been_destaged_is_not_repeated)
{
    uint64_t error_count = 0;

    for (uint64_t seed = 1; seed <= 8; seed++) {
        begin_contended(seed, LOGGING_PEER, 2);
        boot();
        add_user_of_block(A, 0, 0);
        add_user_of_block(world_server(world), 70, 0);
        /* Give client a a stream and the lease, but no data in block 0 yet. */
        user_write_blocks(world, A, CONTENDED, 1, 1);
        partition(A, B);
        users_set_pace_at(world, A, 2);
        world_run(world, 10);
        users_set_pace_at(world, A, 0);
        cr_assert(world_await_message(world, MESSAGE_REPLY, 2 * (uint64_t)LEASE_MS));
        cut_off(A);
        excuses_open(&world->excuses, EXCUSE_DOUBT, 1U << CONTENDED);
        users_set_pace_at(world, world_server(world), 20);
        world_run(world, 3 * (uint64_t)LEASE_MS);
        return_while_another_host_is_busy();
        finish(seed);
        error_count += world->error_count;
    }
    cr_assert_gt(error_count, 0);
}

Test(returns, a_write_that_bypasses_the_log_does_not_overtake_an_unacknowledged_one)
{
    for (uint64_t seed = 1; seed <= 24; seed++) {
        begin(seed, &usual);
        world->conf.bypass = (struct conf_bypass){.write_bytes = 8 * KIB, .queue_bytes = 8 * KIB};
        boot();
        user_add(world, &(struct user_profile){.depth = 2,
                                               .length = 3 * (uint64_t)BLOCK_BYTES,
                                               .longest_bytes = 2 * (uint64_t)BLOCK_BYTES,
                                               .is_aligned = true,
                                               .overlaps = true});
        user_write_blocks(world, A, 0, 8, 1);
        cut_off(A);
        users_set_pace(world, 2);
        world_run(world, 20);
        users_set_pace(world, 0);
        disk_find(&world->sim, "s/state")->stall_us = 50000;
        cr_assert(world_await_message(world, MESSAGE_SEAL_REPORT, 2 * (uint64_t)LEASE_MS));
        net_heal(&world->sim);
        world_run(world, LEASE_MS);
        finish(seed);
    }
}

Test(returns, a_lease_ends_in_time_though_its_renewal_was_answered_late)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        begin_contended(seed, LOGGING_PEER, 2);
        boot();
        add_user_of_block(A, 100, 0);
        add_user_of_block(world_server(world), 0, 0);
        users_set_pace_at(world, A, 10);
        world_run(world, 100);
        world->sim.hosts[A].delay_us = 600000;
        world_run(world, LEASE_MS + 30 * seed);
        world->sim.hosts[A].cannot_reach[world_server(world)] = true;
        world_run(world, 700);
        cut_off(A);
        users_set_pace_at(world, world_server(world), 10);
        world_run(world, 2 * (uint64_t)LEASE_MS);
        net_heal(&world->sim);
        finish(seed);
    }
}
