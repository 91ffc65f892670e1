#include "tests/sim/faults/identity_faults.h"

#include "ctl/common/cluster_status.h"
#include "tests/sim/faults/swaps.h"
#include "tests/sim/users/user.h"

/* Creates one of the stores that, according to docs/stores.md, the server never accepts as the
 * volume's. */
static struct sim_disk *make_impostor(struct sim *sim, struct sim_disk *store, const char *path)
{
    static const uint8_t noise[BLOCK_BYTES] = {1, 2, 3};
    uint64_t kind = sim_below(sim, 4);
    struct sim_disk *impostor =
        store->is_device ? disk_new_device(store->host, path, store->size)
                         : disk_new(store->host, path, store->size + (kind == 1 ? 4 * KIB : 0));

    if (kind > 0)
        disk_write(impostor, noise, impostor->origin, sizeof noise);
    if (kind == 2)
        impostor->mark = (struct store_mark){.cluster_id = 7, .volume_id = 7};
    if (kind == 3)
        impostor->mark = (struct store_mark){
            .cluster_id = store->mark.cluster_id | !store->mark.cluster_id, .volume_id = 7};
    return impostor;
}

void fault_store_away(struct episode *episode)
{
    struct world *world = episode->world;
    size_t volume = sim_below(episode->sim, world->conf.volume_count);
    const char *path = world->conf.volumes[volume].backing;
    struct sim_disk *store;

    if (world->conf.volumes[volume].backing_kind != BACKING_FILE || swap_find(episode->sim, path) ||
        (episode->has_new_volume && volume + 1 == world->conf.volume_count))
        return;
    episode_note_delay(episode, 1U << volume);
    store = swap_out(episode->sim, path);
    if (sim_chance(episode->sim, 60))
        episode->impostors[volume] = make_impostor(episode->sim, store, path);
    sim_say(episode->sim, "%s is %s", path, episode->impostors[volume] ? "replaced" : "missing");
    if (sim_chance(episode->sim, 60)) {
        episode_crash(episode, world_server_of(world, volume), false);
        world_start(world, world_server_of(world, volume));
    }
}

void fault_stores_back(struct episode *episode)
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

static void pause_users(struct world *world)
{
    users_set_pace(world, 0);
    world_run(world, 500);
}

/* Copies the state file, and runs a load that makes the copy outdated. Returns the copy, or NULL if
 * the id counter has not advanced. */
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
    return swap_state_last_id(old) < swap_state_last_id(disk_find(&world->sim, path)) ? old : NULL;
}

/* The server must report its state as disputed. A server that has its own log exits instead. */
static void expect_dispute(struct world *world, size_t server)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    const json_t *node = status_json_find(cluster, "nodes", world_conf_node(world, server)->name);

    if (status_json_is(node, "up") &&
        !status_json_is(status_json_find_health(node, HEALTH_OF_STATE, NULL), "disputed"))
        world_fail(world, "the server does not know that its state is wrong");
    json_decref(cluster);
}

void fault_wrong_state(struct episode *episode)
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
    episode_crash(episode, server, false);
    if (store->mark.volume_id && (!old || store->mark.last_id > swap_state_last_id(old)) &&
        sim_chance(episode->sim, 50)) {
        for (size_t i = 0; i < world->conf.client_count; i++)
            episode_crash(episode, i, false);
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
        episode_crash(episode, server, false);
    }
    if (store->write_count != call_count)
        world_fail(world, "%s was used on a state that is %s", store->path, old ? "old" : "empty");
    swap_back(episode->sim, path);
}
