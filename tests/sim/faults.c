#include "tests/sim/faults.h"

#include "conf/authority.h"
#include "tests/sim/identity_faults.h"
#include "tests/sim/net.h"

static size_t any_node(struct episode *episode)
{
    return sim_below(episode->sim, episode_node_count(episode));
}

static size_t any_server(struct episode *episode)
{
    return world_server(episode->world) +
           sim_below(episode->sim, episode->world->conf.server_count);
}

struct mode faults_any_mode(struct sim *sim, bool has_standby)
{
    static const enum logging_mode loggings[] = {LOGGING_PEER, LOGGING_PEER, LOGGING_CLIENT,
                                                 LOGGING_CLIENT, LOGGING_SERVER};
    struct mode mode = {loggings[sim_below(sim, COUNT_OF(loggings) - has_standby)],
                        sim_chance(sim, 65) ? FLUSH_DISK : FLUSH_MEMORY, PROTECTION_MIRROR};

    if (mode.logging == LOGGING_CLIENT && sim_chance(sim, 60))
        mode.protection = sim_chance(sim, 25) ? PROTECTION_NONE : PROTECTION_PARITY;
    return mode;
}

/* Faults that may come in any number. */

static void fault_crash(struct episode *episode)
{
    episode_crash(episode, any_node(episode), sim_chance(episode->sim, 50));
}

static void fault_crash_and_restart(struct episode *episode)
{
    size_t node = any_node(episode);

    episode_crash(episode, node, sim_chance(episode->sim, 30));
    world_run(episode->world, sim_below(episode->sim, 30));
    world_start(episode->world, node);
}

static void fault_terminate(struct episode *episode)
{
    size_t node = any_node(episode);

    if (!world_is_up(episode->world, node))
        return;
    /* A daemon that cannot finish gives up, and what it could not log goes with it. */
    world_terminate(episode->world, node);
    for (int tries = 0; tries < 300 && world_is_up(episode->world, node); tries++)
        world_run(episode->world, 20);
    if (world_is_up(episode->world, node) || episode->log_failed ||
        (episode->world->conf.mode.logging == LOGGING_SERVER &&
         episode->world->nodes[node].host->exit_code != 0))
        episode_crash(episode, node, false);
}

static void fault_start(struct episode *episode)
{
    world_start(episode->world, any_node(episode));
}

static void toggle_pause(struct episode *episode, size_t node)
{
    struct sim_host *host = episode->world->nodes[node].host;

    host->is_paused = host->process && !host->is_paused;
    episode_note_disturbed(episode, 1U << host->index);
    sim_say(episode->sim, "%s %s", host->is_paused ? "pause" : "resume", host->name);
}

static void fault_pause(struct episode *episode)
{
    toggle_pause(episode, any_node(episode));
}

static void fault_partition(struct episode *episode)
{
    struct sim *sim = episode->sim;
    size_t victim = any_node(episode), one = any_node(episode);
    bool is_from_all = sim_chance(sim, 50);
    uint64_t ways = 1 + sim_below(sim, 3);

    episode_note_disturbed(episode, 1U << victim | (is_from_all ? 0 : 1U << one));
    for (size_t other = 0; other < episode_node_count(episode); other++) {
        if (other == victim || (!is_from_all && other != one))
            continue;
        sim->hosts[victim].cannot_reach[other] |= (ways & 1) != 0;
        sim->hosts[other].cannot_reach[victim] |= (ways & 2) != 0;
        sim_say(sim, "partition %s %s %s", sim->hosts[victim].name,
                ways == 1   ? "-/>"
                : ways == 2 ? "</-"
                            : "</>",
                sim->hosts[other].name);
    }
}

static void fault_heal(struct episode *episode)
{
    sim_say(episode->sim, "heal the network");
    net_heal(episode->sim);
    sim_ceph_heal(&episode->world->ceph);
}

static void fault_reset(struct episode *episode)
{
    sim_say(episode->sim, "reset a connection");
    episode_note_disturbed(episode, ~0U);
    net_reset_one(episode->sim);
}

static void make_fail(struct sim *sim, struct sim_disk *disk)
{
    static const uint64_t percents[] = {0, 5, 50, 100};

    if (!disk)
        return;
    disk->write_failure_percent = percents[1 + sim_below(sim, 3)];
    disk->read_failure_percent = percents[sim_below(sim, 4)];
    sim_say(sim, "%s fails %u%% of writes and %u%% of reads", disk->path,
            (unsigned)disk->write_failure_percent, (unsigned)disk->read_failure_percent);
}

static void fault_log(struct episode *episode)
{
    size_t node = any_node(episode);

    episode->log_failed = true;
    episode_note_disturbed(episode, 1U << node);
    make_fail(episode->sim, world_log(episode->world, node));
}

static void fault_state(struct episode *episode)
{
    make_fail(episode->sim,
              disk_find(episode->sim, any_server(episode) == world_server(episode->world)
                                          ? "s/state"
                                          : "t/state"));
}

/* From slow to hung, for a log or a state. A log that hangs is treated as one that fails. */
static void fault_stall(struct episode *episode)
{
    size_t node = any_node(episode);
    bool is_state = world_is_server(episode->world, node) && sim_chance(episode->sim, 60);
    struct sim_disk *disk =
        !is_state
            ? world_log(episode->world, node)
            : disk_find(episode->sim, node == world_server(episode->world) ? "s/state" : "t/state");

    if (!disk)
        return;
    disk->stall_us = (uint64_t)50000 << sim_below(episode->sim, 7);
    episode->log_failed |= !is_state;
    episode_note_disturbed(episode, is_state ? 0 : 1U << node);
    sim_say(episode->sim, "%s takes %u ms more for each call", disk->path,
            (unsigned)(disk->stall_us / 1000));
}

static void fault_backing(struct episode *episode)
{
    struct world *world = episode->world;
    struct sim_disk *disk = world_backing(world, sim_below(episode->sim, world->conf.volume_count));

    episode->backing_failed = world->allows_errors = true;
    if (sim_chance(episode->sim, 50))
        make_fail(episode->sim, disk);
    else if (disk)
        disk_refuse_some_writes(disk);
}

static void fault_power_cut(struct episode *episode)
{
    struct world *world = episode->world;
    bool cuts_power = sim_chance(episode->sim, 70);

    for (size_t i = 0; i < episode_node_count(episode); i++)
        episode_crash(episode, i, cuts_power);
    /* Streams of the old mode may yet go back or wait, so the new one must not promise more. */
    if (episode->disk_victim == NOBODY && sim_chance(episode->sim, 30)) {
        episode->ram_lost = ~0U;
        world_set_mode(world,
                       faults_any_mode(episode->sim,
                                       world_has_standby(world, 0) ||
                                           world_has_standby(world, world->conf.volume_count - 1)));
    }
}

/* Faults for a cluster with Ceph. */

static void note_server_disturbed(struct episode *episode, size_t node)
{
    struct world *world = episode->world;

    /* A server that loses its mandate loses its own session too, and so its links as a keeper. */
    episode_note_disturbed(
        episode,
        conf_server_keeps_streams(&world->conf, world_conf_node(world, node)) ? 1U << node : 0);
}

static void fault_ceph_away(struct episode *episode)
{
    struct sim_ceph *ceph = &episode->world->ceph;
    struct sim_image *image = &ceph->images[sim_below(episode->sim, ceph->image_count)];
    bool *is_away = sim_chance(episode->sim, 60) ? &image->is_away : &image->has_hung_data;

    *is_away = !*is_away;
    sim_say(episode->sim, "%s%s is %s", is_away == &image->is_away ? "" : "the data of ",
            image->disk->path, *is_away ? "away" : "back");
}

static void fault_ceph_cut(struct episode *episode)
{
    size_t node = any_server(episode);
    bool *is_cut_off = &episode->world->ceph.hosts[node].is_cut_off;

    *is_cut_off = !*is_cut_off;
    note_server_disturbed(episode, node);
    sim_say(episode->sim, "%s %s Ceph", episode->sim->hosts[node].name,
            *is_cut_off ? "is cut off from" : "reaches");
}

static void fault_blocklist(struct episode *episode)
{
    size_t node = any_server(episode);

    note_server_disturbed(episode, node);
    sim_say(episode->sim, "blocklist %s", episode->sim->hosts[node].name);
    sim_ceph_blocklist(&episode->world->ceph, &episode->sim->hosts[node]);
}

/* As a client does whose rbd_blocklist_on_break_lock is off. */
static void fault_remove_lock(struct episode *episode)
{
    struct sim_ceph *ceph = &episode->world->ceph;
    struct sim_image *image = &ceph->images[sim_below(episode->sim, ceph->image_count)];

    if (image->locker)
        note_server_disturbed(episode, sim_ceph_locker(image)->index);
    sim_say(episode->sim, "remove the lock of %s", image->disk->path);
    image->locker = NULL;
}

static void fault_crash_server(struct episode *episode)
{
    size_t node = any_server(episode);

    episode_crash(episode, node, sim_chance(episode->sim, 50));
}

static void fault_pause_server(struct episode *episode)
{
    toggle_pause(episode, any_server(episode));
}

/* Faults that take a copy for good. Only one may come, and first. */

static void lose_log(struct episode *episode, size_t node)
{
    episode->disk_victim = (int)node;
    episode->world->allows_errors |= episode->world->conf.mode.logging == LOGGING_CLIENT;
}

static void fault_lose_host(struct episode *episode)
{
    size_t node = sim_below(episode->sim, episode->world->conf.client_count);

    lose_log(episode, node);
    episode_crash(episode, node, true);
    sim_say(episode->sim, "remove its log");
    disk_remove(world_log(episode->world, node));
}

static void fault_damage(struct episode *episode)
{
    struct world *world = episode->world;
    size_t node = world->conf.mode.logging == LOGGING_SERVER
                      ? world_server_of(world, 0)
                      : sim_below(episode->sim, world->conf.client_count);
    struct sim_disk *log = world_log(world, node);
    const uint64_t first = 128 * KIB;

    lose_log(episode, node);
    episode->is_damaged = true;
    sim_say(episode->sim, "damage %s", log->path);
    for (uint64_t count = (uint64_t)1 << sim_below(episode->sim, 8); count > 0; count--) {
        uint64_t offset = first + sim_below(episode->sim, log->size - first);

        /* Damage in the last commit passes for a torn write, and only a second log makes up for it.
         */
        if (world->conf.mode.logging == LOGGING_PEER || !disk_is_newest(log, offset))
            disk_flip_bit(log, offset);
    }
    if (sim_chance(episode->sim, 60))
        episode_crash(episode, node, false);
}

void faults_inject(struct episode *episode)
{
    static void (*const faults[])(struct episode *) = {
        fault_crash,
        fault_crash,
        fault_crash_and_restart,
        fault_crash_and_restart,
        fault_terminate,
        fault_start,
        fault_pause,
        fault_pause,
        fault_partition,
        fault_partition,
        fault_heal,
        fault_reset,
        fault_log,
        fault_state,
        fault_stall,
        fault_backing,
        fault_power_cut,
        fault_store_away,
    };
    static void (*const ceph_faults[])(struct episode *) = {
        fault_ceph_away,    fault_ceph_cut,     fault_blocklist,    fault_remove_lock,
        fault_crash_server, fault_pause_server, fault_pause_server,
    };
    struct sim *sim = episode->sim;

    if (episode->fault_count == 1 && sim_chance(sim, 25))
        (sim_chance(sim, 60) ? fault_lose_host : fault_damage)(episode);
    else if (episode->world->ceph.image_count > 0 && sim_chance(sim, 40))
        ceph_faults[sim_below(sim, COUNT_OF(ceph_faults))](episode);
    else
        faults[sim_below(sim, COUNT_OF(faults))](episode);
}

void faults_heal(struct episode *episode)
{
    fault_heal(episode);
    fault_stores_back(episode);
    LIST_EACH (disk, &episode->sim->disks, struct sim_disk, link)
        disk_heal(disk);
    for (size_t i = 0; i < episode_node_count(episode); i++)
        episode->world->nodes[i].host->is_paused = false;
    world_start_all(episode->world);
}
