/* Unhealthy stores, logs, state disks and links show in the status, metrics and alerts. */
#include "tests/system/faulty_storage.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

FAULTY_SUITE(health);

static void expect_top(const char *text)
{
    cr_assert_eq(rig_shell("deferctl -c defer.conf top --count 1"), 1);
    rig_expect_output(text);
}

static void expect_recovery(void)
{
    AWAIT(faulty_status_says(0, "All acknowledged writes are protected."));
}

Test(health, a_store_that_is_killed_is_named_and_is_ok_again_once_it_is_back)
{
    struct nbd_handle *handle;
    uint8_t bytes[BLOCK_BYTES];
    int64_t read;

    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("file vol.img");
    faulty_cluster(2, SHORT_LEASE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_run("kill -KILL $(cat store.pid)");
    AWAIT(faulty_status_says(1, "recovering: no connection to its backing store nbd+unix:"));
    read = nbd_aio_pread(handle, bytes, sizeof bytes, 0, NBD_NULL_COMPLETION, 0);
    AWAIT(faulty_status_says(1, "(1 request waits)"));
    rig_run("deferctl -c defer.conf status --json | grep '\"waiting_requests\": 1'");
    expect_top("volume vol is recovering: no connection");
    faulty_expect_alert("DeferStoreUnhealthy");
    faulty_expect_alert("DeferRequestsWaiting");
    rig_nbdkit("file vol.img");
    cr_assert_eq(rig_await_command(handle, read), 0);
    expect_recovery();
    rig_run("deferctl -c defer.conf status --json | grep '\"waiting_requests\": 0'");
}

Test(health, a_store_that_hangs_is_noticed_without_any_load)
{
    rig_nbdkit("memory 1M");
    faulty_cluster(2, SHORT_LEASE "io_timeout = \"2s\";", NBDKIT_VOLUME);
    faulty_stop_by_file("store.pid");
    AWAIT(faulty_status_says(1, "recovering: its backing store nbd+unix:"));
    rig_expect_output("has not answered for");
    AWAIT(rig_file_has("s.out", "has not answered for"));
    faulty_expect_alert("DeferStoreUnhealthy");
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_expect_output("has not answered for");
    rig_run("kill -CONT $(cat store.pid)");
    expect_recovery();
    AWAIT(rig_file_has("s.out", "its backing store is back"));
}

Test(health, a_file_store_that_hangs_is_noticed_and_spares_the_server)
{
    pid_t disk = faulty_disk("vol.img", "1M");
    struct nbd_handle *handle;
    int64_t write;

    faulty_cluster(0, SHORT_LEASE,
                   FILE_VOLUME("1M") ", { name = \"w\"; backing = \"w\"; size = \"1M\"; }");
    handle = rig_connect("s");
    faulty_stop(disk);
    write = rig_start_write(handle, 0, BLOCK_BYTES, 1);
    AWAIT(faulty_status_says(1, "vol.img has not answered for"));
    rig_write(rig_connect_to("s", "w"), 0, BLOCK_BYTES, 1);
    cr_assert(rig_volume_has("w", "state", "ok"));
    kill(disk, SIGCONT);
    cr_assert_eq(rig_await_command(handle, write), 0);
    expect_recovery();
}

Test(health, a_slow_store_is_ok)
{
    struct nbd_handle *handle;
    int64_t last = 0;

    rig_nbdkit("--filter=noparallel --filter=delay memory 1M wdelay=100ms");
    faulty_cluster(0, "lease = \"2s\";", NBDKIT_VOLUME);
    handle = rig_connect("s");
    for (uint64_t i = 0; i < 30; i++)
        last = rig_start_write(handle, 2 * i * BLOCK_BYTES, BLOCK_BYTES, 1);
    while (nbd_aio_in_flight(handle) > 0 && nbd_poll(handle, -1) >= 0)
        cr_assert(rig_volume_is("ok"));
    cr_assert_eq(rig_await_command(handle, last), 0);
}

Test(health, a_store_that_refuses_writes_blocks_the_volume_and_fails_a_drain)
{
    rig_nbdkit("--filter=error memory 1M error-pwrite-rate=1 error-pwrite-file=$PWD/refuse");
    faulty_cluster(2, STAY_DIRTY "io_timeout = \"3s\";", NBDKIT_VOLUME);
    rig_run("touch refuse");
    rig_write(rig_connect("a"), 8192, BLOCK_BYTES, 1);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_expect_output("nothing was destaged for 3 s: volume vol is blocked: its backing store");
    rig_expect_output("refuses writes, as at offset 8192 (Input/output error)");
    faulty_expect_alert("DeferStoreUnhealthy");
    faulty_expect_alert("DeferVolumeBlocked");
    rig_run("rm refuse; deferctl -c defer.conf drain");
    expect_recovery();
}

Test(health, the_drain_of_a_dead_store_fails_though_another_volume_makes_progress)
{
    rig_nbdkit("memory 1M");
    faulty_cluster(2, SHORT_LEASE "log_interval = \"100ms\"; io_timeout = \"2s\";",
                   NBDKIT_VOLUME ", { name = \"w\"; backing = \"w\"; size = \"1M\"; }");
    rig_background("while :; do qemu-io -f raw -c 'write 0 4k' 'nbd+unix:///w?socket=b.sock'; "
                   "sleep 0.1; done >/dev/null");
    rig_write(rig_connect("a"), 0, BLOCK_BYTES, 1);
    rig_run("kill -KILL $(cat store.pid)");
    rig_write(rig_connect("a"), 0, BLOCK_BYTES, 2);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain vol"), 1);
    rig_expect_output("no connection to its backing store");
}

Test(health, a_full_store_stays_blocked_until_it_has_room_though_nobody_writes_again)
{
    static const uint8_t bytes[BLOCK_BYTES];
    struct nbd_handle *handle;

    rig_nbdkit("--filter=log --filter=error memory 1M logfile=store.log error-pwrite=ENOSPC "
               "error-pwrite-rate=1 error-pwrite-file=$PWD/full");
    faulty_cluster(0, SHORT_LEASE, NBDKIT_VOLUME);
    handle = rig_connect("s");
    rig_write(handle, 0, BLOCK_BYTES, 1);
    rig_run("touch full");
    EXPECT_ERROR(nbd_pwrite(handle, bytes, sizeof bytes, 0, 0), ENOSPC);
    AWAIT(rig_shell("test $(grep -c 'Write.*ENOSPC' store.log) -ge 3") == 0);
    cr_assert(faulty_status_says(1, "is full (No space left on device)"), "%s", rig_output());
    cr_assert(rig_volume_is("blocked") && faulty_health_is("s", HEALTH_OF_STORE, "full"));
    rig_run("rm full");
    expect_recovery();
    rig_expect(handle, 0, BLOCK_BYTES, 1);
}

Test(health, a_sector_that_cannot_be_read_is_named_with_its_volume_and_offset)
{
    uint8_t bytes[16 * BLOCK_BYTES];
    struct nbd_handle *handle;

    rig_nbdkit("eval get_size='echo 1M' can_write=: pwrite='cat >/dev/null' pread='"
               "if [ -e '$PWD'/bad ] && [ $4 -le 41000 ] && [ $(($4 + $3)) -gt 41000 ]; then "
               "echo EIO >&2; exit 1; fi; head -c $3 /dev/zero'");
    faulty_cluster(2, SHORT_LEASE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_run("touch bad");
    EXPECT_ERROR(nbd_pread(handle, bytes, sizeof bytes, 0, 0), EIO);
    AWAIT(rig_file_has("s.out", "volume vol: cannot read 65536 bytes at offset 0"));
    AWAIT(rig_file_has("s.out", "cannot be read at offset 40960"));
    cr_assert(faulty_status_says(1, "cannot be read at offset 40960") && rig_volume_is("degraded"));
    rig_run("rm bad");
    expect_recovery();
}

Test(health, a_log_that_is_full_or_hangs_gives_a_warning_that_names_it)
{
    pid_t disk = faulty_disk("b/log", "16M");
    struct nbd_handle *handle;
    int64_t flush;

    faulty_cluster(3, SHORT_LEASE, FILE_VOLUME("1M"));
    handle = rig_connect("b");
    rig_write(handle, 0, BLOCK_BYTES, 1);
    faulty_stop(disk);
    rig_write(handle, 0, BLOCK_BYTES, 1);
    flush = nbd_aio_flush(handle, NBD_NULL_COMPLETION, 0);
    AWAIT(faulty_status_says(1, "warning: b: the log b/log has not answered a write for"));
    cr_assert(rig_file_has("b.out", "has not answered a write"));
    faulty_expect_alert("DeferLogUnhealthy");
    kill(disk, SIGCONT);
    cr_assert_eq(rig_await_command(handle, flush), 0);
    expect_recovery();

    rig_run("touch full");
    rig_write(handle, 0, BLOCK_BYTES, 2);
    flush = nbd_aio_flush(handle, NBD_NULL_COMPLETION, 0);
    AWAIT(faulty_status_says(1, "warning: b: the disk of the log b/log is full"));
    expect_top("the log b/log is full");
    faulty_expect_alert("DeferLogUnhealthy");
    rig_run("rm full");
    cr_assert_eq(rig_await_command(handle, flush), 0);
    expect_recovery();
}

Test(health, a_state_disk_that_is_full_or_hangs_gives_a_warning_that_names_it)
{
    pid_t disk = faulty_disk("s/state", "2M");
    struct nbd_handle *at_a, *at_b;
    int64_t write;

    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    at_a = rig_connect("a");
    at_b = rig_connect("b");
    rig_run("touch full");
    write = rig_start_write(at_a, 0, BLOCK_BYTES, 1);
    AWAIT(faulty_status_says(1, "warning: s: cannot write s/state (No space left on device)"));
    faulty_expect_alert("DeferStateUnhealthy");
    rig_run("rm full");
    cr_assert_eq(rig_await_command(at_a, write), 0);
    expect_recovery();

    faulty_stop(disk);
    write = rig_start_write(at_b, 65536, BLOCK_BYTES, 2);
    AWAIT(faulty_status_says(1, "warning: s: a write to s/state has had no answer"));
    kill(disk, SIGCONT);
    cr_assert_eq(rig_await_command(at_b, write), 0);
    expect_recovery();
}

Test(health, a_keeper_with_a_wrong_address_gives_a_warning_that_names_it)
{
    faulty_cluster(3, SHORT_LEASE, FILE_VOLUME("1M"));
    cr_assert_eq(rig_terminate("a"), 0);
    rig_run("cp defer.conf right.conf; "
            "sed -i '/name = \"b\"/s/address = \"[^\"]*\"/address = \"unix:nobody\"/' defer.conf");
    scratch_start(rig_scratch(), "a");
    AWAIT(rig_volume_is("ok") && rig_has_keeper("a", "c"));
    rig_run("mv right.conf defer.conf");
    cr_assert(faulty_status_says(1, "NEEDS ATTENTION"), "%s", rig_output());
    rig_expect_output("warning: a: cannot reach its keeper b at unix:nobody");
    faulty_expect_alert("DeferLinkDown");
}

Test(health, a_log_or_a_state_on_tmpfs_gives_a_warning)
{
    rig_require(rig_shell("test $(stat -f -c %%T /dev/shm) = tmpfs") == 0, "tmpfs on /dev/shm");
    rig_configure(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("1M"));
    /* The files are unlinked, so tmpfs frees them when the background process ends. */
    rig_background("mkdir a s; ram=$(mktemp -d -p /dev/shm); exec 3<>$ram/log 4<>$ram/state; "
                   "truncate -s 2M $ram/state; rm -r $ram; ln -s /proc/$$/fd/3 a/log; "
                   "ln -s /proc/$$/fd/4 s/state; echo >ready; exec sleep 240");
    AWAIT(rig_file_has("ready", "\n"));
    rig_start_all();
    AWAIT(faulty_status_says(0, "warning: a: the log a/log is on tmpfs"));
    rig_expect_output("warning: s: the state s/state is on tmpfs");
    cr_assert(rig_file_has("a.out", "is on tmpfs") && rig_file_has("s.out", "is on tmpfs"));
}

Test(health, a_dead_keeper_and_a_full_log_raise_their_alerts)
{
    struct nbd_handle *handle;

    rig_nbdkit("memory 64M");
    faulty_cluster(2, STAY_DIRTY, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, BLOCK_BYTES, 1);
    faulty_stop_by_file("store.pid");
    AWAIT(rig_volume_is("recovering"));
    for (uint64_t at = 0; !faulty_status_says(1, "the log of a is full"); at += 256 * KIB) {
        cr_assert_lt(at, 64 * MIB);
        rig_write(handle, at, 256 * KIB, 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
    }
    faulty_expect_alert("DeferLogFull");
    rig_kill("b");
    AWAIT(!rig_is_protected("a"));
    faulty_expect_alert("DeferDataUnprotected");
    faulty_expect_alert("DeferNodeDown");
}

Test(health, a_volume_whose_ceph_cannot_be_reached_raises_the_alert_that_nobody_serves_it)
{
    rig_require(HAVE_LIBRBD, "a build with librbd");
    rig_run("printf '[global]\\nmon host = %s:1\\nauth client required = none\\n' >ceph.conf",
            rig_scratch()->host);
    rig_configure(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("sed -i 's/name = \"s\";/& ceph_conf = \"ceph.conf\";/' defer.conf");
    faulty_add_metrics();
    faulty_start_all();
    rig_run("sed -i 's/^volumes = (/& { name = \"c\"; backing = \"rbd:pool\\/c\"; },/' defer.conf; "
            "deferctl -c defer.conf reload");
    AWAIT(faulty_status_says(1, "s cannot serve volume c now"));
    faulty_expect_alert("DeferVolumeUnserved");
}

Test(health, every_alert_rule_is_tested_on_a_real_cluster)
{
    char source[PATH_MAX];

    rig_require(realpath(".", source) && access("packaging/alerts.yml", R_OK) == 0,
                "the source; run it through `make test`");
    rig_run("cd '%s'; for alert in $(sed -n 's/.*- alert: //p' packaging/alerts.yml); do "
            "grep -rqE \"expect_alert.\\\"?$alert\\b\" tests || { echo $alert; exit 1; }; done",
            source);
}
