/* Three hosts, in network namespaces on one bridge, with nftables between them. */
#include "tests/system/rig.h"

#include <sched.h>
#include <unistd.h>

RIG_SUITE(partition);

/* The namespaces have no names, so each is destroyed when its last process ends. */
static pid_t add_host(int number)
{
    pid_t host = rig_background("exec unshare --net sh -c 'echo >host%d; exec sleep 300'", number);
    char flag[16];

    snprintf(flag, sizeof flag, "host%d", number);
    AWAIT(rig_file_has(flag, "\n"));
    rig_run("ip link add v%d master hub up type veth peer name eth0 netns %d && "
            "nsenter -n -t %d sh -c 'ip address add 192.0.2.%d/24 dev eth0 && ip link set eth0 up'",
            number, host, host, number);
    return host;
}

static void start_in(pid_t host, const char *command, const char *node)
{
    rig_background("exec nsenter -n -t %d %s -c defer.conf -n %s >%s.out 2>&1", host, command, node,
                   node);
}

static void block_input(pid_t host, const char *rule)
{
    rig_run("nsenter -n -t %d nft 'add table ip cut; add chain ip cut in { type filter hook input "
            "priority 0; }; "
            "add rule ip cut in %s drop'",
            host, rule);
}

Test(partition, a_client_that_is_cut_off_is_fenced_and_comes_back)
{
    struct nbd_handle *at_a, *at_b;
    uint8_t bytes[BLOCK_BYTES], expected[BLOCK_BYTES];
    int64_t read, write;
    pid_t a, b, s;

    rig_require(unshare(CLONE_NEWNET) == 0, "root, for network namespaces");
    rig_run("ip link add hub up type bridge && ip address add 192.0.2.254/24 dev hub");
    a = add_host(1);
    b = add_host(2);
    s = add_host(3);
    rig_run("deferctl init keys");
    rig_configure(2, STAY_DIRTY "key_file = \"keys/cluster.key\";", SMALL_NODE, FILE_VOLUME("32M"));
    rig_run("sed -i -E '/\"a\"/s/127[0-9.]+/192.0.2.1/; /\"b\"/s/127[0-9.]+/192.0.2.2/; "
            "/\"s\"/s/127[0-9.]+/192.0.2.3/' defer.conf");
    rig_reload();
    start_in(s, "nbdsrv", "s");
    start_in(a, "deferd", "a");
    start_in(b, "deferd", "b");
    AWAIT(rig_has_keeper("a", "b") && rig_has_keeper("b", "a"));
    at_a = rig_connect("a");
    at_b = rig_connect("b");
    rig_write(at_a, 0, 65536, 1);

    /*
     * Partition a in both directions. b takes over, and a can neither serve reads from its cache
     * nor acknowledge writes.
     */
    block_input(a, "ip saddr != 192.0.2.254");
    block_input(b, "ip saddr 192.0.2.1");
    block_input(s, "ip saddr 192.0.2.1");
    write = rig_start_write(at_a, MIB, BLOCK_BYTES, 3);
    rig_expect(at_b, 0, 65536, 1);
    rig_write(at_b, 0, BLOCK_BYTES, 2);
    read = nbd_aio_pread(at_a, bytes, sizeof bytes, 0, NBD_NULL_COMPLETION, 0);
    cr_assert_eq(nbd_poll(at_a, 500), 0, "a has answered while it was cut off");
    rig_run("for host in %d %d %d; do nsenter -n -t $host nft delete table ip cut; done", a, b, s);
    cr_assert_eq(rig_await_command(at_a, read), 0);
    rig_fill(expected, 0, sizeof expected, 2);
    cr_assert_arr_eq(bytes, expected, sizeof bytes);
    cr_assert_eq(rig_await_command(at_a, write), 0);

    /* Drop only the packets from a to b. Both clients continue without a keeper. */
    AWAIT(rig_has_keeper("a", "b"));
    rig_write(at_a, 2 * MIB, 65536, 4);
    block_input(b, "ip saddr 192.0.2.1");
    rig_write(at_a, 3 * MIB, BLOCK_BYTES, 5);
    cr_assert(rig_image_has(2 * MIB, 65536, 4) && rig_image_has(3 * MIB, BLOCK_BYTES, 5));
    rig_run("nsenter -n -t %d nft delete table ip cut", b);
    AWAIT(rig_has_keeper("a", "b") && rig_has_keeper("b", "a"));
    rig_run("deferctl -c defer.conf drain");
    cr_assert(rig_image_has(0, BLOCK_BYTES, 2) && rig_image_has(BLOCK_BYTES, 61440, 1) &&
              rig_image_has(MIB, BLOCK_BYTES, 3));
}
