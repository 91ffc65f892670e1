/* Performance optimizations take effect when they should, and keep the data correct. */
#include "tests/system/rig.h"

#include <signal.h>

RIG_SUITE(shortcuts);

#define FIO_ON_A "fio --name=a --ioengine=nbd --uri='nbd+unix:///vol?socket=a.sock' "
#define LARGE_WRITES FIO_ON_A "--rw=write --bs=1M --iodepth=16 --verify=crc32c --verify_fatal=1 "

enum {
    SCATTERED_COUNT = 600
};

#define SLOW_STORE "--filter=delay file vol.img wdelay=20ms"

static void start_over(const char *store)
{
    rig_run("truncate -s 160M vol.img");
    rig_nbdkit(store);
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
}

Test(shortcuts, large_writes_bypass_the_log_and_outlast_a_failing_store_and_their_host)
{
    pid_t writes;

    start_over("--filter=protect " SLOW_STORE " protect=104857600-104857700");
    writes = rig_background("exec " LARGE_WRITES "--size=160M --do_verify=0");
    AWAIT(rig_file_has("s.out", "cannot write the backing store"));
    rig_nbdkit(SLOW_STORE);
    cr_assert_eq(rig_await_background(writes), 0);
    cr_assert_lt(rig_number("a", "log_bytes"), 80 * MIB);
    rig_kill("a");
    rig_run(LARGE_WRITES "--uri='nbd+unix:///vol?socket=b.sock' --size=160M --verify_only");
}

Test(shortcuts, a_hot_set_and_a_shallow_queue_stay_with_the_log)
{
    start_over(SLOW_STORE);
    rig_run(FIO_ON_A "--rw=write --bs=256k --iodepth=32 --size=2M --loops=20");
    cr_assert(rig_image_has(0, 2 * MIB, 0));
    rig_run(FIO_ON_A "--rw=write --bs=1M --iodepth=2 --offset=8M --size=40M --end_fsync=1");
    cr_assert_gt(rig_number("a", "log_bytes"), 40 * MIB);
}

static void write_and_flush(struct nbd_handle *handle, unsigned write_count)
{
    for (unsigned i = 0; i < write_count; i++)
        rig_write(handle, (uint64_t)i * BLOCK_BYTES, BLOCK_BYTES, write_count);
    cr_assert_eq(nbd_flush(handle, 0), 0);
}

Test(shortcuts, the_logs_start_before_a_flush_that_is_due_and_before_no_other)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_QUIET, SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    for (unsigned i = 0; i < 6; i++)
        write_and_flush(handle, 2 - i % 2);
    rig_write(handle, 0, BLOCK_BYTES, 1);
    cr_assert_eq(rig_number("a", "unlogged_bytes"), BLOCK_BYTES);
    for (unsigned i = 0; i < 6; i++)
        write_and_flush(handle, 2);
    rig_write(handle, 0, BLOCK_BYTES, 3);
    cr_assert_eq(rig_number("a", "unlogged_bytes"), BLOCK_BYTES);
    rig_write(handle, BLOCK_BYTES, BLOCK_BYTES, 3);
    AWAIT(rig_number("a", "unlogged_bytes") == 0 && rig_number("b", "kept_bytes") == 0);
    rig_kill("abs");
    rig_start_all();
    rig_expect(rig_connect("b"), 0, 2 * (size_t)BLOCK_BYTES, 3);
}

Test(shortcuts, a_fua_write_is_logged_before_its_keeper_has_it_but_not_acknowledged)
{
    static const uint8_t block[BLOCK_BYTES] = {1};
    struct nbd_handle *handle;
    int64_t cookie;

    rig_cluster(2, STAY_QUIET, SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    write_and_flush(handle, 1);
    scratch_signal(rig_scratch(), "b", SIGSTOP);
    cookie =
        nbd_aio_pwrite(handle, block, sizeof block, MIB, NBD_NULL_COMPLETION, LIBNBD_CMD_FLAG_FUA);
    AWAIT(rig_number("a", "log_used_bytes") == 2 * (uint64_t)BLOCK_BYTES);
    cr_assert(rig_is_protected("a"), "it has waited until its keeper was lost");
    cr_assert_eq(nbd_poll(handle, 0), 0);
    scratch_signal(rig_scratch(), "b", SIGCONT);
    cr_assert_eq(rig_await_command(handle, cookie), 0);
}

/* Destages through a store with these filters, and returns how many connections took writes. */
static long destage_scattered(const char *filter, const char *settings)
{
    struct nbd_handle *handle;
    char arguments[200];

    rig_run("truncate -s 8M vol.img");
    snprintf(arguments, sizeof arguments,
             "--filter=log %s --filter=delay file vol.img logfile=store.log wdelay=10ms %s", filter,
             settings);
    rig_nbdkit(arguments);
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    for (uint64_t i = 0; i < SCATTERED_COUNT; i++)
        rig_write(handle, i * 8192, BLOCK_BYTES, 1);
    rig_run("deferctl -c defer.conf drain");
    for (uint64_t i = 0; i < SCATTERED_COUNT; i++)
        cr_assert(rig_image_has(i * 8192, BLOCK_BYTES, 1));
    /* On each connection, a flush began after the last write had ended. */
    rig_run("awk '$4 == \"...Write\" { owes[$3] = 1 } $4 == \"Flush\" { owes[$3] = 0 } "
            "END { for (c in owes) if (owes[c]) exit 1 }' store.log");
    rig_run("awk '$4 == \"Write\" { print $3 }' store.log | sort -u | wc -l");
    return strtol(rig_output(), NULL, 10);
}

Test(shortcuts, a_busy_store_gets_more_connections_and_each_is_flushed)
{
    cr_assert_eq(destage_scattered("", ""), 4);
}

Test(shortcuts, a_store_that_does_not_allow_several_connections_gets_one)
{
    cr_assert_eq(destage_scattered("--filter=multi-conn", "multi-conn-mode=disable"), 1);
}

Test(shortcuts, a_store_that_refuses_further_connections_is_no_error)
{
    cr_assert_eq(destage_scattered("--filter=limit", "limit=2"), 2);
    /* The PR_SET_IO_FLUSHER warning depends on the host's capabilities. */
    rig_run("! grep warning s.out | grep -v PR_SET_IO_FLUSHER");
}

Test(shortcuts, a_scan_is_forwarded_only_as_far_as_all_caches_reach)
{
    rig_cluster(2, "cooperation = \"n-chance\";", SMALL_NODE, FILE_VOLUME("64M"));
    rig_run(FIO_ON_A "--rw=read --bs=64k --size=64M");
    cr_assert_gt(rig_number("a", "forwarded_blocks"), 0);
    /* The limit is the size of the two caches, plus read-ahead. */
    cr_assert_leq(rig_number("a", "forwarded_blocks"), (16 + 2) * MIB / BLOCK_BYTES);
}

Test(shortcuts, the_replayer_checks_what_it_reads_and_names_a_wrong_line)
{
    const char *replay = "\"$(dirname \"$(command -v deferd)\")/../bench/replay\"";
    const char *uri = "'nbd+unix:///vol?socket=a.sock'";

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run(
        "printf 'version,time,op,size,lbn\\n1,0,28,4096,1\\n1,0,2a,512,2\\n1,0,28,1024,2\\n' >t;"
        "%s t %s",
        replay, uri);
    rig_expect_output("\"sectors_checked\": 10");
    cr_assert_eq(rig_shell("%s t %s", replay, uri), 1);
    rig_expect_output("request 1 read wrong data in sector 2");
    cr_assert_eq(rig_shell("echo 1,0,2a,100,2 >>t; %s t", replay), 2);
    rig_expect_output("t:5: expected");
}

static uint64_t disk_reads(const char *policy)
{
    uint64_t count;
    json_t *outcome;

    rig_run("\"$(dirname \"$(command -v deferd)\")/../bench/compare\" %s 6 1 shared", policy);
    outcome = json_loads(rig_output(), 0, NULL);
    count = status_json_number(outcome, "disk");
    cr_expect_eq(count + status_json_number(outcome, "local") +
                     status_json_number(outcome, "peer") + status_json_number(outcome, "server"),
                 12 * MIB / BLOCK_BYTES, "%s has not counted each read once", policy);
    json_decref(outcome);
    return count;
}

Test(shortcuts, the_comparison_counts_each_read_once_and_nothing_beats_its_optimum)
{
    uint64_t least = disk_reads("optimum");

    cr_expect_gt(least, 0);
    cr_expect_geq(disk_reads("global-lru"), least);
    for (const char *const *policy = conf_cooperation_names; *policy; policy++)
        cr_expect_geq(disk_reads(*policy), least);
}
