/* A server uses a backing store only if it can verify that the store belongs to the volume. */
#include "tests/system/faulty_storage.h"

#include <errno.h>
#include <unistd.h>

#define NFS_VOLUME "{ name = \"vol\"; backing = \"nfs/vol.img\"; size = \"1M\"; }"
#define TWO_VOLUMES FILE_VOLUME("1M") ", { name = \"w\"; backing = \"w.img\"; size = \"1M\"; }"
#define ACCEPT "deferctl -c defer.conf accept store vol --yes"

FAULTY_SUITE(identity);

static void write_flushed(unsigned tag)
{
    struct nbd_handle *handle = rig_connect("a");

    rig_write(handle, 0, 65536, tag);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_disconnect(handle);
}

static void stop_drained(const char *volumes)
{
    faulty_cluster(2, STAY_DIRTY, volumes);
    write_flushed(1);
    rig_run("deferctl -c defer.conf drain");
    cr_assert_eq(rig_terminate("a"), 0);
    cr_assert_eq(rig_terminate("s"), 0);
    scratch_start(rig_scratch(), "a");
}

static void stop_dirty(const char *volumes)
{
    faulty_cluster(2, STAY_DIRTY, volumes);
    write_flushed(1);
    rig_kill("s");
}

static void start_blocked(const char *text)
{
    scratch_start(rig_scratch(), "s");
    AWAIT(faulty_status_says(1, text) && rig_volume_is("blocked"));
}

static void expect_served(unsigned tag)
{
    AWAIT(faulty_status_says(0, ""));
    rig_expect(rig_connect("b"), 0, 65536, tag);
    rig_expect(rig_connect("s"), 0, 65536, tag);
}

Test(identity, a_store_whose_mount_is_late_is_not_created_and_is_served_once_it_is_there)
{
    uint8_t bytes[65536], expected[65536];
    struct nbd_handle *handle;
    int64_t read;

    stop_drained(NFS_VOLUME ", { name = \"w\"; backing = \"w.img\"; size = \"1M\"; }");
    rig_run("mv nfs mounted; mkdir nfs");
    start_blocked("its backing store is missing: cannot open nfs/vol.img: No such file");
    handle = rig_connect("b");
    read = nbd_aio_pread(handle, bytes, sizeof bytes, 0, NBD_NULL_COMPLETION, 0);
    rig_write(rig_connect_to("a", "w"), 0, BLOCK_BYTES, 1);
    faulty_expect_alert("DeferStoreUnhealthy");
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain vol"), 1);
    cr_assert_eq(rig_shell(ACCEPT), 1);
    rig_expect_output("nothing was changed, as its backing store is missing");
    rig_run("rmdir nfs && mv mounted nfs");
    cr_assert_eq(rig_await_command(handle, read), 0);
    rig_fill(expected, 0, sizeof expected, 1);
    cr_assert_arr_eq(bytes, expected, sizeof bytes);
    expect_served(1);
}

Test(identity, a_known_volume_gets_no_new_store_under_another_path_either)
{
    stop_drained(FILE_VOLUME("1M"));
    cr_assert_eq(
        rig_shell("sed s/vol.img/typo.img/ defer.conf >x.conf; timeout 20 nbdsrv -c x.conf"), 1);
    rig_expect_output("nbdsrv creates no store for a volume that it knows");
    rig_run("test ! -e typo.img; mv vol.img moved.img; sed -i s/vol.img/moved.img/ defer.conf");
    rig_kill("ab");
    rig_reload();
    rig_start_all();
    expect_served(1);
}

Test(identity, a_blank_file_in_its_place_is_not_served_unless_the_operator_accepts_it)
{
    stop_drained(FILE_VOLUME("1M"));
    rig_run("rm vol.img; head -c 1M /dev/zero >vol.img");
    start_blocked("vol.img is not known to be its backing store: it is another file, and blank");
    cr_assert_eq(rig_shell("deferctl -c defer.conf accept store vol </dev/null"), 2);
    rig_expect_output("needs a terminal or --yes");
    cr_assert_eq(rig_shell("echo n | script -qec 'deferctl -c defer.conf accept store vol' "
                           "/dev/null"),
                 1);
    cr_assert(rig_volume_is("blocked"));
    rig_run("echo y | script -qec 'deferctl -c defer.conf accept store vol' /dev/null");
    expect_served(0);
    rig_kill("s");
    rig_start_all();
    expect_served(0);
    cr_assert_eq(rig_shell(ACCEPT), 1);
    rig_expect_output("its backing store is not in doubt");
}

Test(identity, a_drained_image_may_be_copied_or_restored)
{
    stop_drained(FILE_VOLUME("1M"));
    rig_run("cp vol.img plain; cp -a vol.img marked; mv plain vol.img");
    rig_start_all();
    expect_served(1);
    cr_assert(rig_file_has("s.out", "though it is a copy or was restored"));
    write_flushed(2);
    cr_assert_eq(rig_terminate("a"), 0);
    cr_assert_eq(rig_terminate("s"), 0);
    rig_run("mv marked vol.img");
    rig_start_all();
    expect_served(1);
}

Test(identity, dirty_data_is_destaged_to_no_other_file)
{
    static const char *const changes[][2] = {
        {"cp -a right vol.img", "it is another file, and the volume may have dirty data"},
        {"head -c 2M /dev/urandom >vol.img", "it is another file, and the volume may have dirty"},
        {"head -c 4K /dev/urandom >vol.img", "it has 4096 bytes, and the volume 1048576"},
    };

    stop_dirty(FILE_VOLUME("1M"));
    rig_run("mv vol.img right");
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        rig_kill("s");
        rig_run("rm -f vol.img; %s; cksum vol.img >before", changes[i][0]);
        start_blocked(changes[i][1]);
    }
    cr_assert_eq(rig_shell(ACCEPT), 1);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_run("cksum vol.img | cmp - before && mv right vol.img");
    expect_served(1);
}

Test(identity, a_store_that_was_moved_with_dirty_data_must_be_accepted_by_the_operator)
{
    stop_dirty(FILE_VOLUME("1M"));
    rig_kill("ab");
    rig_run("cp vol.img moved.img; rm vol.img; sed -i s/vol.img/moved.img/ defer.conf");
    rig_reload();
    for (int i = 0; i < 2; i++) {
        rig_kill("s");
        start_blocked("`backing` was \"vol.img\", and the volume may have dirty data for that");
    }
    rig_run(ACCEPT);
    rig_start_all();
    expect_served(1);
}

Test(identity, the_state_and_the_stores_may_move_to_another_host_together)
{
    stop_dirty(FILE_VOLUME("1M"));
    rig_run("mkdir old; mv s vol.img old; cp -a old/s old/vol.img .");
    rig_start_all();
    expect_served(1);
}

Test(identity, two_stores_that_have_changed_places_are_both_refused)
{
    stop_drained(TWO_VOLUMES);
    rig_run("mv vol.img x; mv w.img vol.img; mv x w.img");
    start_blocked(
        "vol.img is not known to be its backing store: it has the mark of another volume");
    AWAIT(rig_volume_has("w", "state", "blocked"));
    rig_run("mv vol.img x; mv w.img vol.img; mv x w.img");
    expect_served(1);
}

Test(identity, a_store_that_goes_while_it_is_served_blocks_the_volume_until_it_is_back)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_flushed(1);
    rig_run("mv vol.img away");
    AWAIT(faulty_status_says(1, "blocked: its backing store is missing"));
    rig_run("cp -a away vol.img");
    AWAIT(faulty_status_says(1, "another file has taken its place while it was served"));
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_run("mv away vol.img");
    expect_served(1);
}

Test(identity, a_drain_into_a_file_that_was_just_replaced_fails_and_a_restart_takes_no_stale_copy)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_flushed(1);
    cr_assert_eq(rig_shell("ln vol.img right; cp -a vol.img new; mv new vol.img; "
                           "deferctl -c defer.conf drain"),
                 1);
    cr_assert_eq(rig_terminate("s"), 0);
    start_blocked("another file has taken its place while it was served");
    rig_run("mv right vol.img");
    expect_served(1);
}

Test(identity, a_clone_of_a_volume_may_be_added_while_its_parent_is_in_use)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_flushed(1);
    rig_run("deferctl -c defer.conf drain; cp -a vol.img clone.img");
    write_flushed(2);
    rig_run(
        "sed -i 's/^volumes = (/& { name = \"clone\"; backing = \"clone.img\"; },/' defer.conf; "
        "deferctl -c defer.conf reload");
    rig_reload();
    expect_served(2);
    rig_expect(rig_connect_to("b", "clone"), 0, 65536, 1);
}

Test(identity, drains_that_have_given_up_on_a_store_do_not_lock_the_operator_out)
{
    stop_drained(FILE_VOLUME("1M"));
    rig_run("mv vol.img away; touch vol.img");
    start_blocked("vol.img cannot be its backing store: it has 0 bytes");
    rig_run(
        "for round in 1 2; do for i in $(seq 20); do deferctl -c defer.conf drain & done; wait; "
        "done");
    cr_assert_eq(rig_shell(ACCEPT), 1);
    rig_expect_output("it has 0 bytes");
    rig_run("mv away vol.img");
    expect_served(1);
}

Test(identity, neither_a_refused_accept_nor_a_reload_lets_a_later_nbd_store_in)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("file vol.img");
    faulty_cluster(2, STAY_DIRTY, NBDKIT_VOLUME);
    write_flushed(1);
    rig_nbdkit("memory 512K");
    AWAIT(faulty_status_says(1, "cannot be its backing store: it came back smaller"));
    cr_assert_eq(rig_shell(ACCEPT), 1);
    rig_run("kill -KILL $(cat store.pid)");
    AWAIT(faulty_status_says(1, "no connection to its backing store"));
    rig_run("deferctl -c defer.conf reload");
    rig_nbdkit("memory 2M");
    AWAIT(faulty_status_says(1, "it came back larger") || rig_volume_is("ok"));
    cr_assert(rig_volume_is("blocked"));
    rig_nbdkit("file vol.img");
    expect_served(1);
}

Test(identity, no_cache_outlives_a_store_that_the_operator_has_replaced)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_flushed(1);
    expect_served(1);
    cr_assert_eq(rig_terminate("a"), 0);
    rig_run("truncate -s 512K small; mv small vol.img");
    AWAIT(faulty_status_says(1, "it has 524288 bytes, and the volume 1048576"));
    rig_run(ACCEPT);
    rig_start_all();
    expect_served(0);
    cr_assert_eq(nbd_get_size(rig_connect("b")), 512 * KIB);
}

Test(identity, an_nbd_store_may_be_away_at_the_start_but_not_have_another_size)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("file vol.img");
    stop_dirty(NBDKIT_VOLUME);
    rig_run("kill -KILL $(cat store.pid)");
    scratch_start(rig_scratch(), "s");
    AWAIT(faulty_status_says(1, "recovering: no connection to its backing store"));
    rig_nbdkit("memory 2M");
    AWAIT(faulty_status_says(1, "it came back larger") && rig_volume_is("blocked"));
    rig_nbdkit("file vol.img");
    expect_served(1);
    cr_assert_eq(rig_terminate("a"), 0);
    rig_nbdkit("memory 512K");
    AWAIT(faulty_status_says(1, "it came back smaller"));
    rig_run(ACCEPT);
    rig_start_all();
    expect_served(0);
}

Test(identity, a_device_may_get_another_number_but_not_be_another_device)
{
    rig_run("truncate -s 1M right wrong");
    rig_link_loop_device("", "right");
    stop_drained("{ name = \"vol\"; backing = \"disk\"; }");
    rig_link_loop_device("", "wrong");
    start_blocked("/wrong\", and not \"");
    rig_link_loop_device("", "right");
    expect_served(1);
}

Test(identity, a_read_only_device_is_refused_and_the_fix_is_named)
{
    rig_run("truncate -s 1M image");
    rig_link_loop_device("-r", "image");
    rig_configure(0, SHORT_LEASE, SMALL_NODE, "{ name = \"vol\"; backing = \"disk\"; }");
    cr_assert_eq(rig_shell("timeout 20 nbdsrv -c defer.conf"), 1);
    rig_expect_output("disk is a read-only device; make it writable, or set `read_only = true`");
    cr_assert_eq(rig_shell("timeout 20 nbdsrv --nbd unix:x.sock disk"), 1);
    rig_cluster(0, SHORT_LEASE, SMALL_NODE,
                "{ name = \"vol\"; backing = \"disk\"; read_only = true; }");
    rig_expect(rig_connect("s"), 0, 65536, 0);
}

Test(identity, an_image_that_is_not_raw_gives_a_warning_that_names_qemu_nbd)
{
    rig_run("qemu-img create -f qcow2 vol.img 1G; qemu-img create -f vmdk w.img 1G");
    rig_configure(0, SHORT_LEASE, SMALL_NODE, TWO_VOLUMES);
    rig_run("deferctl -c defer.conf check");
    rig_expect_output("warning: volume vol: vol.img looks like a qcow2 image");
    rig_expect_output("qemu-nbd -t -f vmdk");
    rig_start_all();
    AWAIT(rig_file_has("s.out", "qemu-nbd -t -f qcow2"));
    AWAIT(faulty_status_says(0, "warning: s: volume w: w.img looks like a vmdk image"));
}

Test(identity, a_renamed_volume_keeps_its_store_but_two_volumes_cannot_share_one)
{
    stop_drained(FILE_VOLUME("1M"));
    rig_run("ln vol.img link");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE,
                "{ name = \"x\"; backing = \"link\"; }, " FILE_VOLUME("1M"));
    /* Whichever volume opens the file first, it stays with the volume that already used it. */
    AWAIT(rig_volume_has("vol", "state", "ok") && rig_volume_has("x", "state", "blocked"));
    cr_assert(faulty_status_says(1, "link is the backing store of volume vol") ||
                  faulty_status_says(1, "link is in use"),
              "%s", rig_output());
    rig_expect(rig_connect("a"), 0, 65536, 1);
    rig_kill("abs");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, "{ name = \"data\"; backing = \"vol.img\"; }");
    rig_expect(rig_connect_to("a", "data"), 0, 65536, 1);
}
