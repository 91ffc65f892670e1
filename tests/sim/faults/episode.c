#include "tests/sim/faults/episode.h"

uint32_t episode_volumes_at(const struct episode *episode, unsigned nodes)
{
    const struct world *world = episode->world;
    uint32_t volumes = 0;

    if (nodes & first_bits(world->conf.client_count))
        return world_all_volumes(world);
    EACH_BIT (i, world_all_volumes(world)) {
        const struct conf_volume *volume = &world->conf.volumes[i];

        if ((nodes >> world_server(world)) & (bit(volume->server_id) | bit(volume->standby_id)))
            volumes |= 1U << i;
    }
    return volumes;
}

/* Returns a bit mask of the nodes that may hold a replica of one of the volume's streams. */
static unsigned replica_nodes_of(const struct world *world, size_t volume)
{
    bool server_keeps = world->conf.volumes[volume].mode.logging != LOGGING_PEER &&
                        !world_has_standby(world, volume);

    return (unsigned)first_bits(world->conf.client_count) |
           (server_keeps ? 1U << world_server_of(world, volume) : 0);
}

/* A `writer` of 0 means all writers. */
static void allow_rollback(struct world *world, size_t volume, uint32_t writer)
{
    if (volume == world->contended_volume && (!writer || world->server_contends))
        world_check_history(world, true);
    oracle_allow_rollback(&world->oracles[volume], writer);
}

static void update_allowed_loss(struct episode *episode, size_t volume)
{
    struct world *world = episode->world;
    enum protection protection = world->conf.volumes[volume].mode.protection;
    unsigned ram_lost = episode->ram_lost & replica_nodes_of(world, volume);
    /* Parity needs the other writers' links, so it covers a crash only if nothing else fails. */
    unsigned failed = ram_lost | (protection == PROTECTION_PARITY ? episode->disturbed : 0);

    if (!ram_lost || (__builtin_popcount(failed) < 2 && protection != PROTECTION_NONE))
        return;
    allow_rollback(world, volume, 0);
    excuses_open(&world->excuses, EXCUSE_LOSS, 1U << volume);
    /* A writer without its keeper destages checkpoints that only its own log has. */
    if (episode->disk_victim != NOBODY)
        world->oracles[volume].keeps_order = false;
}

void episode_note_delay(struct episode *episode, uint32_t volumes)
{
    excuses_open(&episode->world->excuses, EXCUSE_WAIT, volumes);
}

void episode_note_failure(struct episode *episode, uint32_t volumes, unsigned nodes)
{
    episode_note_delay(episode, volumes);
    episode->disturbed |= nodes;
    EACH_BIT (volume, volumes) {
        if (++episode->failure_counts[volume] > 1)
            excuses_open(&episode->world->excuses, EXCUSE_DOUBT, 1U << volume);
        if (episode->world->conf.volumes[volume].mode.protection == PROTECTION_PARITY)
            update_allowed_loss(episode, volume);
    }
}

void episode_note_node_failure(struct episode *episode, size_t node)
{
    episode_note_failure(episode, episode_volumes_at(episode, 1U << node), 1U << node);
}

void episode_note_exit(struct episode *episode, size_t node, bool cuts_power)
{
    struct world *world = episode->world;

    if (!world_is_server(world, node))
        return;
    /* The server's own NBD clients get the usual guarantee: only flushed writes are durable. What a
     * failed flush has lost leaves the page cache with the power, or when a server of disk caches
     * starts. */
    EACH_BIT (volume, episode_volumes_at(episode, 1U << node)) {
        const struct sim_disk *store = world_backing(world, volume);

        if (!cuts_power && !(world->has_disk_caches && store && store->doomed_count > 0))
            continue;
        for (size_t i = 0; i < world->server_incarnation_count; i++)
            allow_rollback(world, volume, world->server_incarnations[i]);
    }
}

void episode_crash(struct episode *episode, size_t node, bool cuts_power)
{
    struct world *world = episode->world;
    uint32_t volumes = episode_volumes_at(episode, 1U << node);

    world_kill(world, node, cuts_power);
    episode->ram_lost |= 1U << node;
    episode_note_failure(episode, volumes, 0);
    EACH_BIT (volume, volumes) {
        if (replica_nodes_of(world, volume) & bit(node))
            update_allowed_loss(episode, volume);
    }
    episode_note_exit(episode, node, cuts_power);
}

static bool may_block(const struct episode *episode, size_t volume)
{
    enum logging_mode logging = episode->world->conf.volumes[volume].mode.logging;
    bool is_damaged_twice = episode->is_damaged && episode->failure_counts[volume] > 1;

    if (episode->disk_victim == NOBODY ||
        !(replica_nodes_of(episode->world, volume) & bit((size_t)episode->disk_victim)))
        return false;
    if (logging == LOGGING_CLIENT)
        return true;
    if (logging == LOGGING_SERVER)
        return is_damaged_twice && world_is_server(episode->world, (size_t)episode->disk_victim);
    /* The damaged node may have been promoted, and so held the only replica, before it went
     * down. */
    return is_damaged_twice && episode->ram_lost;
}

uint32_t episode_may_block(const struct episode *episode)
{
    uint32_t volumes = 0;

    EACH_BIT (volume, world_all_volumes(episode->world))
        volumes |= may_block(episode, volume) ? 1U << volume : 0;
    return volumes;
}
