/* TRIM and WRITE_ZEROES on each kind of store. */
#include "tests/system/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

RIG_SUITE(trim);

static char device[32];

static uint64_t allocated_kib(void)
{
    rig_run("du -k vol.img");
    return strtoull(rig_output(), NULL, 10);
}

/* The file system may use a second block for the file's extent map. */
static void expect_only_the_first_block_in_use(void)
{
    int image = open(scratch_path(rig_scratch(), "vol.img").text, O_RDONLY | O_CLOEXEC);

    cr_assert_leq(allocated_kib(), 8, "%" PRIu64 " KiB are in use", allocated_kib());
    cr_assert(lseek(image, BLOCK_BYTES, SEEK_DATA) == -1 && errno == ENXIO);
    close(image);
}

static void drain(void)
{
    rig_run("deferctl -c defer.conf drain");
}

/*
 * Serves the loop device that `command` prints. The device lasts until this process and the server
 * have ended.
 */
static void serve_loop_device(const char *command)
{
    char volume[128];

    rig_require(geteuid() == 0 && rig_shell("%s", command) == 0, "root, and loop devices");
    cr_assert_eq(sscanf(rig_output(), "%31s", device), 1);
    cr_assert_geq(open(device, O_RDONLY | O_CLOEXEC), 0);
    rig_run("losetup -d %s", device);
    snprintf(volume, sizeof volume, "{ name = \"vol\"; backing = \"%s\"; }", device);
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, volume);
}

/*
 * ramfs has no fallocate, so the device supports neither discard nor write-zeroes. dm-thin lacks
 * write-zeroes too.
 */
static void serve_plain_device(void)
{
    serve_loop_device("mkdir ram && unshare -m sh -c 'mount -t ramfs ram ram && "
                      "truncate -s 16M ram/disk && losetup -f --show ram/disk'");
}

static uint64_t device_figure(int field)
{
    rig_run("awk '{print $%d}' /sys/block/%s/stat", field, device + strlen("/dev/"));
    return strtoull(rig_output(), NULL, 10);
}

/* Both ends of the trim are unaligned. It starts in data, and ends in a hole. */
static void trim_most(const char *node)
{
    struct nbd_handle *server = rig_connect("s");

    rig_write(server, 0, MIB, 1);
    rig_write(server, 5 * MIB, 8192, 1);
    cr_assert_eq(nbd_flush(server, 0), 0);
    cr_assert_eq(nbd_trim(rig_connect(node), 16 * MIB - 1100, 1000, 0), 0, "%s", nbd_get_error());
}

static void expect_most_trimmed(void)
{
    struct nbd_handle *server = rig_connect("s");

    drain();
    rig_expect(server, 0, 1000, 1);
    rig_expect(server, 1000, 16 * MIB - 1000, 0);
}

static void expect_trims_to_free_the_image(void)
{
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        trim_most(both_daemons[i]);
        expect_most_trimmed();
        expect_only_the_first_block_in_use();
    }
}

static void serve_nbdkit(const char *arguments)
{
    rig_run("truncate -s 16M vol.img");
    rig_nbdkit(arguments);
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
}

Test(trim, a_file_is_freed_and_no_ragged_end_is_allocated)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("16M"));
    expect_trims_to_free_the_image();
}

Test(trim, a_device_gets_a_discard)
{
    serve_loop_device("truncate -s 16M vol.img && losetup -f --show vol.img");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        uint64_t discarded_sectors = device_figure(14);

        trim_most(both_daemons[i]);
        expect_most_trimmed();
        cr_assert_eq(device_figure(14) - discarded_sectors, (16 * MIB - 8192) / 512);
        expect_only_the_first_block_in_use();
    }
}

Test(trim, a_device_without_discard_is_written_only_where_it_had_data)
{
    uint64_t written_sectors;

    serve_plain_device();
    trim_most("a");
    written_sectors = device_figure(7);
    expect_most_trimmed();
    cr_assert_eq(device_figure(7) - written_sectors, (MIB + 8192) / 512);
}

Test(trim, a_fast_zero_that_a_device_refuses_keeps_the_writes_before_it)
{
    struct nbd_handle *server;

    serve_plain_device();
    server = rig_connect("s");
    rig_write(server, 0, MIB, 1);
    cr_assert_eq(nbd_flush(server, 0), 0);
    rig_write(server, 0, MIB, 2);
    EXPECT_ERROR(nbd_zero(server, MIB, 0, LIBNBD_CMD_FLAG_FAST_ZERO), ENOTSUP);
    cr_assert_eq(nbd_flush(server, 0), 0);
    rig_expect(server, 0, MIB, 2);
}

Test(trim, an_nbd_store_that_cannot_zero_is_freed)
{
    serve_nbdkit("--filter=nozero file vol.img");
    expect_trims_to_free_the_image();
}

Test(trim, an_nbd_store_that_zeros_by_writing_and_has_no_block_status_is_freed)
{
    serve_nbdkit("--filter=noextents --filter=nozero file vol.img zeromode=emulate");
    expect_trims_to_free_the_image();
}

Test(trim, an_nbd_store_that_ignores_trims_reads_as_zeros_and_does_not_grow)
{
    rig_run("truncate -s 16M vol.img");
    rig_background("exec qemu-nbd -t -f raw --discard=ignore -k $PWD/store.sock vol.img");
    AWAIT(rig_shell("nbdinfo --size 'nbd+unix:///?socket=store.sock'") == 0);
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        trim_most(both_daemons[i]);
        expect_most_trimmed();
        cr_assert_leq(allocated_kib(), 1024 + 8 + 4); /* 4 for the file's extent map */
    }
}

Test(trim, it_stays_a_trim_at_the_keeper_and_in_the_logs)
{
    serve_nbdkit("--filter=nozero file vol.img");
    trim_most("a");
    cr_assert_eq(nbd_flush(rig_connect("a"), 0), 0);
    rig_kill("ab");
    rig_run("rm a/log");
    rig_start_all();
    expect_most_trimmed();
    expect_only_the_first_block_in_use();
}

/* A store does not guarantee that a discarded range keeps reading as zeros. */
Test(trim, write_zeroes_never_rests_on_a_discard)
{
    serve_nbdkit("--filter=log --filter=nozero file vol.img logfile=store.log");
    cr_assert_eq(nbd_zero(rig_connect("a"), MIB, 0, 0), 0);
    drain();
    cr_assert_geq(allocated_kib(), 1024);
    cr_assert_not(rig_file_has("store.log", "Trim"));
}

/* Checks nbdkit's log, because its blocksize-policy filter does not check every command. */
static void expect_no_request_above_64_kib(void)
{
    rig_run(
        "grep -o 'count=0x[0-9a-f]*' store.log | cut -d= -f2 | sort -u | xargs printf '%%d\\n' | "
        "sort -n | tail -n 1");
    cr_assert_str_eq(rig_output(), "65536\n");
}

Test(trim, all_requests_fit_the_limits_of_an_nbd_store)
{
    serve_nbdkit("--filter=log --filter=blocksize-policy file vol.img logfile=store.log "
                 "blocksize-minimum=512 blocksize-maximum=64K blocksize-error-policy=error");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_write(handle, 0, 2 * MIB, 2);
        drain();
        cr_assert_eq(nbd_zero(handle, MIB - 3, 1, 0), 0);
        cr_assert_eq(nbd_zero(handle, MIB, MIB, LIBNBD_CMD_FLAG_NO_HOLE), 0);
        drain();
        cr_assert(rig_image_has(0, 1, 2) && rig_image_has(1, MIB - 3, 0));
        cr_assert(rig_image_has(MIB - 2, 2, 2) && rig_image_has(MIB, MIB, 0));
    }
    expect_no_request_above_64_kib();
    expect_trims_to_free_the_image();
    rig_run("nbdinfo --map 'nbd+unix:///vol?socket=s.sock'");
    expect_no_request_above_64_kib();
}

Test(trim, a_fast_zero_is_split_to_the_limits_too)
{
    struct nbd_handle *server;

    serve_nbdkit("--filter=log --filter=blocksize-policy memory 16M logfile=store.log "
                 "blocksize-maximum=64K blocksize-error-policy=error");
    server = rig_connect("s");
    rig_write(server, 0, MIB, 1);
    cr_assert_eq(nbd_zero(server, MIB, 0, LIBNBD_CMD_FLAG_FAST_ZERO), 0, "%s", nbd_get_error());
    rig_expect(server, 0, MIB, 0);
    expect_no_request_above_64_kib();
}
