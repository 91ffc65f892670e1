/* The figures of each volume, as deferctl sums them over the nodes. */
#include "cluster/stats_json.h"
#include "ctl/common/cluster_status.h"
#include "ctl/common/volume_totals.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(volume_stats);

enum {
    S = 2 /* the server */
};

static void boot_two_volumes(void)
{
    struct world_options options = usual;

    options.volume_count = 2;
    options.cooperation = COOPERATION_HINTS;
    begin(1, &options);
    world->conf.reads_ahead = false;
    world_conf_node(world, S)->cache_bytes = 0; /* or it would serve what peers have */
    boot();
}

static json_t *collect(void)
{
    return cluster_status_collect(&world->admin, NULL);
}

Test(volume_stats, each_volume_has_its_own_requests_hits_dirty_bytes_and_connections)
{
    const json_t *first, *second;
    json_t *cluster;
    char *connections;

    boot_two_volumes();
    user_read_blocks(world, A, 0, 0, 10);
    user_read_blocks(world, A, 0, 0, 7);
    user_read_blocks(world, B, 0, 0, 4);
    user_read_blocks(world, S, 0, 0, 2);
    user_write_blocks(world, B, 1, 0, 32);
    cluster = collect();
    first = status_json_find(cluster, "volumes", "v0");
    second = status_json_find(cluster, "volumes", "v1");

    cr_assert_eq(io_stats_from_json(first, IO_STATS_READ).count, 23);
    cr_assert_eq(io_stats_from_json(first, IO_STATS_READ).bytes, 4 * KIB * 23);
    cr_assert_eq(io_stats_from_json(first, IO_STATS_WRITE).count, 0);
    cr_assert_eq(status_json_number(first, "read_server_blocks"), 10);
    cr_assert_eq(status_json_number(first, "read_local_blocks"), 7);
    cr_assert_eq(status_json_number(first, "read_peer_blocks"), 4);
    cr_assert_eq(status_json_number(first, "dirty_bytes"), 0);
    cr_assert_eq(json_array_size(json_object_get(first, "connections")), 3);

    cr_assert_eq(io_stats_from_json(second, IO_STATS_WRITE).count, 2);
    cr_assert_eq(io_stats_from_json(second, IO_STATS_READ).count, 0);
    cr_assert_eq(status_json_number(second, "read_local_blocks"), 0);
    cr_assert_eq(status_json_number(second, "dirty_bytes"), 128 * KIB);
    connections = json_dumps(json_object_get(second, "connections"), JSON_COMPACT);
    cr_assert_str_eq(connections, "[{\"node\":\"b\",\"kind\":\"nbd\"}]");
    free(connections);
    json_decref(cluster);
}

static uint64_t reads_between(const json_t *before, const json_t *now)
{
    struct volume_stats *totals = volume_totals(before, now);
    uint64_t count = totals[0].requests[IO_STATS_READ].count;

    free(totals);
    return count;
}

Test(volume_stats, a_node_that_restarts_or_misses_a_sample_causes_no_false_rate)
{
    static const bool without_b[] = {false, false, true};
    json_t *first, *second, *third;

    boot_two_volumes();
    user_read_blocks(world, A, 0, 0, 50);
    user_read_blocks(world, B, 0, 0, 90);
    first = collect();
    world_kill(world, A, false);
    boot();
    user_read_blocks(world, A, 0, 0, 3);
    second = collect();
    cr_assert_eq(reads_between(first, second), 3);
    third = cluster_status_collect(&world->admin, without_b);
    cr_assert_eq(reads_between(second, third), 0);
    cr_assert_eq(reads_between(third, second), 0);
    json_decref(first);
    json_decref(second);
    json_decref(third);
}
