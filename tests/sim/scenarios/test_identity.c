/* Scenarios for accepting a state, for new or old records on Ceph, and for the probes of an
 * unhealthy store. */
#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"
#include "tests/sim/faults/swaps.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(identity);

enum {
    S = 2,
    SEEDS = 12,
};

static bool volume_is(const char *state)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    bool is_so = status_json_is(status_json_find(cluster, "volumes", "v0"), state);

    json_decref(cluster);
    return is_so;
}

static void tell_to_accept(enum message_type type)
{
    struct conf_coordinator coordinator = conf_coordinator_of(&world->conf, world->conf.volumes);
    struct admin_request request;

    admin_request_start_at(&request, &world->admin, &coordinator, type, "v0");
    cr_assert(admin_request_wait(&request, 5000));
    cr_assert_not(request.has_failed, "%s", request.failure.text);
    admin_request_free(&request);
}

static void log_writes_at_a(void)
{
    user_add(world, &(struct user_profile){.node = A,
                                           .depth = 1,
                                           .length = 64 * KIB,
                                           .longest_bytes = 8 * KIB,
                                           .fua_percent = 100});
    work_until(30);
    users_retire(world);
    world_run(world, 100);
}

static void finish(void)
{
    boot();
    world_audit(world);
    expect_no_failure();
}

/* In the old state, a's stream is still open. The log of a still has data that b has since
 * overwritten. */
Test(identity, accepting_an_old_state_replays_no_log_over_newer_data)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct sim_disk *old;

        begin(seed, &usual);
        boot();
        log_writes_at_a();
        old = swap_copy(disk_find(&world->sim, "s/state"), "");
        world_kill(world, A, false);
        users_end_orphaned_writes(world);
        user_write_blocks(world, B, 0, 0, 16);
        world_drain(world);
        world_kill(world, S, false);
        swap_out(&world->sim, "s/state");
        swap_move(old, "s/state");
        world_start_all(world);
        world_run(world, 3000);
        cr_assert(volume_is("blocked"));
        tell_to_accept(MESSAGE_ACCEPT_STATE);
        /* A crash may undo the acceptance, but never leaves half of it. */
        world_run(world, sim_below(&world->sim, 8));
        world_kill(world, S, seed % 2);
        world_start(world, S);
        world_run(world, 3000);
        if (volume_is("blocked"))
            tell_to_accept(MESSAGE_ACCEPT_STATE);
        finish();
    }
}

static struct sim_image *start_on_ceph(uint64_t seed)
{
    struct world_options options = usual;

    options.placements[0].is_on_ceph = true;
    begin(seed, &options);
    boot();
    return world->ceph.images;
}

Test(identity, a_lost_record_on_ceph_serves_nothing_while_a_client_is_unheard_or_objects)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct sim_image *image = start_on_ceph(seed), kept;

        log_writes_at_a();
        world_kill(world, S, false);
        for (size_t node = A; seed % 2 && node <= B; node++)
            world_kill(world, node, false);
        kept = *image;
        image->state = NULL;
        image->state_length = 0;
        for (int starts = 0; starts < 2; starts++) {
            world_start(world, S);
            world_run(world, 8000);
            cr_assert(volume_is("blocked"));
            world_kill(world, S, false);
        }
        world_run(world, 1000);
        free(image->state);
        image->state = kept.state;
        image->state_length = kept.state_length;
        finish();
    }
}

Test(identity, a_drained_image_with_a_new_record_is_served_once_every_client_has_agreed)
{
    struct sim_image *image = start_on_ceph(1);

    user_write_blocks(world, A, 0, 0, 16);
    world_drain(world);
    world_run(world, 1000);
    for (size_t node = A; node <= S; node++)
        world_kill(world, node, false);
    image->state_length = 0;
    world_start(world, S);
    world_start(world, A);
    world_run(world, 8000);
    cr_assert(volume_is("blocked"));
    finish();
}

/* The probe reads the block that has failed, and a user writes it before that read has ended. */
Test(identity, a_probe_never_writes_old_data_back)
{
    for (uint64_t pause_ms = 0; pause_ms < 1500; pause_ms += 100) {
        struct sim_disk *store;

        begin(1 + pause_ms, &usual);
        boot();
        store = world_backing(world, 0);
        world->allows_errors = true;
        store->write_failure_percent = 100;
        user_send_one(world, S, NBD_WRITE, 3, 1);
        cr_assert(volume_is("blocked"));
        store->write_failure_percent = 0;
        store->read_latency_us = 400000;
        world_run(world, pause_ms);
        user_send_one(world, S, NBD_WRITE, 3, 1);
        store->read_latency_us = 0;
        finish();
    }
}
