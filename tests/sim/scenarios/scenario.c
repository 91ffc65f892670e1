#include "tests/sim/scenarios/scenario.h"

static struct sim_memory memory;
struct world *world;

static void end(void)
{
    if (world)
        world_free(world);
    free(world);
    world = NULL;
}

void clean_up(void)
{
    end();
    sim_memory_free(&memory);
}

void begin(uint64_t seed, const struct world_options *options)
{
    end();
    world = calloc(1, sizeof *world);
    cr_assert_not_null(world);
    sim_init(&world->sim, seed, &memory);
    world_init(world, options);
}

void boot(void)
{
    world_start_all(world);
    world_settle(world);
}

void expect_no_failure(void)
{
    cr_assert_not(world->has_failed, "%s", world->failure.text);
}

void settle_and_audit(void)
{
    world_settle(world);
    world_audit(world);
    expect_no_failure();
}

void add_writer(size_t node, uint64_t start, uint64_t length, uint64_t flush_percent)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .depth = 4,
                                           .start = start,
                                           .length = length,
                                           .longest_bytes = 20000,
                                           .read_percent = 10,
                                           .flush_percent = flush_percent,
                                           .zero_percent = 5});
}

void work_until(uint64_t acknowledged_count)
{
    users_set_pace(world, 2);
    while (world->acknowledged_count < acknowledged_count && !world->has_failed &&
           !world_has_lost_power(world))
        world_run(world, 5);
}

void cut_all_power(void)
{
    for (size_t i = 0; i < conf_node_count(&world->conf); i++)
        world_kill(world, i, true);
    world->sim.cut_power_at = 0;
    oracle_allow_rollback(&world->oracles[0], 0);
    users_set_pace(world, 0);
}

void ask_node(size_t node, struct query *query, enum message_type type, const char *argument)
{
    query_start(query, &world->admin, world_conf_node(world, node), type, argument);
    cr_assert(admin_client_wait(&world->admin, query, 1, 1000) && query->result == 0);
}

struct sim_kernel *attach_device(size_t node)
{
    struct sim_kernel *kernel = &world->kernels[node];
    struct query query;
    char *rest;

    ask_node(node, &query, MESSAGE_ATTACH, "v0");
    kernel->device.size = strtoull(query.text, &rest, 10);
    cr_assert(device_read_label(&kernel->device, rest + strlen(" rw ")));
    kernel->device.serial = 1;
    kernel->has_device = true;
    query_free(&query);
    ask_node(node, &query, MESSAGE_ADOPT, "0 1");
    query_free(&query);
    world_run(world, 100);
    cr_assert_eq(kernel->connect_count, 1);
    return kernel;
}
