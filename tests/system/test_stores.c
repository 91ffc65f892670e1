/* Backing stores that are full, have a bad block, or must keep their connection. */
#include "tests/system/rig.h"

#include <signal.h>

RIG_SUITE(stores);

#define DRAIN "deferctl -c defer.conf drain"

static void start_drain(void)
{
    rig_background("exec " DRAIN);
}

static void expect_one_block_to_stay(const char *offset)
{
    start_drain();
    AWAIT(rig_number("a", "dirty_bytes") == BLOCK_BYTES);
    AWAIT(rig_file_has("a.out", offset));
}

Test(stores, a_bad_block_holds_back_only_itself_and_is_named)
{
    rig_run("truncate -s 8M vol.img");
    rig_nbdkit("--filter=protect file vol.img protect=32768-36863");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    rig_write(rig_connect("a"), 0, 17 * (size_t)BLOCK_BYTES, 1);
    expect_one_block_to_stay("volume vol: cannot destage 4096 bytes at offset 32768");
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: .*as at offset 32768'") == 0);
    cr_assert(rig_image_has(0, 32768, 1) && rig_image_has(36864, 32768, 1));
    rig_expect(rig_connect("b"), 36864, 32768, 1);
    rig_nbdkit("file vol.img");
    rig_run(DRAIN);
    cr_assert(rig_image_has(0, 17 * (size_t)BLOCK_BYTES, 1));
}

/* The write succeeds and the flush fails, as with a bad device behind the page cache. */
Test(stores, a_bad_block_that_fails_the_flush_holds_back_only_itself)
{
    rig_run("truncate -s 8M vol.img");
    rig_nbdkit("eval get_size='echo 8388608' can_write='exit 0' can_flush='exit 0' "
               "pread='dd if=$TMPDIR/vol.img skip=$4 count=$3 iflag=count_bytes,skip_bytes' "
               "pwrite='dd of=$TMPDIR/vol.img seek=$4 conv=notrunc oflag=seek_bytes && "
               "{ test $4 -gt 8192 -o $(($4 + $3)) -le 8192 || touch $TMPDIR/lost; }' "
               "flush='! rm $TMPDIR/lost'");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    rig_write(rig_connect("a"), 0, 5 * (size_t)BLOCK_BYTES, 1);
    rig_write(rig_connect("a"), MIB, BLOCK_BYTES, 1);
    expect_one_block_to_stay("cannot destage 4096 bytes at offset 8192");
}

static void send_what_fits(struct nbd_handle *client)
{
    while (nbd_poll(client, 20) == 1)
        continue;
}

/* Log credit runs out while a few blocks are still free. */
static bool log_is_full(void)
{
    return rig_number("a", "log_used_bytes") + 8 * (uint64_t)BLOCK_BYTES >=
           rig_number("a", "log_capacity_bytes");
}

/* Fills a store of 24 MiB with clean data, and then the log. Returns the write that waits. */
static int64_t fill_store_and_log(struct nbd_handle *client)
{
    int64_t cookie = 0;

    rig_write(rig_connect("s"), 0, 24 * MIB, 1);
    /* Use small writes, which do not trigger the write bypass. */
    for (uint64_t offset = 24 * MIB; offset < 40 * MIB; offset += 64 * KIB)
        cookie = rig_start_write(client, offset, 64 * KIB, 2);
    AWAIT((send_what_fits(client), log_is_full()));
    AWAIT(rig_file_has("a.out", "No space left on device"));
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'blocked: .* is full'") == 0);
    return cookie;
}

static void trim_with_store_and_log_full(uint64_t trimmed_bytes)
{
    struct nbd_handle *client;
    int64_t cookie;

    rig_require(rig_shell("mkdir small && unshare -rm mount -t tmpfs small small") == 0,
                "mount namespaces");
    rig_background("exec unshare -rm sh -c 'mount -t tmpfs -o size=24M small small && "
                   "truncate -s 64M small/vol.img && "
                   "exec nbdkit -f -U store.sock -P store.pid file small/vol.img'");
    AWAIT(rig_file_has("store.pid", "\n"));
    rig_cluster(2, STAY_DIRTY "io_timeout = \"20s\";", SMALL_NODE, NBDKIT_VOLUME);
    client = rig_connect("a");
    cookie = fill_store_and_log(client);
    cr_assert_eq(nbd_aio_command_completed(client, (uint64_t)cookie), 0);
    cr_assert_eq(nbd_trim(rig_connect("a"), trimmed_bytes, 0, 0), 0, "%s", nbd_get_error());
    cr_assert_eq(rig_await_command(client, cookie), 0);
    AWAIT((nbd_poll(client, 0), nbd_aio_in_flight(client) == 0));
    rig_run(DRAIN);
    rig_expect(rig_connect("s"), 0, trimmed_bytes, 0);
    rig_expect(rig_connect("s"), 25 * MIB, 15 * MIB, 2);
}

Test(stores, with_the_store_and_the_log_full_a_trim_passes_and_makes_room)
{
    trim_with_store_and_log_full(24 * MIB);
}

Test(stores, with_the_store_and_the_log_full_a_trim_over_dirty_data_passes_too)
{
    trim_with_store_and_log_full(25 * MIB);
}

/* Reloads. */

static void reload_server(void)
{
    size_t before;

    rig_shell("grep reloaded s.out");
    before = strlen(rig_output());
    scratch_signal(rig_scratch(), "s", SIGHUP);
    AWAIT(rig_shell("grep reloaded s.out") == 0 && strlen(rig_output()) > before);
}

static void grow_and_reload(void)
{
    rig_write(rig_connect("s"), 0, MIB, 1);
    rig_run("truncate -s 2M vol.img");
    reload_server();
    AWAIT(rig_shell("nbdinfo --size 'nbd+unix:///vol?socket=s.sock' | grep 2097152") == 0);
    rig_write(rig_connect("s"), MIB, MIB, 1);
    cr_assert_eq(nbd_flush(rig_connect("s"), 0), 0);
    cr_assert(rig_image_has(0, 2 * MIB, 1));
}

Test(stores, a_reload_keeps_the_connection_to_a_store_that_would_exit)
{
    rig_run("truncate -s 1M vol.img");
    rig_background("exec qemu-nbd -f raw -k $PWD/store.sock --pid-file=store.pid vol.img");
    AWAIT(rig_file_has("store.pid", "\n"));
    rig_cluster(1, SHORT_LEASE "io_timeout = \"5s\";", SMALL_NODE, NBDKIT_VOLUME);
    /* Reload more times than the backlog of qemu-nbd's listening socket has entries. */
    for (unsigned tag = 1; tag <= 5; tag++) {
        reload_server();
        rig_write(rig_connect("a"), 0, MIB, tag);
        cr_assert(rig_image_has(0, MIB, tag));
    }
}

Test(stores, a_reload_finds_growth_without_ever_leaving_the_store_alone)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=exitlast file vol.img");
    rig_cluster(0, "io_timeout = \"5s\";", SMALL_NODE, NBDKIT_VOLUME);
    grow_and_reload();
}

Test(stores, a_reload_finds_the_growth_of_a_store_that_takes_one_client)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=limit file vol.img limit=1");
    rig_cluster(0, "", SMALL_NODE, NBDKIT_VOLUME);
    grow_and_reload();
}

static bool store_has_seen(const char *event, int count)
{
    return rig_shell("test $(grep -c '%s' store.err) = %d", event, count) == 0;
}

Test(stores, connections_that_are_closed_on_purpose_get_a_disc)
{
    rig_nbdkit("-v memory 1M 2>store.err");
    rig_cluster(0, "", SMALL_NODE, NBDKIT_VOLUME);
    reload_server();
    AWAIT(store_has_seen("memory: close", 1));
    cr_assert(store_has_seen("client sent NBD_CMD_DISC", 1));
    cr_assert_eq(rig_terminate("s"), 0);
    AWAIT(store_has_seen("memory: close", 2));
    cr_assert(store_has_seen("client sent NBD_CMD_DISC", 2));
}

Test(stores, a_key_file_in_a_uri_is_found_from_the_folder_of_the_config)
{
    rig_run("psktool -u defer -p store.psk");
    rig_nbdkit("--tls=require --tls-psk=$PWD/store.psk memory 1M");
    rig_configure(0, "", SMALL_NODE,
                  "{ name = \"vol\"; backing = "
                  "\"nbds+unix://defer@/?socket=store.sock&tls-psk-file=store.psk\"; }");
    rig_background("mkdir elsewhere && cd elsewhere && exec nbdsrv -c ../defer.conf -n s");
    AWAIT(rig_file_has("x.out", "started") || rig_file_has("x.out", "store.psk"));
    rig_run(
        "qemu-io -f raw -c 'write -P 7 0 4k' -c 'read -P 7 0 4k' 'nbd+unix:///vol?socket=s.sock'");
}
