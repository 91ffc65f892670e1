/* Tests Defer's main job: a write-back cache that survives the loss of its host. */
#include "tests/system/rig.h"

#include <signal.h>
#include <unistd.h>

RIG_SUITE(main_job);

enum {
    SCATTERED_COUNT = 2000
};

static uint64_t scattered(uint64_t index)
{
    return index * 7919 % 16381 * BLOCK_BYTES;
}

static size_t count_in_image(void)
{
    size_t count = 0;

    for (uint64_t i = 0; i < SCATTERED_COUNT; i++)
        count += rig_image_has(scattered(i), BLOCK_BYTES, 1);
    return count;
}

Test(main_job, unflushed_writes_over_a_slow_store_survive_their_host)
{
    struct nbd_handle *handle;
    size_t early_count;

    rig_run("truncate -s 64M vol.img");
    rig_nbdkit("--filter=delay file vol.img wdelay=50ms");
    rig_cluster(2, SHORT_LEASE, "cache = \"64M\"; log_size = \"32M\";", NBDKIT_VOLUME);
    handle = rig_connect("a");
    for (uint64_t i = 0; i < SCATTERED_COUNT; i++)
        rig_write(handle, scattered(i), BLOCK_BYTES, 1);
    rig_kill("a");
    rig_run("rm -r a");
    early_count = count_in_image();
    cr_log_info("%zu of %d blocks were in the image at the kill", early_count, SCATTERED_COUNT);
    cr_assert_lt(early_count, SCATTERED_COUNT / 2);

    handle = rig_connect("b");
    for (uint64_t i = 0; i < SCATTERED_COUNT; i++)
        rig_expect(handle, scattered(i), BLOCK_BYTES, 1);
    rig_run("deferctl -c defer.conf drain");
    cr_assert_eq(count_in_image(), SCATTERED_COUNT);
    cr_assert_geq(rig_number("b", "recovered_blocks"), SCATTERED_COUNT - early_count);
}

Test(main_job, fio_verifies_eight_times_the_cache)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("64M"));
    rig_run("fio --name=verify --ioengine=nbd --uri='nbd+unix:///vol?socket=a.sock' --rw=randwrite "
            "--bsrange=512-128k --iodepth=32 --size=64M --verify=crc32c --verify_fatal=1");
    cr_assert_gt(rig_number("a", "segments_collected"), 0);
    cr_assert_gt(rig_number("b", "segments_collected"), 0);
}

Test(main_job, qemu_img_and_nbdcopy_move_eight_times_the_cache)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("64M"));
    rig_run(
        "head -c 40M /dev/urandom >one && truncate -s 50M one && head -c 14M /dev/urandom >>one");
    rig_run("qemu-img convert -n -f raw -O raw one 'nbd+unix:///vol?socket=a.sock'");
    rig_run("qemu-img compare -f raw -F raw one 'nbd+unix:///vol?socket=a.sock'");
    rig_run("qemu-img compare -f raw -F raw one 'nbd+unix:///vol?socket=b.sock'");
    rig_run("head -c 64M /dev/urandom >two && nbdcopy two 'nbd+unix:///vol?socket=a.sock'");
    rig_run("nbdcopy 'nbd+unix:///vol?socket=a.sock' - | cmp - two");
    rig_run("deferctl -c defer.conf drain && cmp vol.img two");
}

Test(main_job, requests_work_at_any_byte_of_a_volume_of_any_size)
{
    static const char *const nodes[] = {"a", "s"};

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1000003"));
    for (unsigned i = 0; i < COUNT_OF(nodes); i++) {
        struct nbd_handle *handle = rig_connect(nodes[i]);
        unsigned tag = 10 * i + 1;

        cr_assert_eq(nbd_get_size(handle), 1000003);
        rig_write(handle, 0, 1000003, tag);
        cr_assert_eq(nbd_flush(handle, 0), 0);
        rig_write(handle, 4095, 2, tag + 1);
        rig_write(handle, 1000002, 1, tag + 2);
        cr_assert_eq(nbd_zero(handle, 70001, 8191, LIBNBD_CMD_FLAG_FUA), 0);
        cr_assert_eq(nbd_zero(handle, 3, 500001, LIBNBD_CMD_FLAG_NO_HOLE), 0);
        cr_assert_eq(nbd_trim(handle, 12345, 600001, 0), 0);
        for (int pass = 0; pass < 2; pass++, handle = rig_connect("b")) {
            rig_expect(handle, 0, 4095, tag);
            rig_expect(handle, 4095, 2, tag + 1);
            rig_expect(handle, 4097, 8191 - 4097, tag);
            rig_expect(handle, 8191, 70001, 0);
            rig_expect(handle, 78192, 500001 - 78192, tag);
            rig_expect(handle, 500001, 3, 0);
            rig_expect(handle, 500004, 600001 - 500004, tag);
            rig_expect(handle, 612346, 1000002 - 612346, tag);
            rig_expect(handle, 1000002, 1, tag + 2);
        }
    }
}

Test(main_job, a_disk_flush_reaches_both_logs_and_a_memory_flush_neither)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE,
                FILE_VOLUME("8M") ", { name = \"fast\"; backing = \"fast.img\"; size = \"8M\"; "
                                  "flush = \"memory\"; }");
    rig_run(
        "qemu-io -f raw -t writeback -c 'write 0 64k' -c flush 'nbd+unix:///vol?socket=a.sock'");
    cr_assert_eq(rig_number("a", "unlogged_bytes"), 0);
    cr_assert_eq(rig_number("b", "kept_bytes"), 0);
    cr_assert_geq(rig_number("a", "log_bytes"), 65536);
    cr_assert_geq(rig_number("b", "log_bytes"), 65536);

    rig_run(
        "qemu-io -f raw -t writeback -c 'write 0 64k' -c flush 'nbd+unix:///fast?socket=a.sock'");
    cr_assert_eq(rig_number("a", "unlogged_bytes"), 65536);
    cr_assert_eq(rig_number("b", "kept_bytes"), 65536);
    cr_assert_eq(rig_number("a", "dirty_bytes"), 131072);
}

Test(main_job, the_timer_logs_and_destages_with_nobody_asking)
{
    rig_cluster(2, SHORT_LEASE "log_interval = \"200ms\"; flush = \"memory\";", SMALL_NODE,
                FILE_VOLUME("8M"));
    rig_write(rig_connect("a"), 8192, 65536, 1);
    AWAIT(rig_number("a", "dirty_bytes") == 0);
    cr_assert(rig_image_has(8192, 65536, 1));
    cr_assert_geq(rig_number("b", "log_bytes"), 65536);
}

Test(main_job, overwrites_between_checkpoints_collapse_and_the_rest_fills_whole_segments)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, "cache = \"64M\"; log_size = \"64M\";", FILE_VOLUME("64M"));
    handle = rig_connect("a");
    for (unsigned tag = 1; tag <= 200; tag++)
        rig_write(handle, 0, 65536, tag);
    cr_assert_eq(rig_number("a", "unlogged_bytes"), 65536);
    for (uint64_t i = 0; i < 16; i++)
        rig_write(handle, i * MIB, MIB, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    cr_assert_geq(rig_number("b", "segments_written"), 128);
    cr_assert_leq(rig_number("b", "log_bytes"), 17 * MIB);
}

Test(main_job, flushed_writes_come_back_from_either_log_after_all_processes_die)
{
    static const char *const lost_logs[] = {"nothing", "a", "b"};

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    for (unsigned i = 0; i < COUNT_OF(lost_logs); i++) {
        struct nbd_handle *handle = rig_connect("a");

        rig_write(handle, 1000, 300000, i + 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
        rig_kill("abs");
        cr_assert_not(rig_image_has(1000, 300000, i + 1));
        rig_run("rm -rf %s", lost_logs[i]);
        rig_start_all();
        rig_expect(rig_connect("b"), 1000, 300000, i + 1);
        rig_run("deferctl -c defer.conf drain");
    }
    cr_assert(rig_file_has("s.out", "rolls back to the last checkpoint"));
}

Test(main_job, sigterm_destages_and_exits_with_0)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("8M"));
    rig_write(rig_connect("a"), 0, MIB, 1);
    rig_write(rig_connect("b"), 4 * MIB, MIB, 2);
    cr_assert_eq(rig_terminate("a"), 0);
    cr_assert(rig_image_has(0, MIB, 1));
    cr_assert(rig_image_has(4 * MIB, MIB, 2), "b must not be left with the only copy");
    rig_write(rig_connect("b"), 0, BLOCK_BYTES, 3);
    cr_assert_eq(rig_terminate("b"), 0);
    cr_assert_eq(rig_terminate("s"), 0);
    cr_assert_not(rig_file_has("s.out", "has run out"));
    rig_run("deferctl log a/log");
    rig_expect_output("streams:  0");
}

Test(main_job, sigterm_without_a_server_logs_everything_and_exits_with_1)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    rig_write(rig_connect("a"), 0, 100000, 1);
    rig_kill("sb");
    cr_assert_eq(rig_terminate("a"), 1);
    rig_run("rm -r b");
    rig_start_all();
    rig_expect(rig_connect("b"), 0, 100000, 1);
    cr_assert_not(rig_file_has("s.out", "rolls back"));
}

Test(main_job, block_devices_serve_as_backing_store_and_log)
{
    struct nbd_handle *handle;

    rig_require(geteuid() == 0 && access("/dev/loop-control", W_OK) == 0, "root and loop devices");
    /* `sleep` holds both loop devices open, so that they are detached when it ends. */
    rig_background("set -e; truncate -s 16M vol.img log.img; mkdir a; v=$(losetup -f --show "
                   "vol.img); exec 3<$v; "
                   "losetup -d $v; l=$(losetup -f --show log.img); exec 4<$l; losetup -d $l; "
                   "ln -s $v vol.dev; ln -s $l a/log; echo ready; exec sleep 300");
    AWAIT(rig_file_has("x.out", "ready"));
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, "{ name = \"vol\"; backing = \"vol.dev\"; }");
    handle = rig_connect("a");
    cr_assert_eq(nbd_get_size(handle), 16 * MIB);
    rig_write(handle, 1, 300000, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("abs");
    rig_run("rm -r b");
    rig_start_all();
    rig_run("deferctl -c defer.conf drain");
    cr_assert_eq(nbd_zero(rig_connect("a"), 100000, 777, 0), 0);
    rig_run("deferctl -c defer.conf drain");
    cr_assert(rig_image_has(1, 776, 1) && rig_image_has(777, 100000, 0) &&
              rig_image_has(100777, 199224, 1));
}

Test(main_job, a_backing_store_that_takes_only_whole_blocks_gets_only_those)
{
    struct nbd_handle *handle;

    rig_run("truncate -s 4M vol.img");
    rig_nbdkit(
        "--filter=blocksize-policy file vol.img blocksize-minimum=4096 blocksize-maximum=64K "
        "blocksize-error-policy=error");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    rig_run("deferctl -c defer.conf drain");
    for (uint64_t i = 0; i < 8; i++)
        rig_write(handle, 100 + 200 * i, 100, 2);
    cr_assert_eq(nbd_zero(handle, 20000, 5000, 0), 0);
    rig_run("deferctl -c defer.conf drain");
    handle = rig_connect("s");
    for (uint64_t i = 0; i < 16; i++)
        rig_expect(handle, 100 * i, 100, 1 + i % 2);
    rig_expect(handle, 5000, 20000, 0);
    rig_expect(handle, 25000, MIB - 25000, 1);
}

Test(main_job, nbdsrv_exports_one_image_under_any_name_without_a_config)
{
    struct scratch *scratch = rig_scratch();
    pid_t server;

    rig_run("head -c 3M /dev/urandom >data; truncate -s 3M vol.img");
    server = rig_background("exec nbdsrv --nbd %s:%u vol.img", scratch->host, scratch->ports[0]);
    AWAIT(rig_file_has("x.out", "started"));
    rig_run("nbdcopy --flush data nbd://%s:%u/anything && cmp data vol.img", scratch->host,
            scratch->ports[0]);
    kill(server, SIGTERM);
    cr_assert_eq(rig_await_background(server), 0);

    rig_background("exec nbdsrv --read-only --nbd unix:ro.sock vol.img");
    AWAIT(rig_file_has("x.out", "ro.sock"));
    rig_run("nbdinfo --is read-only 'nbd+unix:///?socket=ro.sock'");
    rig_run("nbdcopy 'nbd+unix:///?socket=ro.sock' - | cmp - data");
}

Test(main_job, deferd_exports_every_volume_over_tcp)
{
    struct scratch *scratch = rig_scratch();

    rig_configure(
        2, "", SMALL_NODE,
        FILE_VOLUME("1M") ", { name = \"second disk\"; backing = \"2.img\"; size = \"2M\"; }");
    rig_run("sed -i 's/unix:a.sock/%s:%u/' defer.conf", scratch->host, scratch->ports[4]);
    rig_start_all();
    rig_run("nbdinfo --list nbd://%s:%u", scratch->host, scratch->ports[4]);
    rig_expect_output("export=\"vol\"");
    rig_expect_output("export=\"second disk\"");
    rig_run("nbd-client -l %s %u", scratch->host, scratch->ports[4]);
    rig_expect_output("vol\nsecond disk\n");
    rig_run("qemu-io -f raw -c 'write -P 7 1 9' nbd://%s:%u/second%%20disk", scratch->host,
            scratch->ports[4]);
    rig_run("qemu-io -f raw -c 'read -P 7 1 9' 'nbd+unix:///second%%20disk?socket=b.sock'");
    rig_expect(rig_connect("b"), 0, 4096, 0);
}
