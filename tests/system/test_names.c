/*
 * Host name resolution. The tests run in a network namespace with its own hosts file and a name
 * server that never answers.
 */
#include "tests/system/rig.h"

#include <netinet/in.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>

RIG_SUITE(names);

static void replace_file(const char *path, const char *name)
{
    char source[PATH_MAX + 32];

    snprintf(source, sizeof source, "%s/%s", rig_scratch()->folder, name);
    cr_assert_eq(mount(source, path, NULL, MS_BIND, NULL), 0);
}

/* Returns the name server's socket. */
static int isolate(const char *hosts)
{
    struct sockaddr_in address = {AF_INET, htons(53), {htonl(INADDR_LOOPBACK)}, {0}};
    int server;

    rig_require(unshare(CLONE_NEWNET | CLONE_NEWNS) == 0 &&
                    mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0,
                "root, for namespaces");
    rig_run("ip link set lo up; printf '%s' >hosts; echo 'hosts: files dns' >nsswitch.conf; "
            "printf 'nameserver 127.0.0.1\\noptions timeout:30 attempts:5\\n' >resolv.conf",
            hosts);
    replace_file("/etc/hosts", "hosts");
    replace_file("/etc/nsswitch.conf", "nsswitch.conf");
    replace_file("/etc/resolv.conf", "resolv.conf");
    server = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    cr_assert_eq(bind(server, (struct sockaddr *)&address, sizeof address), 0);
    return server;
}

static void await_question(int server)
{
    char question[512];

    AWAIT(recv(server, question, sizeof question, 0) > 0);
}

/*
 * Starts `client` with a config in which the address of `callee` has the host name "peer". The
 * other nodes still use the numeric address.
 */
static void start_calling_by_name(const char *client, const char *callee)
{
    rig_run("cp defer.conf numbers.conf; sed -i '/name = \"%s\"/s/address = \"[0-9.]*:/address = "
            "\"peer:/' defer.conf",
            callee);
    scratch_start(rig_scratch(), client);
    AWAIT(rig_shell("test -S %s.sock", client) == 0);
    rig_run("mv numbers.conf defer.conf");
}

static void start_the_others(void)
{
    for (const char *node = "sbc"; *node; node++)
        scratch_start(rig_scratch(), (char[]){*node, '\0'});
    AWAIT(rig_volume_is("ok") && rig_has_keeper("a", "c"));
}

Test(names, a_lookup_that_hangs_stalls_no_daemon)
{
    int server = isolate("");

    rig_configure(3, SHORT_LEASE "insecure = true;", SMALL_NODE, FILE_VOLUME("1M"));
    start_calling_by_name("a", "b");
    await_question(server);
    start_the_others();
    rig_write(rig_connect("a"), 0, 65536, 1);
    rig_expect(rig_connect("c"), 0, 65536, 1);
    cr_assert_eq(rig_terminate("a"), 0);
}

Test(names, a_name_that_moves_is_followed_and_each_of_its_addresses_is_tried)
{
    isolate("127.9.9.9 peer\\n");
    rig_configure(3, SHORT_LEASE "insecure = true;", SMALL_NODE, FILE_VOLUME("1M"));
    start_calling_by_name("a", "b");
    start_the_others();
    /* One address refuses, and one drops all packets. */
    rig_run("nft 'add table ip t; add chain ip t in { type filter hook input priority 0; }; "
            "add rule ip t in ip daddr 127.0.0.3 drop'; "
            "printf '127.0.0.2 peer\\n127.0.0.3 peer\\n%s peer\\n' >hosts",
            rig_scratch()->host);
    AWAIT(rig_has_keeper("a", "b"));
    rig_run("sed '/name = \"b\"/s/address = \"[0-9.]*:/address = \"peer:/' defer.conf >name.conf");
    /* The peer cache link to b reconnects on its own timer, so wait for it. */
    AWAIT(rig_shell("deferctl -c name.conf status") == 0);
}

Test(names, an_nbd_store_whose_lookup_hangs_stalls_no_other_volume)
{
    int server = isolate("127.0.0.1 store\\n");
    pid_t store = rig_background("exec nbdkit -f -i 127.0.0.1 -p 10809 -P store.pid memory 1M");

    AWAIT(rig_file_has("store.pid", "\n"));
    rig_cluster(2, SHORT_LEASE, SMALL_NODE,
                FILE_VOLUME("1M") ", { name = \"far\"; backing = \"nbd://store\"; }");
    rig_run(": >hosts");
    rig_stop_background(store);
    await_question(server);
    AWAIT(rig_volume_has("far", "state", "recovering"));
    rig_write(rig_connect("a"), 0, 65536, 1);
    rig_expect(rig_connect("s"), 0, 65536, 1);
    cr_assert_eq(rig_terminate("s"), 0);
}
