/* An RBD image as the backing store, and what Defer assumes of librbd. */
#include "tests/ceph/image.h"

CEPH_SUITE(images);

#define CREATE "rbd create -s 32M $IMAGE"
#define BENCH "rbd bench --io-type write --io-threads 1 --io-size 4K "
#define MAP "nbdinfo --map 'nbd+unix:///vol?socket=s.sock' | awk '{print $1, $2, $4}'"

static void start(const char *keys)
{
    image_configure(STAY_DIRTY, keys);
    rig_start_all();
}

Test(images, a_trim_reads_as_zeros_to_the_byte_and_allocates_nothing)
{
    image_configure(STAY_DIRTY, SIZED);
    rig_start_all();
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_write(rig_connect("s"), 0, 12 * MIB, 1);
        cr_assert_eq(nbd_trim(handle, 100, 1000, 0), 0);
        cr_assert_eq(nbd_trim(handle, 22 * MIB, 4 * MIB - 1000, 0), 0);
        rig_run("deferctl -c defer.conf drain");
        image_export();
        cr_assert(rig_image_has(0, 1000, 1) && rig_image_has(1000, 100, 0));
        cr_assert(rig_image_has(1100, 4 * MIB - 2100, 1) &&
                  rig_image_has(4 * MIB - 1000, 28 * MIB, 0));
        rig_run(
            "rados -p rbd ls | grep -c $(rbd info $IMAGE | sed -n 's/.*block_name_prefix: //p')");
        cr_assert_str_eq(rig_output(), "1\n");
    }
}

Test(images, what_is_written_zeroed_and_trimmed_reaches_the_image_to_the_byte)
{
    struct nbd_handle *client, *server;

    start(SIZED);
    client = rig_connect("a");
    server = rig_connect("s");
    rig_write(client, 0, 12 * MIB, 1);
    rig_write(server, 4 * MIB - 100, 777, 2); /* across two objects */
    rig_run("deferctl -c defer.conf drain");
    /* Far below the 64 KiB of rbd_discard_granularity_bytes, and in the middle of an object. */
    cr_assert_eq(nbd_zero(server, 100, 5000, 0), 0);
    cr_assert_eq(nbd_zero(server, 100, 9000, LIBNBD_CMD_FLAG_NO_HOLE), 0);
    cr_assert_eq(nbd_trim(client, 8192, MIB + 4096, 0), 0);
    cr_assert_eq(nbd_trim(server, 4 * MIB, 8 * MIB, 0), 0);
    cr_assert_eq(nbd_zero(server, MIB, 16 * MIB, LIBNBD_CMD_FLAG_NO_HOLE), 0);
    cr_assert_eq(nbd_flush(server, 0), 0);
    rig_run("deferctl -c defer.conf drain");

    rig_run(MAP);
    cr_expect_str_eq(rig_output(), "0 8388608 data\n8388608 8388608 hole,zero\n"
                                   "16777216 1048576 data\n17825792 15728640 hole,zero\n");
    image_export();
    cr_assert(rig_image_has(0, 5000, 1) && rig_image_has(5000, 100, 0) &&
              rig_image_has(5100, 3900, 1) && rig_image_has(9000, 100, 0) &&
              rig_image_has(9100, MIB - 5004, 1) && rig_image_has(MIB + 4096, 8192, 0) &&
              rig_image_has(MIB + 12288, 4096, 1) && rig_image_has(4 * MIB - 100, 777, 2) &&
              rig_image_has(8 * MIB, 24 * MIB, 0));
}

Test(images, nbdsrv_alone_serves_an_image_with_librbds_cache_off)
{
    struct nbd_handle *handle = nbd_create();
    pid_t server;

    rig_run(CREATE "; (cat $CEPH_CONF; printf '[client]\\nrbd_cache_policy = writeback\\n"
                   "rbd_cache_writethrough_until_flush = false\\n') >ceph.conf");
    server = rig_background("CEPH_CONF=ceph.conf exec nbdsrv --nbd unix:x.sock rbd:rbd/$IMAGE");
    AWAIT(rig_shell("nbdinfo nbd+unix:///?socket=x.sock") == 0);
    cr_assert_eq(nbd_connect_unix(handle, scratch_path(rig_scratch(), "x.sock").text), 0);
    rig_write(handle, 4096, 8192, 1);
    rig_stop_background(server);
    nbd_close(handle);
    image_export();
    cr_assert(rig_image_has(4096, 8192, 1));
}

Test(images, ceph_can_snapshot_and_grow_a_served_image_but_no_other_client_can_write_it)
{
    struct nbd_handle *handle;

    start(SIZED);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    cr_assert_neq(rig_shell(BENCH "--io-total 4K $IMAGE"), 0);
    rig_run("deferctl -c defer.conf drain && rbd snap create --no-progress $IMAGE@one");
    rig_write(handle, 0, MIB, 2);
    rig_run("rbd resize --no-progress -s 40M $IMAGE");
    AWAIT(nbd_get_size(handle = rig_connect("b")) == 40 * MIB);
    rig_write(handle, 39 * MIB, MIB, 3);
    rig_run("deferctl -c defer.conf drain");
    image_export();
    cr_assert(rig_image_has(0, MIB, 2) && rig_image_has(39 * MIB, MIB, 3));
    rig_run("rm vol.img; rbd export --no-progress $IMAGE@one vol.img");
    cr_assert(rig_image_has(0, MIB, 1));
    cr_assert_not(rig_file_has("s.out", "no longer"));
}

Test(images, an_image_in_a_namespace_has_its_record_there)
{
    image_configure(STAY_DIRTY, SIZED);
    rig_run("rbd namespace create rbd/$IMAGE && sed -i s,rbd:rbd/,\\&$IMAGE/, defer.conf");
    rig_reload();
    rig_start_all();
    rig_write(rig_connect("a"), 0, MIB, 1);
    rig_run("deferctl -c defer.conf drain && rbd export --no-progress rbd/$IMAGE/$IMAGE vol.img && "
            "rados -p rbd -N $IMAGE ls | grep -q '^defer[.]'");
    cr_assert(rig_image_has(0, MIB, 1));
}

Test(images, a_clone_shows_its_parents_data_as_data)
{
    rig_run("yes | head -c 1M >seed && truncate -s 32M seed && rbd import seed $IMAGE.p && "
            "rbd snap create $IMAGE.p@base && rbd snap protect $IMAGE.p@base && "
            "rbd clone $IMAGE.p@base $IMAGE");
    start("");
    rig_run("nbdcopy 'nbd+unix:///vol?socket=a.sock' copy && cmp seed copy");
    cr_assert_eq(nbd_zero(rig_connect("s"), 4 * MIB, 0, 0), 0);
    image_export();
    cr_assert(rig_image_has(0, IMAGE_BYTES, 0));
}

Test(images, both_servers_of_a_read_only_volume_serve_it_and_take_no_lock)
{
    rig_run("yes | head -c 8M >seed && rbd import seed $IMAGE");
    start("read_only = true; standby = \"t\";");
    rig_run(
        "nbdcopy 'nbd+unix:///vol?socket=a.sock' - | cmp seed && [ -z \"$(rbd lock ls $IMAGE)\" ]");
    for (const char *server = "st"; *server; server++) {
        rig_kill((char[]){*server, '\0'});
        rig_run("nbdcopy 'nbd+unix:///vol?socket=%c.sock' - | cmp seed",
                *server == 's' ? 'b' : 'c');
        rig_start_all();
    }
}

static void expect_refusal(const char *change, const char *reason)
{
    rig_run("sed -e 's/name = \"file\";/& server = \"t\";/' -e '%s' defer.conf >bad.conf", change);
    cr_expect_eq(rig_shell("nbdsrv -c bad.conf -n s"), 1, "%s", rig_output());
    rig_expect_output(reason);
}

Test(images, an_image_that_cannot_be_served_safely_is_refused_with_the_reason)
{
    pid_t other;

    image_configure(SHORT_LEASE, "");
    expect_refusal("", "create it, or set the volume's `size`");
    expect_refusal("s,rbd:rbd/,rbd:none/,", "cannot open Ceph's pool \"none\"");
    expect_refusal("s/\"defer\"/\"nobody\"/", "cannot connect to Ceph as client.nobody");
    expect_refusal("s/ceph_user/ceph_conf = \"none\"; &/", "cannot use Ceph's config none");
    rig_run(CREATE " --image-feature layering");
    expect_refusal("", "exclusive-lock`");
    rig_run("rbd feature enable $IMAGE exclusive-lock && "
            "rbd config image set $IMAGE rbd_cache true");
    expect_refusal("", "the image sets `rbd_cache` to \"true\"");
    rig_run("rbd config image remove $IMAGE rbd_cache");

    other = rig_background("exec fio --name=x --ioengine=rbd --pool=rbd --rbdname=$IMAGE --thread "
                           "--rw=write --rate_iops=20 --time_based --runtime=100");
    AWAIT(rig_shell("rbd lock ls $IMAGE | grep -q exclusive") == 0);
    expect_refusal("", "in use by another Ceph client");
    rig_stop_background(other);
}

Test(images, an_unusable_image_blocks_only_its_volume_and_only_until_it_is_fixed)
{
    image_configure(SHORT_LEASE, "");
    scratch_start(rig_scratch(), "s");
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: cannot open the image'") == 0);
    rig_write(rig_connect_to("s", "file"), 0, 4096, 1);
    rig_run(CREATE);
    AWAIT(image_is_served_by("s"));
}

Test(images, an_image_that_the_server_knows_is_never_created_again)
{
    start(SIZED);
    rig_write(rig_connect("a"), 0, 4096, 1);
    rig_run("deferctl -c defer.conf drain");
    cr_assert_eq(rig_terminate("s"), 0);
    rig_run("rbd rename $IMAGE $IMAGE.away");
    scratch_start(rig_scratch(), "s");
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: cannot open the image'") == 0);
    rig_run("! rbd info $IMAGE && rbd rename $IMAGE.away $IMAGE");
    rig_expect(rig_connect("b"), 0, 4096, 1);
}

Test(images, another_image_of_the_same_name_is_served_only_if_the_operator_accepts_it)
{
    start(SIZED);
    rig_write(rig_connect("a"), 0, 4096, 1);
    cr_assert_eq(rig_terminate("s"), 0);
    rig_run("rbd rename $IMAGE $IMAGE.away && " CREATE);
    scratch_start(rig_scratch(), "s");
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: the record of rbd:'") == 0);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain vol"), 1);
    rig_run("deferctl -c defer.conf accept store vol --yes");
    rig_expect(rig_connect("s"), 0, 4096, 0);
}

Test(images, a_second_cluster_cannot_take_an_image_that_is_served)
{
    start(SIZED);
    rig_write(rig_connect("a"), 0, 4096, 1);
    cr_assert_eq(rig_shell("nbdsrv --nbd unix:x.sock rbd:rbd/$IMAGE"), 1);
    rig_expect_output("in use by another nbdsrv, server s");
    rig_kill("s");
    cr_assert_eq(rig_shell("nbdsrv --nbd unix:x.sock rbd:rbd/$IMAGE"), 1);
    rig_expect_output("may have dirty data");
    rig_start_all();
    rig_expect(rig_connect("b"), 0, 4096, 1);
}
