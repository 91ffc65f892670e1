/* Tests `nbd_group`, which gives a Unix group access to a daemon's NBD socket. */
#include "tests/system/rig.h"

#include <unistd.h>

RIG_SUITE(socket_group);

#define AS_STRANGER "setpriv --reuid 61001 --regid 61001 --clear-groups "
#define AS_MEMBER "setpriv --reuid 61001 --regid 61001 --groups $(getent group disk | cut -d: -f3) "
#define OPEN(socket) "nbdinfo --size 'nbd+unix:///vol?socket=" socket "'"

static void configure(const char *node)
{
    rig_configure(2, SHORT_LEASE, node, FILE_VOLUME("1M"));
}

Test(socket_group, its_members_and_nobody_else_can_use_the_socket_of_either_daemon)
{
    rig_require(geteuid() == 0, "root, to act as other users");
    configure(SMALL_NODE "nbd_group = \"disk\";");
    /* The daemons make these folders, and the first also holds a log. */
    rig_run("chmod 711 . && sed -i 's|unix:a.sock|unix:a/new/sock|; s|unix:s.sock|unix:run/sock|' "
            "defer.conf");
    rig_reload();
    rig_start_all();
    rig_run(AS_MEMBER OPEN("a/new/sock") " && " AS_MEMBER OPEN("run/sock"));
    rig_run(AS_MEMBER OPEN("b.sock"));
    cr_assert_neq(rig_shell(AS_STRANGER OPEN("b.sock")), 0);
    rig_expect_output("Permission denied");
    cr_assert_neq(rig_shell(AS_MEMBER "head -c 1 a/log"), 0);
    rig_expect_output("Permission denied");
}

Test(socket_group, a_folder_that_keeps_the_group_out_is_named_and_left_alone)
{
    char node[128];

    snprintf(node, sizeof node, SMALL_NODE "nbd_group = \"%u\";", getegid());
    configure(node);
    rig_run("mkdir -m 700 closed && sed -i 's|unix:a.sock|unix:closed/sock|' defer.conf");
    rig_reload();
    rig_start_all();
    AWAIT(rig_file_has("a.out", "/closed keeps group"));
    rig_run("test \"$(stat -c %%a closed closed/sock | xargs)\" = '700 660'");
}

Test(socket_group, an_unknown_group_is_refused_on_its_own_host_only)
{
    static const char *const commands[] = {"deferctl check", "deferd -n a", "nbdsrv"};

    configure(SMALL_NODE "nbd_group = \"no-such-group\";");
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        cr_assert_eq(rig_shell("%s -c defer.conf", commands[i]), 2);
        rig_expect_output("this host has no group \"no-such-group\"");
    }
    rig_run("test ! -e a && test ! -e s");
    /* `check` makes no connections, so the made-up host name is never contacted. */
    rig_run("sed -i 's/address = \"[0-9.]*:/address = \"elsewhere.invalid:/; "
            "s/^cluster = {/& insecure = true;/' defer.conf && deferctl check -c defer.conf");
    rig_expect_output("NBD for group no-such-group (not checked");
}
