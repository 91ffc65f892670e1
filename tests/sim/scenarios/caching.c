#include "tests/sim/scenarios/caching.h"

#include "ctl/common/cluster_status.h"

struct world_options caching_options(void)
{
    struct world_options options = usual;

    options.volume_bytes = 16 * MIB;
    options.cache_bytes = 256 * KIB;
    options.disk_cache_bytes = 6 * MIB;
    return options;
}

void caching_begin(uint64_t seed, const struct world_options *options)
{
    begin(seed, options);
    world->sim.is_steady = true;
    world->sim.latency_us = 20;
    for (size_t i = 0; i < world->conf.server_count; i++)
        world->conf.servers[i].cache_bytes = 64 * KIB;
}

void caching_warm_up(void)
{
    boot();
    world_backing(world, 0)->latency_us = 200;
    for (size_t i = A; i <= B; i++)
        world_disk_cache(world, i)->latency_us = 50;
    user_write_blocks(world, S, 0, 0, SET_BLOCKS);
    world_drain(world);
    cr_assert_geq(store_blocks_for(A, 0, SET_BLOCKS), SET_BLOCKS);
    world_run(world, 6000);
}

uint64_t store_blocks_for(size_t node, uint64_t first, uint64_t count)
{
    uint64_t before = world_backing(world, 0)->read_bytes;

    user_read_blocks(world, node, 0, first, count);
    expect_no_failure();
    return (world_backing(world, 0)->read_bytes - before) / BLOCK_BYTES;
}

void stop_cleanly(size_t node)
{
    users_leave(world, node);
    world_terminate(world, node);
    for (int tries = 0; tries < 500 && world_is_up(world, node); tries++)
        world_run(world, 20);
    cr_assert_not(world_is_up(world, node));
    cr_assert_eq(world->nodes[node].host->exit_code, 0);
}

bool status_warns_of(const char *text)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL), *warning;
    bool is_found = false;
    size_t i;

    json_array_foreach (json_object_get(cluster, "warnings"), i, warning)
        is_found |= strstr(json_string_value(warning), text) != NULL;
    json_decref(cluster);
    return is_found;
}
