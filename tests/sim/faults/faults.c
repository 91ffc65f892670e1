/* Picks the faults at random, and implements the faults of processes. */
#include "tests/sim/faults/faults.h"

#include "tests/sim/faults/identity_faults.h"
#include "tests/sim/random_cluster.h"
#include "tests/sim/users/user.h"

size_t faults_any_node(struct episode *episode)
{
    if (episode->target != NOBODY)
        return (size_t)episode->target;
    return sim_below(episode->sim, episode_node_count(episode));
}

size_t faults_any_server(struct episode *episode)
{
    return world_server(episode->world) +
           sim_below(episode->sim, episode->world->conf.server_count);
}

static void fault_crash(struct episode *episode)
{
    size_t node = faults_any_node(episode);

    episode_crash(episode, node, sim_chance(episode->sim, 50));
}

static void fault_crash_and_restart(struct episode *episode)
{
    size_t node = faults_any_node(episode);

    episode_crash(episode, node, sim_chance(episode->sim, 30));
    world_run(episode->world, sim_below(episode->sim, 30));
    world_start(episode->world, node);
}

static void fault_terminate(struct episode *episode)
{
    struct world *world = episode->world;
    size_t node = faults_any_node(episode);

    if (!world_is_up(world, node))
        return;
    episode_note_failure(episode, episode_volumes_at(episode, 1U << node), 0);
    world_terminate(world, node);
    for (int tries = 0; tries < 300 && world_is_up(world, node); tries++)
        world_run(world, 20);
    /* A daemon that cannot finish its shutdown gives up, and loses the data that it could not
     * log. */
    if (world_is_up(world, node) || episode->log_failed ||
        (conf_uses_logging(&world->conf, LOGGING_SERVER) &&
         world->nodes[node].host->exit_code != 0))
        episode_crash(episode, node, false);
    else
        episode_note_exit(episode, node, false);
}

static void fault_start(struct episode *episode)
{
    world_start(episode->world, sim_below(episode->sim, episode_node_count(episode)));
}

static void fault_reload(struct episode *episode)
{
    size_t node = faults_any_node(episode);

    if (!episode->world->nodes[node].host->is_paused)
        world_reload(episode->world, node);
}

void faults_change_limits(struct episode *episode)
{
    struct world *world = episode->world;

    draw_limits(world, sim_below(episode->sim, world->conf.volume_count));
    for (size_t node = 0; node < episode_node_count(episode); node++) {
        if (!world->nodes[node].host->is_paused && sim_chance(episode->sim, 80))
            world_reload(world, node);
    }
}

void faults_toggle_pause(struct episode *episode, size_t node)
{
    struct sim_host *host = episode->world->nodes[node].host;

    host->is_paused = host->process && !host->is_paused;
    if (host->is_paused)
        episode_note_node_failure(episode, node);
    sim_say(episode->sim, "%s %s", host->is_paused ? "pause" : "resume", host->name);
}

static void fault_pause(struct episode *episode)
{
    faults_toggle_pause(episode, faults_any_node(episode));
}

static void fault_power_cut(struct episode *episode)
{
    struct world *world = episode->world;
    bool cuts_power = sim_chance(episode->sim, 70);

    for (size_t i = 0; i < episode_node_count(episode); i++)
        episode_crash(episode, i, cuts_power);
    /* Streams in the old mode may still roll back or block, so the checks must not assume the new
     * mode's stronger guarantees. */
    if (episode->disk_victim == NOBODY && sim_chance(episode->sim, 30)) {
        episode->ram_lost = ~0U;
        draw_modes(world);
    }
}

/* Waits for a message of a random type, and targets its sender or receiver. Faults then also hit
 * the short steps of a protocol. */
static void aim_at_a_message(struct episode *episode)
{
    static const enum message_type types[] = {
        MESSAGE_GRANT,      MESSAGE_RECALL,      MESSAGE_HAND_OVER,   MESSAGE_HANDED_OVER,
        MESSAGE_OPEN,       MESSAGE_REPLICA_SET, MESSAGE_REPLICA_SET, MESSAGE_SET_CHANGE,
        MESSAGE_SET_CHANGE, MESSAGE_SEAL,        MESSAGE_SEAL_REPORT, MESSAGE_OP,
        MESSAGE_REPLY,      MESSAGE_RECORD,      MESSAGE_CHECKPOINT,  MESSAGE_REPAIR_REQUEST,
        MESSAGE_ACK,        MESSAGE_REPAIR_DONE, MESSAGE_RECLAIM,
    };
    struct world *world = episode->world;
    struct sim *sim = episode->sim;
    enum message_type type;

    users_set_pace(world, 100);
    type = types[sim_below(sim, COUNT_OF(types))];
    if (world_has_one_writer(world) && sim_chance(sim, 50))
        type = MESSAGE_PERMISSION_REQUEST + sim_below(sim, 4);
    if (!world_await_message(world, type, 1200))
        return;
    episode->target = (int)(sim_chance(sim, 50) ? world->awaited.from : world->awaited.to)->index;
    world_run(world, sim_below(sim, 2) * sim_below(sim, 4));
}

void faults_inject(struct episode *episode)
{
    static const struct {
        void (*cause)(struct episode *episode);
        uint64_t weight;
    } faults[] = {
        {fault_crash, 4},        {fault_crash_and_restart, 5},
        {fault_terminate, 2},    {fault_start, 2},
        {fault_reload, 1},       {fault_pause, 3},
        {fault_power_cut, 2},    {fault_partition, 3},
        {fault_congestion, 2},   {fault_late_return, 4},
        {fault_heal_network, 2}, {fault_spreading_partition, 2},
        {fault_reset_link, 2},   {fault_reset_users, 1},
        {fault_log_fails, 2},    {fault_log_stalls, 2},
        {fault_state_fails, 1},  {fault_state_stalls, 2},
        {fault_store_fails, 2},  {fault_store_stalls, 2},
        {fault_store_away, 1},
    };
    struct sim *sim = episode->sim;
    uint64_t draw = 0;
    size_t at = 0;

    episode->target = NOBODY;
    if (sim_chance(sim, 30))
        aim_at_a_message(episode);
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        draw += faults[i].weight;
    for (draw = sim_below(sim, draw); draw >= faults[at].weight; at++)
        draw -= faults[at].weight;

    if (episode->fault_count == 1 && sim_chance(sim, 25))
        (sim_chance(sim, 60) ? fault_lose_host : fault_damage_log)(episode);
    else if (episode->world->ceph.image_count > 0 && sim_chance(sim, 40))
        fault_of_ceph(episode);
    else if (episode->world->conf.bypass.burst_percent == 0 && sim_chance(sim, 15))
        fault_late_return(episode); /* a bypass may then overlap an unacknowledged write */
    else if (episode->world->contended_volume != SIZE_MAX && sim_chance(sim, 10))
        fault_spreading_partition(episode); /* only the history check sees a repeated write */
    else
        faults[at].cause(episode);
    /* These come on top, so that the other faults are no rarer with disk caches. */
    if (episode->world->has_disk_caches && sim_chance(sim, 35))
        fault_of_caches(episode);
    while (world_has_one_writer(episode->world) && sim_chance(sim, 50))
        fault_of_writers(episode);
    if (episode->world->has_limits && sim_chance(sim, 30))
        faults_change_limits(episode);
}

void faults_heal(struct episode *episode)
{
    struct world *world = episode->world;

    fault_heal_network(episode);
    fault_stores_back(episode);
    LIST_EACH (disk, &episode->sim->disks, struct sim_disk, link)
        disk_heal(disk);
    excuses_close(&world->excuses, EXCUSE_STORE_ERROR, episode->sim->now_us);
    for (size_t i = 0; i < episode_node_count(episode); i++) {
        world->nodes[i].host->is_paused = false;
        if (world->nodes[i].conf.volume_count < world->conf.volume_count)
            world_reload(world, i);
    }
    world_start_all(world);
}
