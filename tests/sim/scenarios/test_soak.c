/* Each of these tests uses more objects over time than a pool holds, so a leak makes it fail. */
#include "cluster/messages/replica_set.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(soak);

Test(soak, streams_open_and_close_for_ever)
{
    for (size_t mode = 0; mode < COUNT_OF(all_modes); mode += 2) {
        struct world_options options = usual;

        options.mode = all_modes[mode];
        options.volume_bytes = 64 * KIB;
        begin(1, &options);
        boot();
        for (uint64_t round = 0; round <= STREAMS_MAX && !world->has_failed; round++) {
            user_write_blocks(world, A, 0, round % 16, 1);
            world_drain(world);
        }
        user_write_blocks(world, A, 0, 0, 1);
        cr_assert_gt(world_status(world, A, "dirty_bytes"), 0);
        cr_assert_eq(world->nodes[A].host->session_loss_count, 0);
        world_audit(world);
        expect_no_failure();
    }
}

Test(soak, parity_stripes_form_and_end_for_ever)
{
    struct world_options options = usual;

    options.mode = (struct mode){LOGGING_CLIENT, FLUSH_DISK, PROTECTION_PARITY};
    options.client_count = 4;
    begin(1, &options);
    world->shares_a_peer = true;
    boot();
    for (size_t node = 1; node < 3; node++)
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 4,
                                               .start = node * MIB,
                                               .length = 256 * KIB,
                                               .longest_bytes = 64 * KIB,
                                               .is_aligned = true,
                                               .is_large = true});
    work_until(10000);
    world_audit(world);
    expect_no_failure();
}
