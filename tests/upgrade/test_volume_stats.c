/* The figures of each volume in a mixed cluster, whose released nodes have none. */
#include "tests/upgrade/cluster.h"

UPGRADE_SUITE(volume_stats);

Test(volume_stats, the_sums_cover_the_current_nodes_and_the_status_says_which_are_left_out)
{
    json_t *cluster;

    cluster_configure(&(struct cluster_plan){0});
    cluster_start("a", CURRENT);
    cluster_start("sb", RELEASE);
    rig_start_all();
    rig_expect(rig_connect("b"), MIB, BLOCK_BYTES, 0);
    rig_write(rig_connect("a"), 0, 64 * KIB, 1);
    AWAIT(cluster_is_healthy());

    cr_assert_eq(cluster_ctl(CURRENT, "top --count 1 | tr -s ' '"), 0);
    rig_expect_output("\nvol 0 0 B 0 B - - 64 KiB - - - - - a\n");
    rig_expect_output("b runs an older release");
    rig_expect_output("the figures and limits of each volume");
    cr_assert_eq(cluster_ctl(RELEASE, "top --count 1"), 0);
    cr_assert_eq(cluster_ctl(RELEASE, "status --json >status.json"), 0);
    cluster = json_load_file(scratch_path(rig_scratch(), "status.json").text, 0, NULL);
    cr_assert_eq(status_json_number(status_json_find(cluster, "nodes", "a"), "dirty_bytes"),
                 64 * KIB);
    json_decref(cluster);
}
