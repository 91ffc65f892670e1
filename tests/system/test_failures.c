/* What happens when nodes, logs and backing stores fail. The drills cover the common cases. */
#include "tests/system/rig.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>

RIG_SUITE(failures);

#define CLIENT_LOGGING STAY_DIRTY "logging = \"client\"; "

static void expect_eio(struct nbd_handle *handle, uint64_t offset)
{
    uint8_t byte;

    cr_assert_eq(nbd_pread(handle, &byte, 1, offset, 0), -1);
    cr_assert_eq(nbd_get_errno(), EIO);
}

Test(failures, the_first_io_after_a_takeover_does_not_wait_for_the_dirty_data)
{
    struct nbd_handle *handle;
    uint64_t killed_ms;

    rig_run("truncate -s 256M vol.img");
    rig_nbdkit("--filter=delay file vol.img wdelay=200ms");
    rig_cluster(2, STAY_DIRTY, "cache = \"64M\"; log_size = \"288M\";", NBDKIT_VOLUME);
    rig_run("fio --name=dirty --ioengine=nbd --uri='nbd+unix:///vol?socket=a.sock' --rw=write:4k "
            "--bs=4k "
            "--iodepth=32 --size=160M --io_size=80M");
    rig_write(rig_connect("a"), 100 * MIB, BLOCK_BYTES, 1);
    cr_assert_geq(rig_number("a", "dirty_bytes"), 80 * MIB);
    handle = rig_connect("b");
    killed_ms = rig_now_ms();
    rig_kill("a");
    rig_expect(handle, 100 * MIB, BLOCK_BYTES, 1);
    cr_log_info("the first read came %" PRIu64 " ms after the kill", rig_now_ms() - killed_ms);
    rig_write(handle, 120 * MIB, BLOCK_BYTES, 2);
    cr_log_info("the first write came %" PRIu64 " ms after the kill", rig_now_ms() - killed_ms);
    cr_assert_gt(rig_number("b", "dirty_bytes"), 70 * MIB);
}

Test(failures, a_writer_takes_the_next_keeper_and_returns_to_its_own_with_the_store_stalled)
{
    struct nbd_handle *handle;

    rig_run("truncate -s 8M vol.img");
    rig_nbdkit("--filter=delay file vol.img wdelay=600");
    rig_cluster(3, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    rig_kill("b");
    rig_write(handle, MIB, MIB, 2);
    cr_assert(rig_has_keeper("a", "c") && rig_is_protected("a"));
    rig_start_all();
    AWAIT(rig_has_keeper("a", "b") && rig_is_protected("a"));
    rig_write(handle, 2 * MIB, BLOCK_BYTES, 3);

    rig_kill("acs");
    rig_run("rm -r a c");
    AWAIT(rig_number("b", "kept_bytes") == 0);
    rig_nbdkit("file vol.img");
    rig_start_all();
    handle = rig_connect("c");
    rig_expect(handle, 0, MIB, 1);
    rig_expect(handle, MIB, MIB, 2);
    rig_expect(handle, 2 * MIB, BLOCK_BYTES, 3);
}

Test(failures, a_writer_without_any_keeper_writes_through_until_its_peer_is_back)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    rig_kill("b");
    rig_write(handle, MIB, BLOCK_BYTES, 2);
    cr_assert(rig_image_has(0, MIB, 1) && rig_image_has(MIB, BLOCK_BYTES, 2));
    rig_write(handle, 2 * MIB, BLOCK_BYTES, 3);
    cr_assert(rig_image_has(2 * MIB, BLOCK_BYTES, 3) && rig_has_keeper("a", ""));
    rig_start_all();
    rig_write(handle, 3 * MIB, BLOCK_BYTES, 4);
    cr_assert_not(rig_image_has(3 * MIB, BLOCK_BYTES, 4));
    cr_assert_eq(rig_number("b", "kept_bytes"), BLOCK_BYTES);
}

/*
 * Afterwards the first 64 KiB are only in the log of a. The block at 1 MiB, which a had not logged,
 * is recovered from the RAM of b.
 */
static void lose_a_logging_client(void)
{
    struct nbd_handle *handle;

    rig_cluster(2, CLIENT_LOGGING "io_timeout = \"2s\";", SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_write(handle, MIB, BLOCK_BYTES, 2);
    cr_assert_eq(rig_number("b", "kept_bytes"), BLOCK_BYTES);
    cr_assert_eq(rig_number("b", "log_bytes"), 0);
    rig_kill("a");
    rig_run("mv a elsewhere");
    AWAIT(rig_volume_is("blocked"));
    handle = rig_connect("b");
    rig_expect(handle, MIB, BLOCK_BYTES, 2);
    rig_write(handle, MIB, BLOCK_BYTES, 3);
    expect_eio(handle, 0);
}

Test(failures, a_log_from_elsewhere_unblocks_its_ranges_and_touches_no_other)
{
    lose_a_logging_client();
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_expect_output("deferctl recover a");
    rig_run("deferctl log elsewhere/log");
    rig_expect_output("64 KiB in 16 extents");
    /* The list of blocked ranges must survive a restart of all remaining nodes. */
    rig_kill("bs");
    scratch_start(rig_scratch(), "s");
    scratch_start(rig_scratch(), "b");
    rig_run("deferctl -c defer.conf recover a --log elsewhere/log");
    rig_expect(rig_connect("b"), 0, 65536, 1);
    rig_expect(rig_connect("b"), MIB, BLOCK_BYTES, 3);
    cr_assert(rig_volume_is("ok"));
}

Test(failures, discard_says_what_it_gives_up)
{
    lose_a_logging_client();
    rig_run("deferctl -c defer.conf recover a --discard");
    rig_expect_output("gave up 64 KiB");
    rig_expect_output("0 to 65535");
    rig_expect(rig_connect("b"), 0, 65536, 0);
    rig_write(rig_connect("b"), 0, BLOCK_BYTES, 4);

    rig_run("mv elsewhere a");
    rig_start_all();
    rig_run("deferctl -c defer.conf drain");
    cr_assert(rig_image_has(0, BLOCK_BYTES, 4) && rig_image_has(BLOCK_BYTES, BLOCK_BYTES, 0));
}

Test(failures, recover_leaves_a_running_client_alone)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    rig_run("deferctl -c defer.conf recover a --discard");
    rig_expect_output("nothing was given up");
    cr_assert_eq(rig_shell("cp a/log copy && deferctl -c defer.conf recover a --log copy"), 1);
    rig_expect_output("is running");
    cr_assert_eq(rig_shell("deferctl -c defer.conf recover b --log copy"), 1);
    rig_expect_output("belongs to node \"a\"");
    rig_expect(handle, 0, 65536, 1);
}

Test(failures, with_one_log_and_one_silent_node_the_volume_blocks_until_the_operator_decides)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY "io_timeout = \"2s\";", SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("ab");
    scratch_start(rig_scratch(), "b");
    AWAIT(rig_volume_is("blocked"));
    expect_eio(rig_connect("b"), 0);
    expect_eio(rig_connect("s"), 0);
    rig_run("deferctl -c defer.conf recover a --discard");
    rig_expect_output("after the last checkpoint in the log of b");
    rig_expect(rig_connect("b"), 0, 65536, 1);
}

Test(failures, a_writer_whose_data_was_given_up_closes_its_connections)
{
    struct nbd_handle *handle;
    uint8_t byte;

    rig_cluster(2, CLIENT_LOGGING "protection = \"none\";", SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    cr_assert_eq(rig_number("b", "kept_bytes"), 0);
    scratch_signal(rig_scratch(), "a", SIGSTOP);
    rig_run("deferctl -c defer.conf recover a --discard");
    rig_expect_output("gave up all that a had not destaged");
    scratch_signal(rig_scratch(), "a", SIGCONT);
    cr_assert_eq(nbd_pread(handle, &byte, 1, 0, 0), -1);
    rig_expect(rig_connect("a"), 0, 65536, 0);
}

Test(failures, dirty_data_outlasts_each_change_of_mode)
{
    static const char *const modes[] = {
        "logging = \"peer\";",
        "logging = \"server\";",
        "logging = \"client\";",
        "logging = \"peer\";",
        "logging = \"client\"; protection = \"none\";",
        "logging = \"server\";",
        "logging = \"peer\";",
    };

    for (unsigned i = 0; i < COUNT_OF(modes); i++) {
        struct nbd_handle *handle;
        char cluster[200];

        snprintf(cluster, sizeof cluster, STAY_DIRTY "%s", modes[i]);
        rig_cluster(2, cluster, SMALL_NODE, FILE_VOLUME("8M"));
        rig_expect(rig_connect("b"), 0, 200000, i);
        handle = rig_connect("a");
        rig_write(handle, 0, 200000, i + 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
        rig_kill("abs");
        cr_assert_not(rig_image_has(0, 200000, i + 1));
    }
}

Test(failures, each_volume_logs_where_its_own_mode_says)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE,
                "{ name = \"vol\"; backing = \"1.img\"; size = \"8M\"; logging = \"server\"; },"
                "{ name = \"own\"; backing = \"2.img\"; size = \"8M\"; logging = \"client\"; }");
    rig_run("qemu-io -f raw -c 'write 0 256k' 'nbd+unix:///vol?socket=a.sock'");
    cr_assert_geq(rig_number("s", "log_bytes"), 256 * KIB);
    cr_assert_eq(rig_number("a", "log_bytes") + rig_number("b", "log_bytes"), 0);
    rig_run("qemu-io -f raw -c 'write 0 256k' 'nbd+unix:///own?socket=a.sock'");
    cr_assert_geq(rig_number("a", "log_bytes"), 256 * KIB);
    cr_assert_eq(rig_number("b", "log_bytes"), 0);
}

Test(failures, a_restart_of_the_backing_store_that_drops_its_cache_loses_nothing)
{
    struct nbd_handle *handle;
    pid_t drain;

    rig_run("truncate -s 32M vol.img");
    rig_nbdkit("--filter=cache --filter=delay file vol.img cache=writeback wdelay=5ms");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    for (uint64_t i = 0; i < 500; i++)
        rig_write(handle, i * 8192, BLOCK_BYTES, 1);
    drain = rig_background("exec deferctl -c defer.conf drain");
    AWAIT(rig_number("a", "destaged_bytes") > 0);
    rig_nbdkit("--filter=cache file vol.img cache=writeback");
    rig_expect(handle, 16 * MIB, BLOCK_BYTES, 0);
    cr_assert_eq(rig_await_background(drain), 0);
    for (uint64_t i = 0; i < 500; i++)
        cr_assert(rig_image_has(i * 8192, BLOCK_BYTES, 1));
}

Test(failures, a_full_backing_store_keeps_the_data_dirty_until_there_is_room)
{
    struct nbd_handle *handle;

    rig_run("truncate -s 8M vol.img; touch full");
    rig_nbdkit("--filter=error file vol.img error-pwrite=ENOSPC error-pwrite-rate=1 "
               "error-pwrite-file=$PWD/full");
    rig_cluster(2, STAY_DIRTY "io_timeout = \"1s\";", SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    cr_assert(rig_file_has("a.out", "No space left on device"));
    rig_expect(handle, 0, MIB, 1);
    rig_run("rm full; deferctl -c defer.conf drain");
    cr_assert(rig_image_has(0, MIB, 1));
}

Test(failures, a_log_that_fails_under_load_costs_no_write_and_no_error)
{
    static const char *const victims[] = {"a", "b"};

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    for (unsigned i = 0; i < COUNT_OF(victims); i++) {
        struct nbd_handle *handle = rig_connect("a");

        rig_write(handle, 0, MIB, i + 1);
        /* The file size limit makes every further write to the victim's log fail. */
        rig_run("prlimit --pid %d --fsize=100000:", rig_pid(victims[i]));
        rig_write(handle, MIB, 65536, i + 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
        rig_expect(handle, 0, MIB + 65536, i + 1);
        cr_assert(rig_file_has(i ? "b.out" : "a.out", "cannot write the log"));
        rig_run("prlimit --pid %d --fsize=unlimited:", rig_pid(victims[i]));
        AWAIT(rig_has_keeper("a", "b") && rig_has_keeper("b", "a") && rig_volume_is("ok"));
    }
}

Test(failures, writes_that_time_out_at_a_hung_store_do_not_pile_up_in_ram)
{
    rig_nbdkit("--filter=delay memory 512M wdelay=600");
    rig_cluster(1, "io_timeout = \"1s\";", SMALL_NODE, NBDKIT_VOLUME);
    rig_shell("fio --ioengine=nbd --rw=write --bs=1M --iodepth=16 --size=64M --numjobs=3 "
              "--offset_increment=100M --continue_on_error=all --name=a "
              "--uri='nbd+unix:///vol?socket=a.sock'");
    cr_assert(rig_file_has("a.out", "failing I/O"));
    rig_expect_bounded("a");
}

Test(failures, a_read_waits_for_a_store_that_is_shutting_down_slowly)
{
    struct nbd_handle *handle;

    rig_run("touch stopping");
    rig_nbdkit("eval thread_model='echo parallel' get_size='echo 8M' flush=: "
               "pwrite='cat >/dev/null; sleep 1.5' "
               "pread='test -e stopping && { echo ESHUTDOWN >&2; exit 1; }; head -c $3 /dev/zero'");
    rig_cluster(1, "", SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("s");
    /* This slow write keeps the store's connection open after the server has sent NBD_CMD_DISC. */
    rig_start_write(handle, 0, BLOCK_BYTES, 1);
    rig_background("sleep 0.7; rm stopping");
    rig_expect(handle, MIB, BLOCK_BYTES, 0);
}

Test(failures, two_full_peers_write_ten_times_their_logs_within_the_ram_promise)
{
    static const char *const nodes[] = {"a", "b"};

    rig_run("truncate -s 320M vol.img");
    rig_nbdkit("--filter=delay file vol.img wdelay=1ms");
    /* With flush = "memory" there is no write bypass, so all writes go through the logs. */
    rig_cluster(2, "flush = \"memory\";", SMALL_NODE, NBDKIT_VOLUME);
    rig_run("fio --ioengine=nbd --rw=randwrite --bsrange=4k-1m --iodepth=32 --size=160M "
            "--verify=crc32c "
            "--verify_fatal=1 --name=a --uri='nbd+unix:///vol?socket=a.sock' "
            "--name=b --uri='nbd+unix:///vol?socket=b.sock' --offset=160M");
    for (size_t i = 0; i < COUNT_OF(nodes); i++) {
        rig_expect_bounded(nodes[i]);
        cr_assert_geq(rig_number(nodes[i], "log_bytes"), 300 * MIB);
    }
}
