/* This stops the cluster's one OSD, so it runs after the others. */
#include "tests/ceph/image.h"

#include <errno.h>

#define OSD "$(cat \"$(dirname \"$CEPH_CONF\")/osd.pid\")"

static void end(void)
{
    rig_run("kill -CONT " OSD);
    image_end();
}

TestSuite(outage, .init = image_begin, .fini = end, .timeout = 240);

Test(outage, ceph_being_away_stalls_its_volume_for_io_timeout_and_no_other)
{
    struct nbd_handle *client, *server, *file_client, *file_server;
    uint8_t block[4096];
    int64_t cookie;

    image_configure(STAY_DIRTY "io_timeout = \"3s\";", SIZED);
    rig_start_all();
    client = rig_connect("a");
    server = rig_connect("s");
    file_client = rig_connect_to("a", "file");
    file_server = rig_connect_to("s", "file");
    rig_write(client, 0, MIB, 1);

    rig_run("kill -STOP " OSD);
    cookie = rig_start_write(server, 8 * MIB, 4096, 2);
    AWAIT(rig_volume_is("recovering"));
    cr_assert_eq(rig_shell("deferctl -c defer.conf status"), 1);
    rig_expect_output("Ceph has not answered s");
    rig_write(file_client, 0, 4 * MIB, 3);
    rig_expect(file_server, 0, 4 * MIB, 3);
    rig_run("deferctl -c defer.conf drain file");
    EXPECT_ERROR(nbd_pread(client, block, sizeof block, 16 * MIB, 0), EIO);
    cr_assert_eq(rig_await_command(server, cookie), EIO);

    rig_run("kill -CONT " OSD);
    AWAIT(rig_volume_is("ok"));
    rig_expect(client, 0, MIB, 1);
    rig_run("deferctl -c defer.conf drain");
    image_export();
    cr_assert(rig_image_has(0, MIB, 1));

    rig_run("kill -STOP " OSD);
    cr_assert_eq(rig_terminate("s"), 0);
}
