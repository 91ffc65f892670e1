#include "tests/sim/episode.h"

#include "conf/authority.h"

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

void episode_note_disturbed(struct episode *episode, unsigned nodes)
{
    episode->disturbed |= nodes;
    if (episode->world->conf.mode.protection == PROTECTION_PARITY)
        weigh_faults(episode);
}

void episode_crash(struct episode *episode, size_t node, bool cuts_power)
{
    struct world *world = episode->world;

    world_kill(world, node, cuts_power);
    note_ram_lost(episode, node);
    /* The server's own NBD clients have the usual promise: what they flush is durable. */
    for (size_t i = 0; world_is_server(world, node) && cuts_power && i < world->server_life_count;
         i++)
        allow_going_back(world, world->server_lives[i]);
}

bool episode_may_block(const struct episode *episode)
{
    enum logging_mode logging = episode->world->conf.mode.logging;

    if (episode->disk_victim == NOBODY || logging == LOGGING_CLIENT)
        return episode->disk_victim != NOBODY;
    if (logging == LOGGING_SERVER)
        return episode->is_damaged && episode->fault_count > 1;
    /* The damaged node may have become a heir, and so the only holder, before it went down. */
    return episode->is_damaged && episode->ram_lost && episode->fault_count > 1;
}
