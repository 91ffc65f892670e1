/* What the operator and the users do to a volume that has one writer. */
#include "tests/sim/faults/faults.h"
#include "tests/sim/users/user.h"

void fault_of_writers(struct episode *episode)
{
    struct world *world = episode->world;
    struct sim *sim = episode->sim;
    size_t node =
        sim_chance(sim, 10) ? world_server_of(world, 0) : sim_below(sim, world->conf.client_count);
    uint64_t kind = sim_below(sim, 10), wait_ms = sim_chance(sim, 15) ? sim_below(sim, 5) : 1500;

    if (kind < 4)
        world_command_writer(world, WRITER_MOVE, node, wait_ms);
    else if (kind < 5)
        world_command_writer(world, WRITER_CANCEL, node, wait_ms);
    else if (kind < 7)
        world_command_writer(world, WRITER_UNFENCE, node, wait_ms);
    else
        users_reset_connections(world, node, 0);
}
