/*
 * A store that hangs or is unreachable affects no other volume. `io_timeout` is longer than a test
 * may take, so a request that waited for the faulty store would fail the test.
 */
#include "tests/system/faulty_storage.h"

#include <errno.h>
#include <signal.h>

#define HEALTHY_VOLUME FILE_VOLUME("16M")
#define FAULTY_NBD_VOLUME "{ name = \"sick\"; backing = \"nbd+unix:///?socket=store.sock\"; }"
#define FAULTY_FILE_VOLUME "{ name = \"sick\"; backing = \"sick.img\"; }"

FAULTY_SUITE(isolation);

/*
 * Starts 32 MiB of reads and 32 MiB of writes at once. fio then reads the writes back to verify
 * them.
 */
static pid_t load_faulty_volume(const char *node, unsigned offset_mib)
{
    return rig_background(
        "exec fio --ioengine=nbd --uri='nbd+unix:///sick?socket=%s.sock' --bs=1M --iodepth=32 "
        "--size=32M --name=reads --rw=read --offset=%uM "
        "--name=writes --rw=write --offset=%uM --verify=crc32c --verify_state_save=0",
        node, offset_mib, offset_mib + 32);
}

static uint64_t count_waiting(const char *volume)
{
    json_t *cluster = cluster_status_collect(&rig_scratch()->admin, NULL);
    uint64_t count =
        status_json_number(status_json_find(cluster, "volumes", volume), "waiting_requests");

    json_decref(cluster);
    return count;
}

/*
 * The volume is larger than the caches and than its share of each log, so this needs both reads
 * from its store and destaging.
 */
static void use_healthy_volume(void)
{
    struct nbd_handle *a = rig_connect("a"), *s = rig_connect("s");

    rig_run("test -e good.conf || cp defer.conf good.conf");
    rig_expect(a, 0, 16 * MIB, 0);
    rig_write(a, 0, 16 * MIB, 1);
    cr_assert_eq(nbd_flush(a, 0), 0);
    rig_expect(rig_connect("b"), 0, 16 * MIB, 1);
    rig_write(s, 0, MIB, 2);
    cr_assert_eq(nbd_flush(s, 0), 0);
    rig_expect(a, 0, MIB, 2);
    rig_run("nbdinfo --map 'nbd+unix:///vol?socket=a.sock' && deferctl -c good.conf drain vol");
    cr_assert(rig_image_has(0, MIB, 2) && rig_volume_has("vol", "state", "ok"));
}

static void hang_under_load(const char *pid_file)
{
    pid_t loads[3];

    faulty_stop_by_file(pid_file);
    loads[0] = load_faulty_volume("a", 0);
    loads[1] = load_faulty_volume("s", 64);
    loads[2] = rig_background("exec nbdinfo --map 'nbd+unix:///sick?socket=s.sock'");
    AWAIT(count_waiting("sick") >= 16 && faulty_status_says(1, "has not answered for"));
    use_healthy_volume();
    cr_assert(count_waiting("sick") > 0 && rig_volume_has("sick", "state", "recovering"));

    rig_run("kill -CONT $(cat %s)", pid_file);
    for (size_t i = 0; i < COUNT_OF(loads); i++)
        cr_assert_eq(rig_await_background(loads[i]), 0);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++)
        rig_expect_bounded(both_daemons[i]);
    AWAIT(faulty_status_says(0, ""));
}

Test(isolation, an_nbd_store_that_hangs_under_load_holds_no_other_volume_up)
{
    rig_nbdkit("memory 128M");
    faulty_cluster(2, SHORT_LEASE, HEALTHY_VOLUME ", " FAULTY_NBD_VOLUME);
    hang_under_load("store.pid");
}

Test(isolation, a_file_that_hangs_under_load_holds_no_other_volume_up)
{
    faulty_disk("sick.img", "128M");
    faulty_cluster(2, SHORT_LEASE, HEALTHY_VOLUME ", " FAULTY_FILE_VOLUME);
    hang_under_load("disk.pid");
}

Test(isolation, a_write_to_the_server_times_out_at_a_hung_store_and_never_lands_over_a_later_one)
{
    struct nbd_handle *handle;
    uint8_t bytes[BLOCK_BYTES];
    int64_t second;

    rig_nbdkit("memory 1M");
    faulty_cluster(0, SHORT_LEASE "io_timeout = \"2s\";", NBDKIT_VOLUME);
    handle = rig_connect("s");
    faulty_stop_by_file("store.pid");
    cr_assert_eq(rig_await_command(handle, rig_start_write(handle, 0, BLOCK_BYTES, 1)), EIO);
    EXPECT_ERROR(nbd_pread(handle, bytes, sizeof bytes, 0, 0), EIO);
    second = rig_start_write(handle, 0, BLOCK_BYTES, 2);
    rig_run("kill -CONT $(cat store.pid)");
    cr_assert_eq(rig_await_command(handle, second), 0);
    rig_expect(handle, 0, BLOCK_BYTES, 2);
    AWAIT(faulty_status_says(0, ""));
}

Test(isolation, a_new_volume_whose_store_is_away_at_the_start_is_served_once_that_is_back)
{
    rig_cluster(2, SHORT_LEASE, SMALL_NODE,
                HEALTHY_VOLUME ", " FAULTY_NBD_VOLUME
                               ", { name = \"late\"; backing = \"nfs/late\"; }");
    use_healthy_volume();
    AWAIT(faulty_status_says(1, "no connection to its backing store nbd+unix:"));
    cr_assert(rig_volume_has("sick", "state", "recovering"));
    cr_assert(rig_volume_has("late", "state", "blocked") && faulty_status_says(1, "nfs/late"));

    /* The server's state has no record of these two volumes yet. A restart must not add one. */
    rig_kill("s");
    rig_start_all();
    rig_nbdkit("memory 2M");
    rig_run("mkdir new && truncate -s 3M new/late && mv new nfs");
    AWAIT(faulty_status_says(0, ""));
    cr_assert_eq(nbd_get_size(rig_connect_to("s", "sick")), 2 * MIB);
    rig_write(rig_connect_to("a", "late"), 2 * MIB, MIB, 3);
    rig_expect(rig_connect_to("b", "late"), 2 * MIB, MIB, 3);
}

Test(isolation, a_new_volume_whose_file_hangs_at_the_start_keeps_no_other_from_being_served)
{
    pid_t disk = faulty_disk("sick.img", "1M");

    faulty_stop(disk);
    rig_cluster(2, SHORT_LEASE, SMALL_NODE, HEALTHY_VOLUME ", " FAULTY_FILE_VOLUME);
    use_healthy_volume();
    AWAIT(faulty_status_says(1, "sick.img has not answered for"));
    kill(disk, SIGCONT);
    AWAIT(faulty_status_says(0, ""));
    rig_write(rig_connect_to("a", "sick"), 0, MIB, 3);
}

/*
 * If the reload blocked the server's event loop, leases would expire and the clients would print
 * "lost server".
 */
static void expect_refused_reload(const char *cause)
{
    pid_t reload = rig_background("exec deferctl -c good.conf reload -n s >reload.out");

    use_healthy_volume();
    cr_assert_eq(rig_await_background(reload), 1);
    cr_assert(rig_file_has("reload.out", cause));
    cr_assert_not(rig_file_has("a.out", "lost server"));
}

Test(isolation, a_reload_that_waits_for_a_silent_store_stalls_nothing_and_can_be_repeated)
{
    rig_nbdkit("memory 1M");
    faulty_cluster(2, "", HEALTHY_VOLUME);
    faulty_stop_by_file("store.pid");
    rig_run("sed -i 's|^volumes = (|& " FAULTY_NBD_VOLUME
            ",|' defer.conf; cp defer.conf good.conf");
    expect_refused_reload(
        "volume sick: cannot use nbd+unix:///?socket=store.sock: it does not answer");
    rig_run("kill -CONT $(cat store.pid); deferctl -c defer.conf reload");
    rig_write(rig_connect_to("a", "sick"), 0, MIB, 3);
    AWAIT(faulty_status_says(0, "sick"));
}

Test(isolation, a_reload_that_waits_for_its_config_file_stalls_nothing_and_can_be_repeated)
{
    pid_t disk = faulty_disk("nfs/defer.conf", "4K");

    faulty_cluster(2, "", HEALTHY_VOLUME);
    faulty_stop(disk);
    rig_run("mv defer.conf good.conf; ln -s nfs/defer.conf defer.conf");
    expect_refused_reload("reading defer.conf or a file that it names has taken more than 10 s");
    kill(disk, SIGCONT);
    rig_run("rm defer.conf; cp good.conf defer.conf");
    AWAIT(rig_shell("deferctl -c defer.conf reload") == 0);
    AWAIT(faulty_status_says(0, ""));
}

Test(isolation, a_writer_leaves_a_keeper_whose_log_hangs_and_returns_when_that_recovers)
{
    pid_t disk = faulty_disk("b/log", "16M");
    struct nbd_handle *handle;

    faulty_cluster(3, SHORT_LEASE, HEALTHY_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    faulty_stop(disk);
    rig_write(handle, 0, BLOCK_BYTES, 2);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    cr_assert(rig_has_keeper("a", "c") && faulty_status_says(1, "the log b/log has not answered"));
    kill(disk, SIGCONT);
    AWAIT(rig_has_keeper("a", "b") && faulty_status_says(0, ""));
}
