/* Changes of the config that need no stop of the cluster. Each follows docs/operation.md or
 * docs/security.md, while a load through client a checks its own writes. */
#include "tests/system/rig.h"

#include <stdio.h>

#define CTL "deferctl -c defer.conf "
#define SPARE_VOLUME "{ name = \"spare\"; backing = \"spare.img\"; size = \"1M\"; }"

RIG_SUITE(live_changes);

static pid_t load;

static unsigned long count_checked_reads(void)
{
    rig_shell("grep -c 'read 65536' load.log");
    return strtoul(rig_output(), NULL, 10);
}

static void await_load(void)
{
    unsigned long before = count_checked_reads();

    AWAIT(count_checked_reads() > before + 3);
}

/* Like a guest's QEMU, the load reconnects when its daemon restarts. */
static void start_load(void)
{
    load = rig_background("i=0; while [ ! -e stop ]; do i=$((i + 1)); p=\"-P $((i %% 251)) $((i %% "
                          "97 * 65000)) 64k\"; "
                          "echo \"write $p\"; sleep 0.005; echo \"read $p\"; sleep 0.005; done | "
                          "qemu-io --image-opts "
                          "driver=nbd,server.type=unix,server.path=a.sock,export=vol,reconnect-"
                          "delay=60 >load.log 2>&1");
    await_load();
}

static void end_load(void)
{
    await_load();
    rig_run("touch stop");
    cr_assert_eq(rig_await_background(load), 0);
    cr_assert_not(rig_shell("grep -i -e fail -e error load.log") == 0, "%s", rig_output());
    AWAIT(rig_shell(CTL "status") == 0);
    cr_assert_null(strstr(rig_output(), "warning"), "%s", rig_output());
}

static void edit(const char *script)
{
    rig_run("cp defer.conf before.conf; sed -i '%s' defer.conf; ! cmp -s defer.conf before.conf",
            script);
    rig_reload();
}

static void restart(const char *nodes)
{
    for (; *nodes; nodes++) {
        cr_assert_eq(rig_terminate((const char[]){*nodes, '\0'}), 0);
        rig_start_all();
        await_load();
    }
}

Test(live_changes, restarting_every_node_in_turn_shows_no_error)
{
    rig_cluster(3, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("8M"));
    start_load();
    restart("sabc");
    end_load();
}

/* A restart in each step makes new links between nodes that are at different steps. */
Test(live_changes, the_cluster_key_changes_in_three_steps)
{
    static const char *const steps[] = {
        "s/key_file = \"old\";/& second_key_file = \"new\";/",
        "s/\"old\"; second_key_file = \"new\"/\"new\"; second_key_file = \"old\"/",
        "s/second_key_file = \"old\";//"};

    rig_run("umask 077; for key in old new; do head -c 32 /dev/urandom | base64 >$key; done");
    rig_cluster(2, SHORT_LEASE "key_file = \"old\";", SMALL_NODE, FILE_VOLUME("8M"));
    rig_run("cp defer.conf first.conf");
    start_load();
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        edit(steps[i]);
        restart("b");
        rig_run(CTL "reload");
        cr_assert_eq(rig_shell("deferctl -c first.conf reload"), i == 2);
    }
    rig_expect_output("one side has the wrong key");
    AWAIT(rig_file_has("s.out", "refused a link from \"deferctl\""));
    restart("s");
    end_load();
}

Test(live_changes, a_client_and_the_server_get_new_addresses)
{
    rig_cluster(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("8M"));
    start_load();
    for (const char *node = "bs"; *node; node++) {
        char script[96];

        snprintf(script, sizeof script, "/name = \"%c\"/s/:[0-9]*\";/:99%d\";/", *node,
                 *node == 's' ? 10 : 11);
        edit(script);
        cr_assert_eq(rig_shell(CTL "reload"), 1); /* that node is not at its new address yet */
        rig_expect_output("a: reloaded");
        restart((const char[]){*node, '\0'});
        AWAIT(rig_has_keeper("a", "b"));
    }
    end_load();
}

Test(live_changes, a_volume_and_the_last_client_are_removed)
{
    struct nbd_handle *handle;

    rig_cluster(3, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("8M") ", " SPARE_VOLUME);
    start_load();
    handle = rig_connect_to("c", "spare");
    rig_write(handle, 0, MIB, 1);
    rig_disconnect(handle);
    rig_run(CTL "drain spare");
    cr_assert_eq(rig_terminate("c"), 0);
    edit("/name = \"c\"/,+1d; s/, " SPARE_VOLUME "//");
    restart("abs");
    end_load();
    rig_run("mv vol.img used.img; mv spare.img vol.img");
    cr_assert(rig_image_has(0, MIB, 1));
}
