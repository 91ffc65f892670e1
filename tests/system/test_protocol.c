/* Tests NBD options and commands against both daemons, with raw sockets and with real clients. */
#include "tests/system/raw.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

RIG_SUITE(protocol);

#define URI(name) "'nbd+unix:///" name "?socket=%s.sock'"

Test(protocol, export_name_works_with_and_without_its_zeros_and_closes_on_a_wrong_name)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("1000001"));
    for (size_t i = 0; i < 2 * COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = nbd_create();

        /* Without fixed newstyle, libnbd can only use NBD_OPT_EXPORT_NAME. */
        nbd_set_handshake_flags(handle, i % 2 ? LIBNBD_HANDSHAKE_FLAG_NO_ZEROES : 0);
        nbd_set_export_name(handle, "vol");
        cr_assert_eq(nbd_connect_unix(handle, raw_node(both_daemons[i / 2])->nbd.host), 0);
        cr_assert_eq(nbd_get_size(handle), 1000001);
        rig_write(handle, 999999, 2, 1);
        rig_expect(handle, 999999, 2, 1);
        nbd_close(handle);
        handle = nbd_create();
        nbd_set_handshake_flags(handle, 0);
        nbd_set_export_name(handle, "./vol.img");
        cr_assert_eq(nbd_connect_unix(handle, raw_node(both_daemons[i / 2])->nbd.host), -1);
        nbd_close(handle);
    }
}

Test(protocol, real_clients_list_the_exports_and_learn_what_they_can_do)
{
    static const char *const facts[] = {"export=\"vol\"",
                                        "export=\"../gold \xc3\xa9\"",
                                        "base:allocation",
                                        "can_cache: true",
                                        "can_df: true",
                                        "can_fast_zero: true",
                                        "can_fua: true",
                                        "can_multi_conn: true",
                                        "can_trim: true",
                                        "is_read_only: true",
                                        "block_size_minimum: 1\n",
                                        "block_size_preferred: 4096",
                                        "block_size_maximum: 67108864"};

    rig_run("truncate -s 1M gold.img");
    rig_cluster(2, "", SMALL_NODE,
                FILE_VOLUME("1M") ", { name = \"../gold \xc3\xa9\"; backing = \"gold.img\"; "
                                  "read_only = true; }");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        rig_run("nbdinfo --list " URI(""), both_daemons[i]);
        for (size_t j = 0; j < COUNT_OF(facts); j++)
            rig_expect_output(facts[j]);
        rig_run("nbd-client -l -u %s.sock", both_daemons[i]);
        rig_expect_output("\nvol\n../gold \xc3\xa9\n");
        rig_run("qemu-nbd -L -k $PWD/%s.sock", both_daemons[i]);
        rig_expect_output("exports available: 2");
        cr_assert_eq(rig_shell("nbdinfo " URI("gold.img"), both_daemons[i]), 1);
    }
}

Test(protocol, qemu_io_and_qemu_img_work_at_odd_bytes_and_see_the_holes)
{
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("64M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        rig_run("qemu-io -f raw " URI(
                    "vol") " -c 'discard 0 64M' -c 'write -P 7 1001 70001' "
                           "-c 'write -f -P 8 32M 3M' -c 'write -z -u 2001 100' -c 'write -z -n -u "
                           "33M 1M' "
                           "-c flush -c 'read -P 7 1001 1000' -c 'read -P 0 2001 100' "
                           "-c 'read -P 7 2101 68901' -c 'read -P 0 33M 1M' -c 'read -P 8 34M 1M' "
                           "-d unmap",
                both_daemons[i]);
        cr_assert_null(strstr(rig_output(), "fail"), "%s", rig_output());
        rig_run("qemu-img convert -f raw -O qcow2 " URI(
                    "vol") " copy && "
                           "test $(stat -c %%s copy) -lt 3000000 && qemu-img map -f raw --output "
                           "json " URI("vol"),
                both_daemons[i], both_daemons[i]);
        rig_expect_output("\"start\": 34603008, \"length\": 1048576, \"depth\": 0, \"present\": "
                          "true, \"zero\": true");
        rig_run("deferctl -c defer.conf drain && qemu-img compare copy vol.img");
    }
}

Test(protocol, block_status_at_a_client_counts_dirty_data_anywhere_and_destages_none_of_its_own)
{
    static const char map[] =
        "nbdinfo --map " URI("vol") " | awk '{printf \"%%s+%%s:%%s \", $1, $2, $3}'";
    struct nbd_handle *a, *b;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("3G"));
    rig_write(rig_connect("s"), 0, 65536, 1);
    a = rig_connect("a");
    rig_write(a, MIB, 8192, 2);
    cr_assert_eq(nbd_trim(a, 4096, 8192, 0), 0);
    cr_assert_eq(nbd_zero(a, 4096, 16384, LIBNBD_CMD_FLAG_NO_HOLE), 0);
    rig_run(map, "a");
    cr_assert_str_eq(rig_output(), "0+8192:0 8192+4096:3 12288+4096:0 16384+4096:2 20480+45056:0 "
                                   "65536+983040:3 1048576+8192:0 1056768+3220168704:3 ");
    cr_assert_eq(rig_number("a", "destaged_bytes"), 0);
    b = rig_connect("b");
    rig_write(b, 2 * GIB, 4096, 3);
    cr_assert_eq(rig_number("b", "dirty_bytes"), 4096);
    rig_run(map, "a");
    rig_expect_output(":3 2147483648+4096:0 2147487744+");
    rig_run(map, "b");
    rig_expect_output(":3 1048576+8192:0 1056768+");
}

static int count_chunk(void *count, const void *bytes, size_t length, uint64_t offset,
                       unsigned status, int *error)
{
    (void)bytes;
    (void)offset;
    *(int *)count += length > 0 && status == LIBNBD_READ_DATA;
    *error = 0;
    return 0;
}

Test(protocol, payloads_of_64_mib_work_in_bounded_ram_and_larger_ones_are_refused)
{
    uint8_t *bytes = calloc(1, 64 * MIB + 1), *expected = malloc(64 * MIB);

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("65M"));
    for (unsigned i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);
        int simple = raw_open(both_daemons[i]), count = 0;

        rig_write(handle, 1, 64 * MIB, i + 1);
        rig_fill(expected, 1, 64 * MIB, i + 1);
        cr_assert_eq(nbd_pread_structured(handle, bytes, 64 * MIB, 1,
                                          (nbd_chunk_callback){count_chunk, &count, NULL},
                                          LIBNBD_CMD_FLAG_DF),
                     0, "%s", nbd_get_error());
        cr_assert(count == 1 && memcmp(bytes, expected, 64 * MIB) == 0);
        raw_request(simple, NBD_READ, 0, 0, 64 * MIB + 1);
        cr_assert_eq(raw_reply(simple), NBD_EINVAL);
        raw_request(simple, NBD_WRITE, 0, 0, 64 * MIB + 1);
        raw_put(simple, bytes, 64 * MIB + 1);
        cr_assert_eq(raw_reply(simple), NBD_EINVAL);
        raw_request(simple, NBD_READ, NBD_DONT_FRAGMENT, 0, 1);
        cr_assert_eq(raw_reply(simple), NBD_EINVAL);
        raw_request(simple, NBD_BLOCK_STATUS, 0, 0, 1);
        cr_assert_eq(raw_reply(simple), NBD_EINVAL);
        raw_request(simple, NBD_READ, 0, 1, 64 * MIB);
        cr_assert_eq(raw_reply(simple), 0);
        raw_get(simple, memset(bytes, 0, 64 * MIB), 64 * MIB);
        cr_assert_eq(memcmp(bytes, expected, 64 * MIB), 0);
        close(simple);
        rig_expect_bounded(both_daemons[i]);
    }
    free(bytes);
    free(expected);
}

Test(protocol, a_long_read_that_fails_half_way_never_passes_for_data)
{
    uint8_t *bytes = malloc(40 * MIB);

    rig_run("printf '0 + 1\\n0 0x2000000 +\\n0x2000000 0x1000 -\\n0x2001000 0x1fff000 +\\n' >map; "
            "truncate -s 64M vol.img");
    rig_nbdkit("--filter=ddrescue file vol.img ddrescue-mapfile=map");
    rig_cluster(
        2, "", SMALL_NODE,
        "{ name = \"vol\"; backing = \"nbd+unix:///?socket=store.sock\"; read_only = true; }");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);
        int simple = raw_open(both_daemons[i]);

        EXPECT_ERROR(nbd_pread(handle, bytes, 40 * MIB, 0, 0), EIO);
        rig_expect(handle, 0, MIB, 0);
        raw_request(simple, NBD_READ, 0, 30 * MIB, 4 * MIB);
        cr_assert_eq(raw_reply(simple), NBD_EIO);
        raw_request(simple, NBD_READ, 0, 0, 40 * MIB);
        cr_assert_eq(raw_reply(simple), 0);
        cr_assert_leq(recv(simple, bytes, 40 * MIB, MSG_WAITALL), (ssize_t)(32 * MIB));
        raw_expect_hang_up(simple);
    }
    free(bytes);
}

Test(protocol, no_hole_keeps_the_space_and_a_fast_zero_frees_it)
{
    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("3G"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_write(handle, 0, 4 * MIB, 1);
        cr_assert_eq(nbd_zero(handle, 4 * MIB, 0, LIBNBD_CMD_FLAG_NO_HOLE), 0);
        rig_expect(handle, 0, 4 * MIB, 0);
        rig_run("deferctl -c defer.conf drain && test $(du -k vol.img | cut -f1) -ge 4096");
        rig_write(handle, 0, 2, 1);
        rig_write(handle, 3 * GIB - 2, 2, 1);
        cr_assert_eq(nbd_zero(handle, 3 * GIB - 2, 1, LIBNBD_CMD_FLAG_FAST_ZERO), 0);
        rig_run("deferctl -c defer.conf drain && test $(du -k vol.img | cut -f1) -lt 64");
        cr_assert(rig_image_has(0, 1, 1) && rig_image_has(1, MIB, 0) &&
                  rig_image_has(3 * GIB - 2, 1, 0) && rig_image_has(3 * GIB - 1, 1, 1));
    }
}

Test(protocol, a_fast_zero_that_would_be_slow_is_refused_and_changes_nothing)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=nozero file vol.img");
    rig_cluster(1, "", SMALL_NODE, NBDKIT_VOLUME); /* a lone client writes through */
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_write(handle, 0, MIB, 1);
        EXPECT_ERROR(nbd_zero(handle, MIB - 1, 1, LIBNBD_CMD_FLAG_FAST_ZERO), ENOTSUP);
        rig_expect(handle, 0, MIB, 1);
        cr_assert_eq(nbd_zero(handle, MIB - 1, 1, 0), 0);
        rig_expect(handle, 1, MIB - 1, 0);
    }
}

Test(protocol, after_cache_a_read_needs_no_store)
{
    rig_run("head -c 4M /dev/zero >vol.img");
    rig_nbdkit("--filter=error file vol.img error-pread-rate=1 error-pread-file=$PWD/fail");
    rig_cluster(2, "", SMALL_NODE, NBDKIT_VOLUME);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        struct nbd_handle *handle = rig_connect(both_daemons[i]);

        rig_run("rm -f fail");
        cr_assert_eq(nbd_cache(handle, MIB, i * MIB, 0), 0);
        rig_run("touch fail");
        rig_expect(handle, i * MIB, MIB, 0);
        EXPECT_ERROR(nbd_cache(handle, 1, 4 * MIB - 1, 0), EIO);
    }
}

Test(protocol, one_flush_covers_the_writes_of_all_connections)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=cache file vol.img cache=writeback");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    rig_write(rig_connect("s"), 0, 65536, 1);
    cr_assert_not(rig_image_has(0, 65536, 1));
    cr_assert_eq(nbd_flush(rig_connect("s"), 0), 0);
    cr_assert(rig_image_has(0, 65536, 1));
    rig_write(rig_connect("a"), 65536, 65536, 2);
    cr_assert_eq(nbd_flush(rig_connect("a"), 0), 0);
    rig_kill("abs");
    rig_start_all();
    rig_expect(rig_connect("b"), 65536, 65536, 2);
}

Test(protocol, requests_ahead_of_disc_are_answered_though_the_client_has_ended_its_side)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=delay file vol.img rdelay=20ms");
    rig_cluster(2, "", SMALL_NODE, NBDKIT_VOLUME);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        int descriptor = raw_open(both_daemons[i]);
        uint8_t byte;

        raw_request(descriptor, NBD_READ, 0, i * 65536, 1);
        raw_request(descriptor, NBD_DISCONNECT, 0, 0, 0);
        shutdown(descriptor, SHUT_WR);
        cr_assert_eq(raw_reply(descriptor), 0);
        raw_get(descriptor, &byte, 1);
        raw_expect_hang_up(descriptor);
    }
}

static void overtake_unread_write(uint64_t base)
{
    static const uint8_t payload[70000] = {9};
    struct nbd_handle *next = rig_connect("a");
    int dead = raw_open("a");

    rig_write(next, base + MIB, 1, 1);
    scratch_signal(rig_scratch(), "b", SIGSTOP);
    /*
     * Send more requests than deferd admits at once, and then more bytes than it buffers. It then
     * cannot read as far as the end of the connection.
     */
    for (uint64_t i = 0; i < 256; i++)
        AWAIT(raw_request(dead, NBD_WRITE_ZEROES, 0, base + MIB + i * BLOCK_BYTES, BLOCK_BYTES));
    raw_request(dead, NBD_WRITE, 0, base, BLOCK_BYTES);
    raw_put(dead, payload, BLOCK_BYTES);
    raw_request(dead, NBD_WRITE, 0, base + BLOCK_BYTES, sizeof payload);
    raw_put(dead, payload, sizeof payload);
    AWAIT(rig_number("a", "dirty_bytes") >= MIB);
    close(dead);
    rig_start_write(next, base, BLOCK_BYTES, 2);
    AWAIT(rig_number("a", "dirty_bytes") >= MIB + BLOCK_BYTES);
    scratch_signal(rig_scratch(), "b", SIGCONT);
    rig_run("deferctl -c defer.conf drain");
    rig_expect(next, base, BLOCK_BYTES, 2);
}

Test(protocol, what_a_dead_connection_left_unread_never_lands_over_its_successor)
{
    rig_cluster(2, "lease = \"1m\";", "cache = \"64M\"; log_size = \"64M\";", FILE_VOLUME("4M"));
    overtake_unread_write(0);
    rig_kill("a");
    rig_run("sed -i 's/unix:a.sock/%s:10809/' defer.conf", rig_scratch()->host);
    rig_reload();
    rig_start_all();
    overtake_unread_write(2 * MIB);
    /* `ss` shows another timer in place of keepalive until TCP has acknowledged the last reply. */
    AWAIT(rig_shell("ss -tno state established '( src %s:10809 )' | grep keepalive",
                    rig_scratch()->host) == 0);
}
