/* Faults that users have met in other NBD servers and block caches. */
#include "tests/system/rig.h"

#include <errno.h>
#include <signal.h>

RIG_SUITE(field);

/*
 * A store with a write cache, written in shell. If the file `fail` exists, the next flush removes
 * it, drops the cache and fails. If `hold` exists, the next write renames it to `held`, and waits
 * until `go` exists.
 */
static void start_scripted_store(void)
{
    rig_run("truncate -s 1M vol.img cache.img");
    rig_nbdkit("eval thread_model='echo parallel' get_size='echo 1M' "
               "pread=\"dd if=$PWD/cache.img skip=\\$4 count=\\$3 iflag=count_bytes,skip_bytes "
               "status=none\" "
               "pwrite=\"cd $PWD; if mv hold held 2>/dev/null; then until [ -e go ]; do sleep "
               "0.01; done; fi; "
               "dd of=cache.img seek=\\$4 oflag=seek_bytes conv=notrunc status=none\" "
               "flush=\"cd $PWD; if rm fail 2>/dev/null; then cp vol.img cache.img; echo EIO >&2; "
               "exit 1; fi; "
               "dd if=cache.img of=vol.img conv=notrunc status=none\"");
}

Test(field, a_second_instance_is_refused_and_changes_nothing)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    rig_kill("abs");
    rig_run("test -S a.sock && test -S s.sock");
    rig_start_all();
    handle = rig_connect("a");
    rig_write(handle, 0, BLOCK_BYTES, 1);
    rig_run(
        "ls -i a.sock s.sock >before; head -c 128k a/log | cksum >>before; cksum s/state >>before");
    rig_run("deferd -c defer.conf -n a & nbdsrv -c defer.conf; test $? = 1 && { wait $!; test $? = "
            "1; }");
    rig_expect_output("a/log is in use by another process");
    rig_expect_output("s/state is in use by another process");
    cr_assert_eq(rig_shell("truncate -s 1M other.img; nbdsrv --nbd unix:a.sock other.img"), 1);
    rig_expect_output("Address already in use");
    rig_run("{ ls -i a.sock s.sock; head -c 128k a/log | cksum; cksum s/state; } | cmp - before");
    rig_expect(handle, 0, BLOCK_BYTES, 1);
    rig_expect(rig_connect("a"), 0, BLOCK_BYTES, 1);
}

Test(field, a_write_to_a_read_only_export_gets_eperm_and_the_connection_lives)
{
    uint8_t bytes[BLOCK_BYTES] = {1};

    rig_run("truncate -s 1M vol.img");
    rig_cluster(2, "", SMALL_NODE, "{ name = \"vol\"; backing = \"vol.img\"; read_only = true; }");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        cr_assert_eq(nbd_is_read_only(handle), 1);
        nbd_set_strict_mode(handle, 0);
        cr_assert_eq(nbd_pwrite(handle, bytes, sizeof bytes, 0, 0), -1);
        cr_assert_eq(nbd_get_errno(), EPERM);
        rig_expect(handle, 0, BLOCK_BYTES, 0);
    }
}

Test(field, after_a_failed_backing_flush_a_drain_succeeds_only_with_the_data_written_again)
{
    start_scripted_store();
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    rig_write(rig_connect("a"), 0, 65536, 1);
    rig_run("touch fail; deferctl -c defer.conf drain; test ! -e fail");
    cr_assert(rig_image_has(0, 65536, 1));
}

Test(field, after_a_failed_backing_flush_no_flush_covers_a_write_that_the_server_has_dropped)
{
    struct nbd_handle *handle;

    start_scripted_store();
    rig_cluster(0, "", SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("s");
    rig_write(handle, 0, 65536, 1);
    rig_run("touch fail");
    cr_assert_eq(nbd_flush(handle, 0), -1);
    cr_assert_eq(nbd_flush(rig_connect("s"), 0), -1);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    cr_assert(rig_volume_is("blocked"));
}

Test(field, trimming_and_zeroing_4_gib_frees_the_space_in_flat_ram)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("5G"));
    for (size_t i = 0; i < 2 * COUNT_OF(both_daemons); i++) {
        const char *node = both_daemons[i / 2];
        struct nbd_handle *handle = rig_connect(node);
        uint64_t before_kib;

        rig_write(handle, 3 * GIB, 2 * MIB, 1);
        rig_run("deferctl -c defer.conf drain && test $(du -k vol.img | cut -f1) -ge 2048");
        before_kib = rig_memory_kib(node, "VmHWM");
        cr_assert_eq((i % 2 ? nbd_zero : nbd_trim)(handle, 0xfffff000, 0, 0), 0);
        rig_expect(handle, 3 * GIB, BLOCK_BYTES, 0);
        rig_run("deferctl -c defer.conf drain && test $(du -k vol.img | cut -f1) -lt 64");
        cr_assert_lt(rig_memory_kib(node, "VmHWM"), before_kib + 2048);
    }
}

Test(field, both_sides_of_the_edge_of_a_zeroed_range_are_right)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_write(handle, 0, 131072, 1);
        cr_assert_eq(nbd_zero(handle, 100000, 0, 0), 0);
        rig_expect(handle, 0, 100000, 0);
        rig_expect(handle, 100000, 31072, 1);
        rig_run("deferctl -c defer.conf drain");
        cr_assert(rig_image_has(0, 100000, 0) && rig_image_has(100000, 31072, 1));
    }
}

Test(field, eight_writes_at_once_to_one_cold_block_all_survive_and_wait_for_no_read)
{
    struct nbd_handle *handle;
    int64_t cookies[8];

    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=delay file vol.img rdelay=50ms wdelay=50ms");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    for (unsigned i = 0; i < COUNT_OF(cookies); i++)
        cookies[i] = rig_start_write(handle, 8192 + 512 * i, 512, 1);
    for (unsigned i = 0; i < COUNT_OF(cookies); i++)
        cr_assert_eq(rig_await_command(handle, cookies[i]), 0);
    rig_expect(handle, 8192, BLOCK_BYTES, 1);
    cr_assert_eq(rig_number("a", "read_server_blocks"), 0);
    rig_expect(rig_connect("b"), 8192, BLOCK_BYTES, 1);
}

Test(field, writes_across_2_to_the_31_32_and_41_read_back)
{
    static const unsigned powers[] = {31, 32, 41};
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("3T"));
    handle = rig_connect("a");
    for (size_t i = 0; i < COUNT_OF(powers); i++)
        rig_write(handle, ((uint64_t)1 << powers[i]) - 5000, 10000, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("abs");
    rig_start_all();
    for (size_t i = 0; i < COUNT_OF(powers); i++) {
        rig_expect(rig_connect("b"), ((uint64_t)1 << powers[i]) - 5000, 10000, 1);
        cr_assert(rig_image_has(((uint64_t)1 << powers[i]) - 5000, 10000, 1));
    }
    rig_expect(rig_connect("s"), 0, 10000, 0);
}

/* Write A is held at the store, its connection drops, and write B follows on a new one. */
static void overtake_a_held_write(const char *node)
{
    struct nbd_handle *first = rig_connect(node), *second;
    int64_t cookie;

    rig_run("rm -f go held; touch hold");
    rig_start_write(first, 0, BLOCK_BYTES, 1);
    AWAIT(rig_shell("test -e held") == 0);
    rig_disconnect(first);
    second = rig_connect(node);
    cookie = rig_start_write(second, 0, BLOCK_BYTES, 2);
    rig_write(second, 65536, BLOCK_BYTES, 3); /* so the daemon has received B */
    rig_run("touch go");
    cr_assert_eq(rig_await_command(second, cookie), 0);
    rig_expect(second, 0, BLOCK_BYTES, 2);
    rig_run("deferctl -c defer.conf drain");
    cr_assert(rig_image_has(0, BLOCK_BYTES, 2));
}

Test(field, a_write_held_at_the_store_never_lands_over_its_successor)
{
    start_scripted_store();
    rig_cluster(1, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME); /* a lone client writes through */
    overtake_a_held_write("s");
    overtake_a_held_write("a");
}

Test(field, a_write_held_by_the_keeper_never_lands_over_its_successor)
{
    struct nbd_handle *first, *second;
    int64_t cookie;

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    first = rig_connect("a");
    rig_write(first, 65536, BLOCK_BYTES, 3);
    scratch_signal(rig_scratch(), "b", SIGSTOP);
    rig_start_write(first, 0, BLOCK_BYTES, 1);
    AWAIT(rig_number("a", "dirty_bytes") == 2 * (uint64_t)BLOCK_BYTES);
    rig_disconnect(first);
    second = rig_connect("a");
    cookie = rig_start_write(second, 0, BLOCK_BYTES, 2);
    scratch_signal(rig_scratch(), "b", SIGCONT);
    cr_assert_eq(rig_await_command(second, cookie), 0);
    rig_expect(second, 0, BLOCK_BYTES, 2);
    rig_expect(rig_connect("b"), 0, BLOCK_BYTES, 2);
}

Test(field, a_cold_read_finds_a_free_thread_at_a_store_that_destage_keeps_busy)
{
    struct nbd_handle *handle;

    rig_run("truncate -s 32M vol.img");
    rig_nbdkit("--filter=delay file vol.img wdelay=600");
    rig_cluster(2, SHORT_LEASE "log_interval = \"10ms\";", SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    for (uint64_t i = 0; i < 500; i++)
        rig_write(handle, i * 8192, BLOCK_BYTES, 1);
    AWAIT(rig_number("a", "oldest_dirty_ms") > 500);
    rig_expect(handle, 16 * MIB, BLOCK_BYTES, 0);
    cr_assert_eq(rig_number("a", "destaged_bytes"), 0);
    cr_assert_eq(rig_number("a", "read_server_blocks"), 1);
}

Test(field, zeros_and_writes_reach_the_store_in_their_order)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    for (int flushes = 0; flushes < 2; flushes++) {
        rig_write(handle, 0, 65536, 1);
        cr_assert(!flushes || nbd_flush(handle, 0) == 0);
        cr_assert_eq(nbd_zero(handle, 65536, 0, 0), 0);
        rig_run("deferctl -c defer.conf drain");
        cr_assert(rig_image_has(0, 65536, 0));
        cr_assert_eq(nbd_trim(handle, 65536, 0, 0), 0);
        cr_assert(!flushes || nbd_flush(handle, 0) == 0);
        rig_write(handle, 0, 65536, 2);
        rig_run("deferctl -c defer.conf drain");
        cr_assert(rig_image_has(0, 65536, 2));
    }
}

Test(field, an_old_log_never_replays_over_the_next_writer)
{
    struct nbd_handle *first, *second;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("32M"));
    first = rig_connect("a");
    rig_write(first, 0, 65536, 1);
    rig_write(first, 16 * MIB, 65536, 1); /* keeps its stream open */
    cr_assert_eq(nbd_flush(first, 0), 0);
    second = rig_connect("b");
    rig_write(second, 0, 65536, 2);
    rig_expect(rig_connect("s"), 0, 65536, 2); /* makes b destage it */
    rig_kill("ab");
    rig_start_all();
    rig_run("deferctl -c defer.conf drain");
    rig_expect(rig_connect("a"), 0, 65536, 2);
    cr_assert(rig_image_has(0, 65536, 2) && rig_image_has(16 * MIB, 65536, 1));
}

static void stop_with_dirty_data(void)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 65536, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("abs");
}

Test(field, a_log_from_another_cluster_is_refused_untouched)
{
    stop_with_dirty_data();
    rig_run("mv s first; cksum a/log >before");
    scratch_start(rig_scratch(), "s");
    cr_assert_eq(rig_shell("deferd -c defer.conf -n a"), 1);
    rig_expect_output("belongs to another cluster");
    rig_run("cksum a/log | cmp - before");
    rig_kill("s");
    rig_run("rm -r s; mv first s");
    rig_start_all();
    rig_expect(rig_connect("a"), 0, 65536, 1);
}

Test(field, a_server_state_from_before_the_logs_is_refused)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    rig_kill("abs");
    rig_run("cp -r s old");
    stop_with_dirty_data();
    rig_run("rm -r s; mv old s; cksum a/log >before");
    scratch_start(rig_scratch(), "s");
    cr_assert_eq(rig_shell("deferd -c defer.conf -n a"), 1);
    rig_expect_output("newer than the server's state");
    rig_run("cksum a/log | cmp - before");
}

Test(field, a_volume_with_dirty_data_must_stay_in_the_config_and_writable)
{
    stop_with_dirty_data();
    cr_assert_eq(rig_shell("sed 's/\"vol\"/\"new\"/' defer.conf >x.conf; nbdsrv -c x.conf"), 1);
    rig_expect_output("volume vol may have dirty data, but is not in the config");
    cr_assert_eq(rig_shell("sed 's/size = \"1M\"/read_only = true/' defer.conf >x.conf; "
                           "nbdsrv -c x.conf"),
                 1);
    rig_expect_output("is `read_only` now");
    rig_start_all();
    rig_expect(rig_connect("s"), 0, 65536, 1);
}

Test(field, a_log_that_holds_other_data_is_refused_untouched)
{
    static const char *const makers[] = {
        "truncate -s 16M a/log; mkfs.ext4 -q a/log",
        "echo notes >a/log",
        "truncate -s 15M a/log; head -c 512 /dev/urandom >>a/log",
    };

    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(makers); i++) {
        rig_run("rm -rf a; mkdir a; %s; cksum a/log >before", makers[i]);
        cr_assert_eq(rig_shell("deferd -c defer.conf -n a"), 1);
        rig_expect_output("holds other data");
        rig_run("cksum a/log | cmp - before");
    }
}

Test(field, a_log_that_was_given_a_new_use_is_refused_though_a_superblock_is_left)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_kill("abs");
    rig_run("mkswap -q a/log && chmod 644 a/log && cksum a/log >before");
    cr_assert_eq(rig_shell("deferd -c defer.conf -n a"), 1);
    rig_expect_output("holds other data (swap)");
    rig_run("cksum a/log | cmp - before && test $(stat -c %%a a/log) = 644");
}

Test(field, a_log_or_image_that_qemu_has_open_is_refused)
{
    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("mkdir a; truncate -s 16M a/log vol.img");
    rig_background("exec qemu-nbd -t -f raw -k $PWD/1.sock a/log");
    rig_background("exec qemu-nbd -t -f raw -k $PWD/2.sock vol.img");
    AWAIT(rig_shell("nbdinfo 'nbd+unix://?socket=1.sock' && nbdinfo 'nbd+unix://?socket=2.sock'") ==
          0);
    rig_run("deferd -c defer.conf -n a & nbdsrv -c defer.conf; test $? = 1 && { wait $!; test $? = "
            "1; }");
    rig_expect_output("a/log is in use by another process");
    rig_expect_output("vol.img is in use by another process");
}

Test(field, a_backup_through_the_server_has_the_dirty_data)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("4M"));
    rig_write(rig_connect("a"), 12345, MIB, 1);
    rig_run("nbdcopy 'nbd+unix:///vol?socket=s.sock' backup && deferctl -c defer.conf drain && cmp "
            "backup vol.img");
    cr_assert(rig_image_has(12345, MIB, 1));
}
