/*
 * NBD clients that are too many, too slow or too demanding delay no others, and RAM stays bounded.
 */
#include "nbd/server.h"
#include "tests/system/raw.h"

#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

RIG_SUITE(limits);

/* A daemon reserves its pools at startup, so the limit allows only 16 MiB more than it has. */
static void cap_memory(const char *node)
{
    if (!RIG_IS_SANITIZED)
        rig_run("prlimit --pid %d --data=%" PRIu64, rig_pid(node),
                rig_memory_kib(node, "VmData") * KIB + 16 * MIB);
}

static void expect_service(struct nbd_handle *handle, unsigned tag)
{
    rig_write(handle, 64 * MIB, 2 * MIB, tag);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_expect(handle, 64 * MIB, 2 * MIB, tag);
}

static void misbehave(int descriptor, int manner)
{
    static const uint8_t payload[200000];

    if (manner == 0) { /* never reads the replies to large reads */
        for (int count = 0; count < 64; count++)
            raw_request(descriptor, NBD_READ, 0, 0, count % 2 ? 64 * MIB : MIB);
    } else if (manner == 1) { /* never reads the replies to many small reads */
        while (raw_request(descriptor, NBD_READ, 0, 4095, 2))
            continue;
    } else if (manner == 2) { /* never reads the error replies to invalid commands */
        while (raw_request(descriptor, 99, 0, 0, 0))
            continue;
    } else { /* stalls in the middle of a write's payload */
        raw_request(descriptor, NBD_WRITE, 0, 0, 64 * MIB);
        raw_put(descriptor, payload, sizeof payload);
    }
}

Test(limits, with_all_other_connections_stalled_one_still_works_and_the_daemon_stops_cleanly)
{
    int stalled[NBD_CONNECTIONS_MAX - 1];

    rig_cluster(2, "", SMALL_NODE, FILE_VOLUME("66M"));
    for (unsigned i = 0; i < COUNT_OF(both_daemons); i++) {
        const char *node = both_daemons[i];
        struct nbd_handle *handle;
        int one_too_many;

        cap_memory(node);
        for (size_t j = 0; j < COUNT_OF(stalled); j++)
            misbehave(stalled[j] = raw_open(node), (int)j % 4);
        handle = rig_connect(node);
        expect_service(handle, i + 1);
        one_too_many = raw_dial(&raw_node(node)->nbd);
        cr_assert_eq(recv(one_too_many, &(char){0}, 1, 0), 0);
        close(one_too_many);
        rig_run("grep 'too many are open' %s.out", node);
        rig_expect_bounded(node);
        cr_assert_eq(rig_terminate(node), 0);
        for (size_t j = 0; j < COUNT_OF(stalled); j++)
            close(stalled[j]);
    }
}

Test(limits, all_connections_at_once_under_tls_and_load_stay_within_the_promise)
{
    static uint8_t bytes[MIB];
    struct nbd_handle *handles[NBD_CONNECTIONS_MAX];
    int64_t cookies[NBD_CONNECTIONS_MAX];

    rig_run(
        "mkdir psk; psktool -u bob -p psk/keys.psk && chmod 600 psk/keys.psk && deferctl init .");
    rig_cluster(2, "key_file = \"cluster.key\";",
                SMALL_NODE "tls = { psk_file = \"psk/keys.psk\"; };", FILE_VOLUME("512M"));
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        cap_memory(both_daemons[i]);
        for (size_t j = 0; j < COUNT_OF(handles); j++) {
            handles[j] = rig_connect_with_psk(both_daemons[i], "bob");
            cookies[j] =
                j % 2 ? nbd_aio_pread(handles[j], bytes, MIB, j * MIB, NBD_NULL_COMPLETION, 0)
                      : nbd_aio_pwrite(handles[j], bytes, MIB / 2, j * MIB, NBD_NULL_COMPLETION, 0);
        }
        for (size_t j = 0; j < COUNT_OF(handles); j++)
            cr_assert_eq(rig_await_command(handles[j], cookies[j]), 0);
        rig_expect_bounded(both_daemons[i]);
        for (size_t j = 0; j < COUNT_OF(handles); j++)
            rig_disconnect(handles[j]);
    }
}

Test(limits, callers_that_say_nothing_keep_neither_nbd_clients_nor_nodes_out)
{
    int silent[2][400];

    rig_cluster(2, "lease = \"1m\";", SMALL_NODE, FILE_VOLUME("66M"));
    for (size_t i = 0; i < COUNT_OF(silent[0]); i++) {
        silent[0][i] = raw_dial(&raw_node("s")->nbd);
        silent[1][i] = raw_dial(&raw_node("s")->address);
    }
    expect_service(rig_connect("s"), 1);
    rig_kill("a");
    rig_start_all();
    expect_service(rig_connect("a"), 2);
    for (size_t i = 0; i < COUNT_OF(silent[0]); i++) {
        close(silent[0][i]);
        close(silent[1][i]);
    }
}

Test(limits, a_client_that_reads_no_option_replies_is_not_read_either)
{
    static const char list[] = "IHAVEOPT\0\0\0\3\0\0\0\0";
    int stalled[32];

    rig_cluster(0, "", SMALL_NODE, FILE_VOLUME("66M"));
    for (size_t i = 0; i < COUNT_OF(stalled); i++) {
        stalled[i] = raw_greet("s");
        for (int count = 0; count < 100000; count++) {
            if (send(stalled[i], list, sizeof list - 1, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
                break;
        }
    }
    expect_service(rig_connect("s"), 1);
    rig_expect_bounded("s");
    for (size_t i = 0; i < COUNT_OF(stalled); i++)
        close(stalled[i]);
}

Test(limits, clients_that_give_up_on_a_stuck_volume_do_not_lock_the_others_out)
{
    uint32_t answer = NBD_REPLY_ACK;

    rig_nbdkit("--filter=delay memory 64M rdelay=600");
    rig_cluster(0, "", SMALL_NODE,
                NBDKIT_VOLUME ", { name = \"other\"; backing = \"other.img\"; size = \"1M\"; }");
    for (uint64_t i = 0; i < 2 * (uint64_t)NBD_CONNECTIONS_MAX; i++) {
        int descriptor = raw_greet("s");

        answer = raw_option(descriptor, NBD_OPTION_GO, GO_VOL);
        if (answer == NBD_REPLY_ACK)
            raw_request(descriptor, NBD_READ, 0, i * BLOCK_BYTES, 1);
        close(descriptor);
    }
    cr_assert_eq(answer, NBD_REPLY_POLICY);
    rig_run("nbdcopy 'nbd+unix:///other?socket=s.sock' copy");
}

Test(limits, a_paused_client_with_many_reads_at_the_server_holds_no_other_up)
{
    int reader;

    rig_nbdkit("--filter=log --filter=delay pattern 256M rdelay=20ms logfile=$PWD/reads");
    rig_cluster(
        2, "lease = \"1h\"; cooperation = \"none\";", "cache = \"64M\"; log_size = \"16M\";",
        "{ name = \"vol\"; backing = \"nbd+unix:///?socket=store.sock\"; read_only = true; }");
    rig_run("nbdinfo 'nbd+unix:///vol?socket=a.sock'"); /* so that a has the lease */
    for (uint64_t i = 0; i < 4; i++) {
        reader = raw_open("a");
        raw_request(reader, NBD_READ, 0, i * 64 * MIB, 32 * MIB);
    }
    AWAIT(rig_shell("test $(grep -c ' Read id' reads) -ge 20") == 0);
    scratch_signal(rig_scratch(), "a", SIGSTOP);
    for (int round = 0; round < 8; round++)
        rig_run("qemu-io -r -f raw -c 'read %dM 1M' 'nbd+unix:///vol?socket=b.sock'", 240 + round);
}
