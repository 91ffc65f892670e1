/*
 * A run is a few episodes. Each starts from a settled cluster, piles faults up under load, heals
 * them, and waits for the cluster to settle again. What may be lost is worked out from the faults
 * and the promises alone, never from what the daemons say.
 */
#include "tests/sim/chaos.h"

#include "conf/authority.h"
#include "ctl/survey.h"
#include "tests/sim/disk.h"
#include "tests/sim/net.h"
#include "tests/sim/swaps.h"
#include "tests/sim/user.h"

#include <stdlib.h>

enum {
    NOBODY = -1
};

struct episode {
    struct world *world;
    struct sim *sim;
    unsigned ram_lost;  /* a bit for each node that holds streams */
    unsigned disturbed; /* and for each that may have lost its links */
    int disk_victim;    /* whose log was removed or damaged */
    bool is_damaged;
    bool backing_failed, log_failed;
    uint64_t fault_count;
    struct sim_disk *impostors[WORLD_VOLUMES_MAX]; /* at the path of a store that is away */
};

static size_t node_count(const struct episode *episode)
{
    return conf_node_count(&episode->world->conf);
}

static size_t any_node(struct episode *episode)
{
    return sim_below(episode->sim, node_count(episode));
}

static size_t any_server(struct episode *episode)
{
    return world_server(episode->world) +
           sim_below(episode->sim, episode->world->conf.server_count);
}

static struct mode any_mode(struct sim *sim, bool has_standby)
{
    static const enum logging_mode loggings[] = {LOGGING_PEER, LOGGING_PEER, LOGGING_CLIENT,
                                                 LOGGING_CLIENT, LOGGING_SERVER};
    struct mode mode = {loggings[sim_below(sim, COUNT_OF(loggings) - has_standby)],
                        sim_chance(sim, 65) ? FLUSH_DISK : FLUSH_MEMORY, PROTECTION_MIRROR};

    if (mode.logging == LOGGING_CLIENT && sim_chance(sim, 60))
        mode.protection = sim_chance(sim, 25) ? PROTECTION_NONE : PROTECTION_PARITY;
    return mode;
}

/* What the promises allow. */

static void allow_going_back(struct world *world, uint32_t writer)
{
    if (!writer || world->server_contends)
        world_check_history(world, true);
    for (size_t i = 0; i < world->conf.volume_count; i++)
        ledger_allow_going_back(&world->ledgers[i], writer);
}

static void weigh_faults(struct episode *episode)
{
    struct world *world = episode->world;
    enum protection protection = world->conf.mode.protection;
    /* Parity needs the other writers' links, so a crash is covered only if it comes alone. */
    unsigned failed =
        episode->ram_lost | (protection == PROTECTION_PARITY ? episode->disturbed : 0);

    if (!episode->ram_lost || (__builtin_popcount(failed) < 2 && protection != PROTECTION_NONE))
        return;
    allow_going_back(world, 0);
    world->allows_errors = true;
    /* A writer without its keeper destages cuts that only its own log has. */
    for (size_t i = 0; episode->disk_victim != NOBODY && i < world->conf.volume_count; i++)
        world->ledgers[i].keeps_order = false;
}

static void note_ram_lost(struct episode *episode, size_t node)
{
    struct world *world = episode->world;

    if (world_is_server(world, node) &&
        !conf_server_keeps_streams(&world->conf, world_conf_node(world, node)))
        return;
    episode->ram_lost |= 1U << node;
    weigh_faults(episode);
}

static void note_disturbed(struct episode *episode, unsigned nodes)
{
    episode->disturbed |= nodes;
    if (episode->world->conf.mode.protection == PROTECTION_PARITY)
        weigh_faults(episode);
}

static void crash(struct episode *episode, size_t node, bool cuts_power)
{
    struct world *world = episode->world;

    world_kill(world, node, cuts_power);
    note_ram_lost(episode, node);
    /* The server's own NBD clients have the usual promise: what they flush is durable. */
    for (size_t i = 0; world_is_server(world, node) && cuts_power && i < world->server_life_count;
         i++)
        allow_going_back(world, world->server_lives[i]);
}

/* Faults that may come in any number. */

static void fault_crash(struct episode *episode)
{
    crash(episode, any_node(episode), sim_chance(episode->sim, 50));
}

static void fault_crash_and_restart(struct episode *episode)
{
    size_t node = any_node(episode);

    crash(episode, node, sim_chance(episode->sim, 30));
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
        crash(episode, node, false);
}

static void fault_start(struct episode *episode)
{
    world_start(episode->world, any_node(episode));
}

static void toggle_pause(struct episode *episode, size_t node)
{
    struct sim_host *host = episode->world->nodes[node].host;

    host->is_paused = host->process && !host->is_paused;
    note_disturbed(episode, 1U << host->index);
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

    note_disturbed(episode, 1U << victim | (is_from_all ? 0 : 1U << one));
    for (size_t other = 0; other < node_count(episode); other++) {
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
    note_disturbed(episode, ~0U);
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
    note_disturbed(episode, 1U << node);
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
    note_disturbed(episode, is_state ? 0 : 1U << node);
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

    for (size_t i = 0; i < node_count(episode); i++)
        crash(episode, i, cuts_power);
    /* Streams of the old mode may yet go back or wait, so the new one must not promise more. */
    if (episode->disk_victim == NOBODY && sim_chance(episode->sim, 30)) {
        episode->ram_lost = ~0U;
        world_set_mode(world, any_mode(episode->sim,
                                       world_has_standby(world, 0) ||
                                           world_has_standby(world, world->conf.volume_count - 1)));
    }
}

/* Each of these is a store that docs/identity.md says is never taken for the volume's. */
static struct sim_disk *make_impostor(struct sim *sim, struct sim_disk *store, const char *path)
{
    static const uint8_t noise[BLOCK_BYTES] = {1, 2, 3};
    uint64_t kind = sim_below(sim, 4);
    struct sim_disk *impostor =
        store->is_device ? disk_new_device(store->host, path, store->size)
                         : disk_new(store->host, path, store->size + (kind == 1 ? 4 * KIB : 0));

    if (kind > 0)
        disk_write(impostor, noise, 0, sizeof noise);
    if (kind == 2)
        impostor->mark = (struct store_mark){.cluster_id = 7, .volume_id = 7};
    if (kind == 3)
        impostor->mark =
            (struct store_mark){store->mark.cluster_id | !store->mark.cluster_id, 7, 0};
    return impostor;
}

static void fault_store_away(struct episode *episode)
{
    struct world *world = episode->world;
    size_t volume = sim_below(episode->sim, world->conf.volume_count);
    const char *path = world->conf.volumes[volume].backing;
    struct sim_disk *store;

    if (world->conf.volumes[volume].backing_kind != BACKING_FILE || swap_find(episode->sim, path))
        return;
    store = swap_out(episode->sim, path);
    if (sim_chance(episode->sim, 60))
        episode->impostors[volume] = make_impostor(episode->sim, store, path);
    sim_say(episode->sim, "%s is %s", path, episode->impostors[volume] ? "replaced" : "missing");
    if (sim_chance(episode->sim, 60)) {
        crash(episode, world_server_of(world, volume), false);
        world_start(world, world_server_of(world, volume));
    }
}

static void bring_stores_back(struct episode *episode)
{
    struct world *world = episode->world;

    for (size_t i = 0; i < world->conf.volume_count; i++) {
        const char *path = world->conf.volumes[i].backing;
        const struct sim_disk *other;

        if (!swap_find(episode->sim, path))
            continue;
        other = swap_back(episode->sim, path);
        if (other != episode->impostors[i])
            world_fail(world, "the server has created %s anew", path);
        else if (other && (other->write_count > 0 || other->read_bytes > 0))
            world_fail(world, "the server has used another store in the place of %s", path);
    }
}

/* Faults for a cluster with Ceph. */

static void note_server_disturbed(struct episode *episode, size_t node)
{
    struct world *world = episode->world;

    /* A server that loses its mandate loses its own session too, and so its links as a keeper. */
    note_disturbed(episode, conf_server_keeps_streams(&world->conf, world_conf_node(world, node))
                                ? 1U << node
                                : 0);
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

    crash(episode, node, sim_chance(episode->sim, 50));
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

/* Whether that log may have had the only copy of something. Even then, nothing may be lost until
 * the operator gives it up. */
static bool may_block(const struct episode *episode)
{
    enum logging_mode logging = episode->world->conf.mode.logging;

    if (episode->disk_victim == NOBODY || logging == LOGGING_CLIENT)
        return episode->disk_victim != NOBODY;
    if (logging == LOGGING_SERVER)
        return episode->is_damaged && episode->fault_count > 1;
    /* The damaged node may have become a heir, and so the only holder, before it went down. */
    return episode->is_damaged && episode->ram_lost && episode->fault_count > 1;
}

static void fault_lose_host(struct episode *episode)
{
    size_t node = sim_below(episode->sim, episode->world->conf.client_count);

    lose_log(episode, node);
    crash(episode, node, true);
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
        crash(episode, node, false);
}

/* The server starts on an empty or an old state. This comes alone, as a client or a mark must be
 * left to show that. */

static void pause_users(struct world *world)
{
    users_set_pace(world, 0);
    world_run(world, 500);
}

/* Returns NULL if the state is as it was. */
static struct sim_disk *outdate_state(struct world *world, const char *path)
{
    struct sim_disk *old;

    pause_users(world);
    old = swap_copy(disk_find(&world->sim, path), "");
    world_drain(world);
    users_set_pace(world, 2);
    world_run(world, sim_below(&world->sim, 50));
    pause_users(world);
    users_set_pace(world, 2);
    return swap_state_epoch(old) < swap_state_epoch(disk_find(&world->sim, path)) ? old : NULL;
}

/* A server that has a log of its own exits instead. */
static void expect_dispute(struct world *world, size_t server)
{
    json_t *survey = survey_take(&world->asker, NULL);
    const json_t *node = survey_find(survey, "nodes", world_conf_node(world, server)->name);

    if (survey_is(node, "up") &&
        !survey_is(survey_find_health(node, HEALTH_OF_STATE, NULL), "disputed"))
        world_fail(world, "the server does not know that its state is wrong");
    json_decref(survey);
}

static void fault_wrong_state(struct episode *episode)
{
    struct world *world = episode->world;
    size_t server = world_server_of(world, 0);
    const char *path = server == world_server(world) ? "s/state" : "t/state";
    struct sim_disk *store = world_backing(world, 0), *old = NULL;
    uint64_t call_count;

    if (world->conf.volumes->backing_kind != BACKING_FILE ||
        (sim_chance(episode->sim, 50) && !(old = outdate_state(world, path))))
        return;
    episode->fault_count++;
    crash(episode, server, false);
    if (store->mark.volume_id && (!old || store->mark.epoch > swap_state_epoch(old)) &&
        sim_chance(episode->sim, 50)) {
        world->allows_errors = true;
        for (size_t i = 0; i < world->conf.client_count; i++)
            crash(episode, i, false);
    }
    sim_say(episode->sim, "%s is %s", path, old ? "an old copy" : "empty");
    swap_out(episode->sim, path);
    if (old)
        swap_move(old, path);
    call_count = store->write_count;
    for (uint64_t count = 1 + sim_below(episode->sim, 2); count > 0; count--) {
        uint64_t duration_ms = sim_below(episode->sim, 2500);

        world_start(world, server);
        users_set_pace(world, 50);
        world_run(world, duration_ms);
        if (duration_ms > 3 * world->conf.lease_ms / 2)
            expect_dispute(world, server);
        crash(episode, server, false);
    }
    if (store->write_count != call_count)
        world_fail(world, "%s was used on a state that is %s", store->path, old ? "old" : "empty");
    swap_back(episode->sim, path);
}

/* An episode. */

static void heal(struct episode *episode)
{
    fault_heal(episode);
    bring_stores_back(episode);
    LIST_EACH (disk, &episode->sim->disks, struct sim_disk, link)
        disk_heal(disk);
    for (size_t i = 0; i < node_count(episode); i++)
        episode->world->nodes[i].host->is_paused = false;
    world_start_all(episode->world);
}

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
    static const uint64_t calms_ms[] = {1, 10, 100, 1100, 1100, 3000};
    struct sim *sim = episode->sim;
    uint64_t count = sim_chance(sim, 40) ? 1 : 2 + sim_below(sim, 6);

    while (episode->fault_count < count && !episode->world->has_failed) {
        episode->fault_count++;
        /* A write that two faults leave in doubt is failed, not repeated. */
        episode->world->allows_errors |= episode->fault_count > 1;
        if (episode->fault_count == 1 && sim_chance(sim, 25))
            (sim_chance(sim, 60) ? fault_lose_host : fault_damage)(episode);
        else if (episode->world->ceph.image_count > 0 && sim_chance(sim, 40))
            ceph_faults[sim_below(sim, COUNT_OF(ceph_faults))](episode);
        else
            faults[sim_below(sim, COUNT_OF(faults))](episode);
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
    heal(&episode);
    users_set_pace(world, 400);
    /* An error that sticks goes only with a restart, and what it was about with the power. */
    for (size_t server = world_server(world);
         episode.backing_failed && server < node_count(&episode); server++) {
        crash(&episode, server, true);
        world_start(world, server);
    }
    world->may_discard = may_block(&episode);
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
    options.mode = any_mode(sim, place_volumes(sim, &options));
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
