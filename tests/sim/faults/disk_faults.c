/* Faults of logs, state disks and backing stores. */
#include "tests/sim/faults/faults.h"
#include "tests/sim/users/user.h"

void faults_make_fail(struct sim *sim, struct sim_disk *disk)
{
    static const uint64_t percents[] = {0, 5, 50, 100};

    disk->write_failure_percent = percents[1 + sim_below(sim, 3)];
    disk->read_failure_percent = percents[sim_below(sim, 4)];
    sim_say(sim, "%s fails %u%% of writes and %u%% of reads", disk->path,
            (unsigned)disk->write_failure_percent, (unsigned)disk->read_failure_percent);
}

static void make_slow(struct sim *sim, struct sim_disk *disk, uint64_t stall_us)
{
    disk->stall_us = stall_us;
    sim_say(sim, "%s takes %u ms more for each call", disk->path, (unsigned)(stall_us / 1000));
}

void faults_make_stall(struct sim *sim, struct sim_disk *disk)
{
    static const char *const calls[] = {[HANG_ALL] = "all calls",
                                        [HANG_WRITES] = "all writes",
                                        [HANG_NEXT_READ] = "the next read",
                                        [HANG_NEXT_WRITE] = "the next write"};

    if (sim_chance(sim, 50)) {
        make_slow(sim, disk, (uint64_t)50000 << sim_below(sim, 7));
        return;
    }
    disk->hang = (enum disk_hang)(HANG_ALL + sim_below(sim, HANG_NEXT_WRITE));
    sim_say(sim, "%s hangs in %s", disk->path, calls[disk->hang]);
}

/* Logs. */

/* Picks a node, notes its failure, and returns its log. Returns NULL if that node has no log. */
static struct sim_disk *pick_faulty_log(struct episode *episode)
{
    size_t node = faults_any_node(episode);
    struct sim_disk *log = world_log(episode->world, node);

    if (!log)
        return NULL;
    episode->log_failed = true;
    episode_note_node_failure(episode, node);
    excuses_open(&episode->world->excuses, EXCUSE_SLOW_LOG,
                 episode_volumes_at(episode, 1U << node));
    return log;
}

void fault_log_fails(struct episode *episode)
{
    struct sim_disk *log = pick_faulty_log(episode);

    if (log)
        faults_make_fail(episode->sim, log);
}

void fault_log_stalls(struct episode *episode)
{
    struct sim_disk *log = pick_faulty_log(episode);

    if (log)
        faults_make_stall(episode->sim, log);
}

void fault_lose_host(struct episode *episode)
{
    size_t node = sim_below(episode->sim, episode->world->conf.client_count);

    episode->disk_victim = (int)node;
    episode_crash(episode, node, true);
    sim_say(episode->sim, "remove its log");
    disk_remove(world_log(episode->world, node));
}

void fault_damage_log(struct episode *episode)
{
    struct world *world = episode->world;
    size_t node = world->conf.volumes->mode.logging == LOGGING_SERVER
                      ? world_server_of(world, 0)
                      : sim_below(episode->sim, world->conf.client_count);
    struct sim_disk *log = world_log(world, node);
    /* Damage in the last commit looks like a torn write. Only a second log can make up for it. */
    bool spares_newest = conf_uses_logging(&world->conf, LOGGING_CLIENT) ||
                         conf_uses_logging(&world->conf, LOGGING_SERVER);
    const uint64_t first = 128 * KIB;

    episode->disk_victim = (int)node;
    episode->is_damaged = world->nodes[node].has_had_damage = true;
    episode_note_node_failure(episode, node);
    excuses_open(&world->excuses, EXCUSE_REPEAT, episode_volumes_at(episode, 1U << node));
    sim_say(episode->sim, "damage %s", log->path);
    for (uint64_t count = (uint64_t)1 << sim_below(episode->sim, 8); count > 0; count--) {
        uint64_t offset = first + sim_below(episode->sim, log->size - first);

        if (!spares_newest || !disk_is_newest(log, offset))
            disk_flip_bit(log, offset);
    }
    if (sim_chance(episode->sim, 60))
        episode_crash(episode, node, false);
}

/* State disks. */

static struct sim_disk *state_of(struct world *world, size_t server)
{
    return disk_find(&world->sim, server == world_server(world) ? "s/state" : "t/state");
}

static struct sim_disk *note_faulty_state(struct episode *episode, size_t server)
{
    struct world *world = episode->world;

    EACH_BIT (volume, episode_volumes_at(episode, 1U << server)) {
        if (world->conf.volumes[volume].backing_kind != BACKING_RBD)
            episode_note_delay(episode, 1U << volume);
    }
    return state_of(world, server);
}

void fault_state_fails(struct episode *episode)
{
    faults_make_fail(episode->sim, note_faulty_state(episode, faults_any_server(episode)));
}

void fault_state_stalls(struct episode *episode)
{
    faults_make_stall(episode->sim, note_faulty_state(episode, faults_any_server(episode)));
}

void faults_slow_state(struct episode *episode, size_t server, uint64_t stall_us)
{
    make_slow(episode->sim, note_faulty_state(episode, server), stall_us);
}

/* Makes streams open while the state disk is so slow that each save takes longer than a lease.
 * Requests are then slow, but must not fail. */
void fault_slow_saves(struct episode *episode)
{
    struct world *world = episode->world;
    struct sim_disk *state = state_of(world, faults_any_server(episode));
    uint64_t stall_ms = 300 + sim_below(episode->sim, 200);

    users_set_pace(world, 0);
    world_drain(world);
    make_slow(episode->sim, state, 1000 * stall_ms);
    /* One stream may have to close, and the next may have to try two keepers. Each of these steps
     * waits for two saves. */
    world->extra_wait_ms = 80 * stall_ms;
    users_set_pace(world, 2);
    world_run(world, 10);
    users_set_pace(world, 400);
    world_run(world, (world->conf.volume_count > 2 ? 60 : 10) * stall_ms);
    users_set_pace(world, 0);
    for (int round = 0; round < 90 && !users_are_idle(world); round++)
        world_run(world, stall_ms);
    episode_note_delay(episode, world_all_volumes(world));
    world->extra_wait_ms = 0;
}

/* Backing stores. */

void fault_store_fails(struct episode *episode)
{
    struct world *world = episode->world;
    size_t volume = sim_below(episode->sim, world->conf.volume_count);

    episode->backing_failed = true;
    episode_note_delay(episode, 1U << volume);
    excuses_open(&world->excuses, EXCUSE_STORE_ERROR, 1U << volume);
    excuses_open(&world->excuses, EXCUSE_LOST_FLUSH, 1U << volume);
    if (sim_chance(episode->sim, 50))
        faults_make_fail(episode->sim, world_backing(world, volume));
    else
        disk_refuse_some_writes(world_backing(world, volume));
}

void fault_store_stalls(struct episode *episode)
{
    struct world *world = episode->world;
    size_t volume = sim_below(episode->sim, world->conf.volume_count);

    if (world->conf.volumes[volume].backing_kind == BACKING_RBD)
        return;
    episode_note_delay(episode, 1U << volume);
    faults_make_stall(episode->sim, world_backing(world, volume));
}
