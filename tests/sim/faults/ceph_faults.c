/* Faults for a cluster with Ceph. */
#include "tests/sim/faults/faults.h"

static size_t any_volume_on_ceph(struct episode *episode)
{
    const struct conf *conf = &episode->world->conf;
    size_t volume;

    do
        volume = sim_below(episode->sim, conf->volume_count);
    while (conf->volumes[volume].backing_kind != BACKING_RBD);
    return volume;
}

static struct sim_image *image_of(struct world *world, size_t volume)
{
    struct sim_image *image = world->ceph.images;

    while (image->disk != world_backing(world, volume))
        image++;
    return image;
}

/* A server that loses its leader lease also loses its own session, and with it the replicas that it
 * holds as a keeper. */
static void note_lost_leader_lease(struct episode *episode, size_t volume)
{
    const struct world *world = episode->world;

    episode_note_failure(episode, 1U << volume,
                         world_has_standby(world, volume) ? 0
                                                          : 1U << world_server_of(world, volume));
}

static void note_lost_leader_leases(struct episode *episode, size_t server)
{
    EACH_BIT (volume, episode_volumes_at(episode, 1U << server)) {
        if (episode->world->conf.volumes[volume].backing_kind == BACKING_RBD)
            note_lost_leader_lease(episode, volume);
    }
}

static void fault_image_away(struct episode *episode)
{
    size_t volume = any_volume_on_ceph(episode);
    struct sim_image *image = image_of(episode->world, volume);
    bool *is_away = sim_chance(episode->sim, 60) ? &image->is_away : &image->has_hung_data;

    *is_away = !*is_away;
    if (is_away == &image->is_away)
        note_lost_leader_lease(episode, volume);
    episode_note_delay(episode, 1U << volume);
    sim_say(episode->sim, "%s%s is %s", is_away == &image->is_away ? "" : "the data of ",
            image->disk->path, *is_away ? "away" : "back");
}

static void fault_cut_from_ceph(struct episode *episode)
{
    size_t node = faults_any_server(episode);
    bool *is_cut_off = &episode->world->ceph.hosts[node].is_cut_off;

    *is_cut_off = !*is_cut_off;
    note_lost_leader_leases(episode, node);
    sim_say(episode->sim, "%s %s Ceph", episode->sim->hosts[node].name,
            *is_cut_off ? "is cut off from" : "reaches");
}

static void fault_blocklist(struct episode *episode)
{
    size_t node = faults_any_server(episode);

    note_lost_leader_leases(episode, node);
    sim_say(episode->sim, "blocklist %s", episode->sim->hosts[node].name);
    sim_ceph_blocklist(&episode->world->ceph, &episode->sim->hosts[node]);
}

/* Acts like a Ceph client that breaks the lock with rbd_blocklist_on_break_lock off. */
static void fault_remove_lock(struct episode *episode)
{
    size_t volume = any_volume_on_ceph(episode);
    struct sim_image *image = image_of(episode->world, volume);

    note_lost_leader_lease(episode, volume);
    sim_say(episode->sim, "remove the lock of %s", image->disk->path);
    image->locker = NULL;
}

static void fault_crash_server(struct episode *episode)
{
    size_t node = faults_any_server(episode);

    episode_crash(episode, node, sim_chance(episode->sim, 50));
}

static void fault_pause_server(struct episode *episode)
{
    faults_toggle_pause(episode, faults_any_server(episode));
}

void fault_of_ceph(struct episode *episode)
{
    static void (*const faults[])(struct episode *) = {
        fault_image_away,   fault_cut_from_ceph, fault_blocklist,    fault_remove_lock,
        fault_crash_server, fault_pause_server,  fault_pause_server,
    };

    faults[sim_below(episode->sim, COUNT_OF(faults))](episode);
}
