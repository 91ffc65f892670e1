/*
 * A run draws a cluster and its users, and then has a few episodes. Each starts from a settled
 * cluster, piles faults up under load, heals them, and waits for the cluster to settle again.
 */
#include "tests/sim/chaos.h"

#include "tests/sim/faults.h"
#include "tests/sim/identity_faults.h"
#include "tests/sim/user.h"

#include <stdlib.h>

/* A busy moment, so that the fault finds requests in flight, after a calm one. */
static void work(struct episode *episode, uint64_t calm_ms)
{
    users_set_pace(episode->world, 400);
    world_run(episode->world, calm_ms);
    users_set_pace(episode->world, 2);
    world_run(episode->world, sim_below(episode->sim, 30));
}

static void inject(struct episode *episode)
{
    static const uint64_t calms_ms[] = {1, 10, 100, 1100, 1100, 3000};
    struct sim *sim = episode->sim;
    uint64_t count = sim_chance(sim, 40) ? 1 : 2 + sim_below(sim, 6);

    while (episode->fault_count < count && !episode->world->has_failed) {
        episode->fault_count++;
        /* A write that two faults leave in doubt is failed, not repeated. */
        episode->world->allows_errors |= episode->fault_count > 1;
        faults_inject(episode);
        work(episode,
             calms_ms[sim_below(sim, COUNT_OF(calms_ms))] * (80 + sim_below(sim, 40)) / 100);
    }
}

static void run_episode(struct world *world, bool always_allows_errors)
{
    struct episode episode = {.world = world, .sim = &world->sim, .disk_victim = NOBODY};

    world->allows_errors = always_allows_errors;
    users_set_pace(world, 2);
    /* Now and then for long enough that the logs wrap, and collection is at work. */
    world_run(world, 20 + sim_below(&world->sim, sim_chance(&world->sim, 8) ? 1500 : 100));
    work(&episode, sim_chance(&world->sim, 30) ? 1000 : 0);
    (sim_chance(&world->sim, 8) ? fault_wrong_state : inject)(&episode);
    faults_heal(&episode);
    users_set_pace(world, 400);
    /* An error that sticks goes only with a restart, and what it was about with the power. */
    for (size_t server = world_server(world);
         episode.backing_failed && server < episode_node_count(&episode); server++) {
        episode_crash(&episode, server, true);
        world_start(world, server);
    }
    world->may_discard = episode_may_block(&episode);
    world_settle(world);
    if (episode.disk_victim == NOBODY && !world->allows_errors && sim_chance(&world->sim, 60))
        return;
    world_audit(world);
    world->may_discard = false;
    /* Damage that nobody has noticed must not meet the next episode's. */
    if (episode.disk_victim != NOBODY) {
        world_kill(world, (size_t)episode.disk_victim, false);
        world_settle(world);
    }
}

/* One by one, as C leaves the order within an initialiser open. */
static void add_user(struct world *world, size_t node)
{
    static const uint64_t longest[] = {4096, 16384, 70000, 70000, 600000};
    struct sim *sim = &world->sim;
    uint64_t size = world->ledgers[0].size;
    struct habits habits = {.node = node};

    habits.volume = sim_below(sim, min_u64(world->conf.volume_count, world->contended_volume));
    if (world_is_server(world, node))
        habits.node = world_server_of(world, habits.volume);
    habits.depth = (size_t)1 << sim_below(sim, 5);
    habits.length = round_down(size >> (2 * (sim_below(sim, 6) % 4)), BLOCK_BYTES);
    habits.start = sim_chance(sim, 50) ? 0 : size - habits.length;
    habits.longest_bytes = longest[sim_below(sim, COUNT_OF(longest))];
    habits.read_percent = 33 * sim_below(sim, 4);
    habits.flush_percent = sim_chance(sim, 70) ? sim_below(sim, 25) : 0;
    habits.zero_percent = 8 * sim_below(sim, 3);
    habits.fua_percent = 10 * sim_below(sim, 2);
    habits.is_aligned = sim_chance(sim, 30);
    habits.is_structured = sim_chance(sim, 50);
    habits.is_sequential = sim_chance(sim, 15);
    habits.flush_period =
        habits.read_percent == 0 && sim_chance(sim, 30) ? 1 + sim_below(sim, 3) : 0;
    user_add(world, &habits);
}

static void add_users(struct world *world)
{
    struct sim *sim = &world->sim;

    for (size_t count = 1 + sim_below(sim, 4), i = 0; i < count; i++)
        add_user(world, i > 0 && sim_chance(sim, 15) ? world_server(world)
                                                     : sim_below(sim, world->conf.client_count));
    /* Lines need writers on several hosts, whose blocks stay unlogged. */
    for (size_t node = 0;
         world->conf.mode.protection == PROTECTION_PARITY && node < world->conf.client_count;
         node++) {
        uint64_t length =
            round_down(world->ledgers[0].size / world->conf.client_count, BLOCK_BYTES);

        user_add(world, &(struct habits){.node = node,
                                         .depth = 1,
                                         .start = node * length,
                                         .length = length,
                                         .longest_bytes = 10000,
                                         .flush_percent = 3});
    }
    world->server_contends = world->contended_volume != SIZE_MAX && sim_chance(sim, 50);
    for (size_t node = 0; world->contended_volume != SIZE_MAX &&
                          node < world->conf.client_count + world->server_contends;
         node++)
        user_add(world,
                 &(struct habits){.node = world_is_server(world, node)
                                              ? world_server_of(world, world->contended_volume)
                                              : node,
                                  .volume = world->contended_volume,
                                  .depth = 2,
                                  .length = HISTORY_BYTES,
                                  .longest_bytes = 70000,
                                  .read_percent = 60,
                                  .flush_percent = 5});
}

/* Returns whether a volume has a standby. */
static bool place_volumes(struct sim *sim, struct world_options *options)
{
    bool has_ceph = sim_chance(sim, 40), has_standby = false;

    options->has_second_server = sim_chance(sim, has_ceph ? 85 : 15);
    for (struct world_place *place = options->places;
         place < options->places + options->volume_count; place++) {
        place->is_on_ceph = has_ceph && sim_chance(sim, 80);
        place->is_at_second = options->has_second_server && sim_chance(sim, 50);
        place->has_standby = options->has_second_server && place->is_on_ceph && sim_chance(sim, 85);
        has_standby |= place->has_standby;
    }
    return has_standby;
}

bool chaos_run(uint64_t seed, struct sim_memory *memory, struct chaos_result *result)
{
    static const uint64_t intervals_ms[] = {20, 300, 2000, 15000};
    struct world *world = calloc(1, sizeof *world);
    struct world_options options = {0};
    struct sim *sim;
    bool has_passed;

    ASSERT(world);
    sim = &world->sim;
    sim_init(sim, seed, memory);
    /* One by one: C leaves the order within an initialiser open. */
    options.client_count = 2 + sim_below(sim, 5) / 2;
    options.has_contention = sim_chance(sim, 30);
    options.volume_count = options.has_contention || sim_chance(sim, 20) ? 2 : 1;
    options.mode = faults_any_mode(sim, place_volumes(sim, &options));
    options.cooperation = sim_chance(sim, 20)
                              ? COOPERATION_HINTS
                              : (enum cooperation)sim_below(sim, COOPERATION_SINGLE_COPY + 1);
    options.volume_bytes = (256 * KIB << 2 * sim_below(sim, 3)) + CELL_BYTES * sim_below(sim, 3);
    options.cache_bytes = 256 * KIB << 2 * sim_below(sim, 3);
    options.log_bytes = (3200 + 900 * sim_below(sim, 2)) * KIB;
    options.log_interval_ms = intervals_ms[sim_below(sim, COUNT_OF(intervals_ms))];
    options.io_timeout_ms = sim_chance(sim, 20) ? 1500 : 100000;
    options.has_tls = sim_chance(sim, 4); /* it takes most of such a run's time */
    world_init(world, &options);
    world->shares_a_peer = options.mode.protection == PROTECTION_PARITY && sim_chance(sim, 50);
    /* So that requests are split, and reads streamed. */
    if (sim_chance(sim, 25))
        world->conf.request_percent = sim_below(sim, 2);
    /* These loads are too small for a flood. */
    if (sim_chance(sim, 25))
        world->conf.bulk = (struct conf_bulk){.write_bytes = 8 * KIB,
                                              .queue_bytes = 12 * KIB << sim_below(sim, 3)};
    for (size_t i = 0; i < options.volume_count; i++) {
        if (!options.places[i].is_on_ceph && sim_chance(sim, 35))
            disk_new_device(world->nodes[world_server_of(world, i)].host,
                            world->conf.volumes[i].backing, options.volume_bytes);
    }
    world_start_all(world);
    for (size_t i = 0; i < options.volume_count; i++) {
        world_backing(world, i)->latency_us = (uint64_t)100 << 2 * sim_below(sim, 5);
        world_backing(world, i)->takes_no_mark = sim_chance(sim, 30);
    }
    add_users(world);
    world_settle(world);
    for (uint64_t count = 1 + sim_below(sim, 3); count > 0 && !world->has_failed; count--)
        run_episode(world, options.io_timeout_ms < 100000);
    /* What a drain has called durable must be so. */
    if (!world->has_failed)
        world_audit(world);
    for (size_t i = 0; i < conf_node_count(&world->conf); i++)
        world_kill(world, i, true);
    world_check_backing(world);
    *result = (struct chaos_result){sim->digest, world->answered_count, world->error_count,
                                    world->lost_count, world->failure};
    has_passed = !world->has_failed;
    world_free(world);
    free(world);
    return has_passed;
}
