/* Faults of the network. */
#include "tests/sim/faults/faults.h"
#include "tests/sim/machine/net.h"
#include "tests/sim/users/user.h"

enum ways {
    OUTWARD = 1,
    INWARD = 2,
    BOTH_WAYS = 3,
};

/* `others` is a bit mask of nodes. */
static void cut_off(struct episode *episode, size_t victim, unsigned others, enum ways ways)
{
    static const char *const signs[] = {[OUTWARD] = "-/>", [INWARD] = "</-", [BOTH_WAYS] = "</>"};
    struct sim_host *hosts = episode->sim->hosts;

    EACH_BIT (other, others & first_bits(episode_node_count(episode)) & ~bit(victim)) {
        hosts[victim].cannot_reach[other] |= (ways & OUTWARD) != 0;
        hosts[other].cannot_reach[victim] |= (ways & INWARD) != 0;
        sim_say(episode->sim, "partition %s %s %s", hosts[victim].name, signs[ways],
                hosts[other].name);
    }
}

static enum ways any_ways(struct sim *sim)
{
    return (enum ways)(1 + sim_below(sim, 3));
}

static size_t any_client(struct episode *episode)
{
    size_t node = faults_any_node(episode);

    return world_is_server(episode->world, node)
               ? sim_below(episode->sim, episode->world->conf.client_count)
               : node;
}

void fault_partition(struct episode *episode)
{
    struct sim *sim = episode->sim;
    size_t victim = faults_any_node(episode);
    unsigned one = sim_chance(sim, 50) ? 1U << sim_below(sim, episode_node_count(episode)) : 0;

    episode_note_failure(episode, episode_volumes_at(episode, 1U << victim), 1U << victim | one);
    cut_off(episode, victim, one ? one : ~0U, any_ways(sim));
}

/* Delays the messages to a node, and then may cut it off. This tests when its lease expires. */
void fault_congestion(struct episode *episode)
{
    struct sim *sim = episode->sim;
    size_t victim = sim_chance(sim, 80) ? any_client(episode) : faults_any_server(episode);
    uint64_t delay_ms = 50 + sim_below(sim, 700);

    episode_note_node_failure(episode, victim);
    sim->hosts[victim].delay_us = 1000 * delay_ms;
    sim_say(sim, "messages to %s take %u ms more", sim->hosts[victim].name, (unsigned)delay_ms);
    users_set_pace(episode->world, 400);
    world_run(episode->world, delay_ms + sim_below(sim, 1000));
    if (sim_chance(sim, 70))
        cut_off(episode, victim, ~0U, any_ways(sim));
}

/* Loads only this node, so that it has leases, dirty data and writes in flight at the fault. */
static void work_alone(struct episode *episode, size_t node)
{
    uint64_t duration_ms = 20 + sim_below(episode->sim, 200);

    users_set_pace(episode->world, 0);
    users_set_pace_at(episode->world, node, sim_chance(episode->sim, 50) ? 2 : 30);
    world_run(episode->world, duration_ms);
    users_set_pace_at(episode->world, node, 2);
}

/* Other nodes use the victim's ranges as soon as its lease expires, and are busy when it
 * returns. */
static void return_after_a_lease(struct episode *episode, size_t victim, uint64_t most_ms)
{
    struct world *world = episode->world;

    world_run(world, sim_below(episode->sim, 10));
    if (sim_chance(episode->sim, 30))
        fault_reset_users(episode);
    users_set_pace(world, 100);
    if (sim_chance(episode->sim, 40))
        world_await_message(world, MESSAGE_SEAL_REPORT, 2 * world->conf.lease_ms);
    else
        world_run(world, world->conf.lease_ms * 4 / 5 + sim_below(episode->sim, most_ms));
    fault_heal_network(episode);
    users_set_pace(world, 10);
    /* New writes by the victim would hide what has happened to its old ones. */
    users_set_pace_at(world, victim, 0);
    users_read_back(world, victim);
    world_run(world, 400);
    users_set_pace(world, 200);
    users_set_pace_at(world, victim, 0);
    world_run(world, 500);
}

/* A client returns during the takeover of its streams. A slow state disk prolongs the takeover. */
void fault_late_return(struct episode *episode)
{
    struct sim *sim = episode->sim;
    size_t victim = any_client(episode), server = faults_any_server(episode);

    work_alone(episode, victim);
    episode_note_node_failure(episode, victim);
    cut_off(episode, victim, ~0U, BOTH_WAYS);
    if (sim_chance(sim, 80))
        faults_slow_state(episode, server, (uint64_t)10000 << sim_below(sim, 4));
    return_after_a_lease(episode, victim, 900);
}

/* A client loses its keeper, and then the server too, just as it destages. */
void fault_spreading_partition(struct episode *episode)
{
    struct world *world = episode->world;
    size_t victim = any_client(episode);
    uint64_t end_us;

    work_alone(episode, victim);
    episode_note_node_failure(episode, victim);
    cut_off(episode, victim, (unsigned)first_bits(world->conf.client_count), BOTH_WAYS);
    world_run(world, 10);
    users_set_pace(world, 100);
    world_run(world, world->conf.lease_ms * 3 / 4);
    end_us = episode->sim->now_us + 1000 * world->conf.lease_ms;
    while (episode->sim->now_us < end_us && world_await_message(world, MESSAGE_OP, 600) &&
           (world->awaited.from->index != victim || world->awaited.header.epoch == 0))
        continue;
    world_run(world, sim_below(episode->sim, 3));
    episode_note_node_failure(episode, victim);
    cut_off(episode, victim, ~0U, BOTH_WAYS);
    return_after_a_lease(episode, victim, 2000);
}

void fault_reset_link(struct episode *episode)
{
    sim_say(episode->sim, "reset a link");
    episode_note_failure(episode, world_all_volumes(episode->world), ~0U);
    net_reset_one(episode->sim);
}

void fault_reset_users(struct episode *episode)
{
    for (size_t i = 0; i < episode->world->user_count; i++) {
        if (sim_chance(episode->sim, 50))
            user_reset_connection(episode->world, i);
    }
}

void fault_heal_network(struct episode *episode)
{
    sim_say(episode->sim, "heal the network");
    net_heal(episode->sim);
    sim_ceph_heal(&episode->world->ceph);
}
