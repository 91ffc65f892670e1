/*
 * A run builds a random cluster with users, and then plays a few episodes. Each episode starts from
 * a settled cluster, injects faults under load, heals them, and waits for the cluster to settle
 * again.
 */
#include "tests/sim/chaos.h"

#include "tests/sim/faults/faults.h"
#include "tests/sim/faults/identity_faults.h"
#include "tests/sim/random_cluster.h"
#include "tests/sim/users/user.h"

#include <stdlib.h>

/* Runs a light load for `calm_ms`, then a burst, so that the next fault finds requests in
 * flight. */
static void work(struct episode *episode, uint64_t calm_ms)
{
    users_set_pace(episode->world, calm_ms < 2000 && sim_chance(episode->sim, 25) ? 50 : 400);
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
        uint64_t calm_ms =
            sim_chance(sim, 4) ? 12000 : calms_ms[sim_below(sim, COUNT_OF(calms_ms))];

        episode->fault_count++;
        faults_inject(episode);
        work(episode, calm_ms * (80 + sim_below(sim, 40)) / 100);
    }
}

static void end_excuses(struct world *world)
{
    for (enum excuse excuse = 0; excuse < EXCUSE_COUNT; excuse++)
        excuses_close(&world->excuses, excuse, world->sim.now_us);
    writer_check_settle(&world->writer_check, world->sim.now_us);
}

static void check_for_false_damage(struct world *world)
{
    for (size_t i = 0; i < conf_node_count(&world->conf); i++) {
        if (world->nodes[i].host->damage_count > 0 && !world->nodes[i].has_had_damage)
            world_fail(world, "%s reports damage to a sound log", world->nodes[i].host->name);
        if (world->nodes[i].host->cache_warning_count > 0 && !world->nodes[i].has_had_cache_fault)
            world_fail(world, "%s warns of a sound disk cache", world->nodes[i].host->name);
    }
}

static void recover(struct episode *episode)
{
    struct world *world = episode->world;

    faults_heal(episode);
    users_set_pace(world, 400);
    /* A sticky store error clears only when the server restarts. The writes that it concerned leave
     * the page cache only with a power cut. */
    for (size_t server = world_server(world);
         episode->backing_failed && server < episode_node_count(episode); server++) {
        episode_crash(episode, server, true);
        world_start(world, server);
    }
    world->may_discard = episode_may_block(episode);
    world_settle(world);
    if (episode->disk_victim == NOBODY) {
        end_excuses(world);
        if (episode->fault_count > 1 || sim_chance(&world->sim, 40))
            world_audit(world);
        return;
    }
    world_audit(world);
    world->may_discard = 0;
    /* Restart the node, so that undetected log damage does not add to the next episode's. */
    episode_note_delay(episode, episode_volumes_at(episode, 1U << episode->disk_victim));
    world_kill(world, (size_t)episode->disk_victim, false);
    world_settle(world);
    end_excuses(world);
}

static void run_episode(struct world *world)
{
    struct sim *sim = &world->sim;
    struct episode episode = {.world = world, .sim = sim, .disk_victim = NOBODY, .target = NOBODY};
    uint64_t kind;

    episode.has_new_volume = world->hidden_volumes > 0;
    if (episode.has_new_volume)
        episode_note_delay(&episode, 1U << (world->conf.volume_count - 1));
    world->hidden_volumes = 0;
    users_set_pace(world, 2);
    /* Occasionally run long enough for the logs to wrap, so that the collector is active. */
    world_run(world, 20 + sim_below(sim, sim_chance(sim, 8) ? 1500 : 100));
    if (world->has_limits && !episode.has_new_volume && sim_chance(sim, 50))
        faults_change_limits(&episode);
    work(&episode, sim_chance(sim, 30) ? 1000 : 0);
    /* With no fault yet, the checks of the writer are at their strictest. */
    while (world_has_one_writer(world) && sim_chance(sim, 65)) {
        fault_of_writers(&episode);
        work(&episode, sim_below(sim, 700));
    }
    if (world->has_disk_caches && sim_chance(sim, 50))
        faults_copy_caches(&episode);
    kind = episode.has_new_volume ? 100 : sim_below(sim, 100);
    if (kind < 8)
        fault_wrong_state(&episode);
    else if (kind < (world->conf.volume_count > 2 ? 35 : 14) && world->conf.io_timeout_ms > 60000)
        fault_slow_saves(&episode);
    else
        inject(&episode);
    recover(&episode);
    check_for_false_damage(world);
}

bool chaos_run(uint64_t seed, struct sim_memory *memory, struct chaos_result *result)
{
    struct world *world = calloc(1, sizeof *world);
    bool has_passed;

    ASSERT(world);
    sim_init(&world->sim, seed, memory);
    world->has_limits = chaos_has_limits(seed);
    draw_world(world, chaos_has_disk_caches(seed), chaos_has_one_writer(seed));
    if (world->hidden_volumes)
        world_run(world, 3 * world->conf.lease_ms);
    else
        world_settle(world);

    for (uint64_t count = 1 + sim_below(&world->sim, 3); count > 0 && !world->has_failed; count--)
        run_episode(world);
    /* Data that a drain has reported as durable must survive a power cut. */
    if (!world->has_failed)
        world_audit(world);
    for (size_t i = 0; i < conf_node_count(&world->conf); i++)
        world_kill(world, i, true);
    world_check_backing(world);
    *result = (struct chaos_result){world->sim.digest, world->acknowledged_count,
                                    world->error_count, world->lost_count, world->failure};
    has_passed = !world->has_failed;
    world_free(world);
    free(world);
    return has_passed;
}
