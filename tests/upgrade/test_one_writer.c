/* A release knows nothing of `writers`, and must not get around it. */
#include "tests/upgrade/cluster.h"

#define ADD_KEY "sed -i 's/name = \"vol\";/& writers = \"one\";/' defer.conf"

UPGRADE_SUITE(one_writer);

Test(one_writer, a_released_client_stops_writing_when_the_server_begins_to_enforce_it)
{
    struct nbd_handle *old;

    cluster_configure(&(struct cluster_plan){0});
    rig_run("sed -i 's/^cluster = {/& io_timeout = \"3s\";/' defer.conf");
    cluster_start("sb", CURRENT);
    cluster_start("a", RELEASE);
    rig_start_all();
    old = rig_connect("a");
    rig_write(old, 0, BLOCK_BYTES, 1);
    rig_run(ADD_KEY "; deferctl -c defer.conf reload -n s");
    AWAIT(rig_file_has("a.out", "lost server"));
    rig_write(rig_connect("b"), 8 * MIB, BLOCK_BYTES, 2);
    cr_assert_eq(nbd_pwrite(old, "stale", 5, 0, 0), -1);
    rig_expect(rig_connect("b"), 0, BLOCK_BYTES, 1);
}

Test(one_writer, the_status_does_not_claim_it_under_a_released_server)
{
    cluster_configure(&(struct cluster_plan){0});
    cluster_start_all(RELEASE);
    rig_run(ADD_KEY);
    rig_reload();
    cr_assert(rig_volume_has("vol", "writers", "any"));
}
