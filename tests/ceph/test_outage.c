/*
 * Ceph outages. These tests stop or fill the cluster's only OSD, so they run after the others, and
 * one at a time.
 */
#include "tests/ceph/image.h"

#include <errno.h>

#define OSD "$(cat \"$(dirname \"$CEPH_CONF\")/osd.pid\")"

/* Sets all three ratios, because an OSD uses the highest of them. */
static void set_full(bool is_full)
{
    rig_run("for level in nearfull backfillfull full; do ceph osd set-$level-ratio %s; done",
            is_full ? "0.0001" : "0.95");
    AWAIT(rig_shell("ceph osd pool ls detail | grep -w full") == !is_full);
}

static void end(void)
{
    rig_run("kill -CONT " OSD);
    set_full(false);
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

Test(outage, a_full_pool_serves_reads_and_trims_and_keeps_writes_dirty)
{
    struct nbd_handle *client, *server;
    uint8_t block[4096] = {1};
    pid_t drain;

    image_configure(STAY_DIRTY "io_timeout = \"10s\";", SIZED "standby = \"t\";");
    rig_start_all();
    client = rig_connect("a");
    server = rig_connect("s");
    rig_write(server, 0, 12 * MIB, 1);
    rig_expect(client, 0, MIB, 1);
    set_full(true);

    /* The first write opens a stream, which makes the server's state grow. */
    rig_write(client, 16 * MIB, MIB, 2);
    cr_assert_eq(nbd_flush(client, 0), 0);
    EXPECT_ERROR(nbd_pwrite(server, block, sizeof block, 24 * MIB, 0), ENOSPC);
    cr_assert_eq(nbd_trim(server, 4 * MIB, 8 * MIB, 0), 0, "%s", nbd_get_error());
    drain = rig_background("exec deferctl -c defer.conf drain vol");
    AWAIT(rig_file_has("a.out", "No space left on device"));
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: .* is full'") == 0);
    rig_stop_background(drain);
    rig_expect(client, 0, 4 * MIB, 1);
    rig_expect(rig_connect("b"), 8 * MIB, 4 * MIB, 0);

    rig_kill("s");
    AWAIT(image_is_served_by("t"));
    rig_expect(client, 4 * MIB, 4 * MIB, 1);
    rig_expect(client, 16 * MIB, MIB, 2);
    cr_assert_eq(rig_number("a", "dirty_bytes"), MIB);

    set_full(false);
    AWAIT(rig_shell("deferctl -c defer.conf drain vol") == 0);
    image_export();
    cr_assert(rig_image_has(0, 8 * MIB, 1) && rig_image_has(8 * MIB, 4 * MIB, 0));
    cr_assert(rig_image_has(16 * MIB, MIB, 2));
}
