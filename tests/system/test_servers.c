/* Several servers, with volumes in files. */
#include "tests/system/rig.h"

#include <signal.h>

RIG_SUITE(servers);

#define TWO_VOLUMES                                                                                \
    FILE_VOLUME("64M")                                                                             \
    ", { name = \"two\"; backing = \"two.img\"; size = \"64M\"; server = \"t\"; }"

static void configure(const char *cluster, const char *volumes)
{
    rig_configure_plan(&(struct scratch_plan){2, cluster, SMALL_NODE, volumes, true});
}

Test(servers, one_servers_death_touches_only_its_volumes)
{
    struct nbd_handle *first, *second;
    int64_t cookie;

    configure(STAY_DIRTY, TWO_VOLUMES);
    rig_start_all();
    first = rig_connect("a");
    second = rig_connect_to("a", "two");
    rig_write(first, 0, MIB, 1);
    rig_kill("s");
    AWAIT(rig_volume_is("blocked"));
    cookie = rig_start_write(first, 40 * MIB + 100, 100, 2);

    /* More than the cache and the log hold, with the other volume's data stuck in both. */
    rig_write(second, 0, 32 * MIB, 3);
    rig_write(second, 32 * MIB, 32 * MIB, 3);
    rig_run("deferctl -c defer.conf drain two");
    rig_expect(rig_connect_to("t", "two"), 16 * MIB, 32 * MIB, 3);
    cr_assert(rig_volume_has("two", "state", "ok") && rig_volume_has("two", "server", "t"));

    rig_start_all();
    cr_assert_eq(rig_await_command(first, cookie), 0);
    rig_expect(rig_connect("b"), 0, MIB, 1);
    rig_expect(rig_connect("s"), 40 * MIB + 100, 100, 2);
}

Test(servers, a_writers_death_is_recovered_at_each_server)
{
    configure(STAY_DIRTY, TWO_VOLUMES);
    rig_start_all();
    rig_write(rig_connect("a"), 0, MIB, 1);
    rig_write(rig_connect_to("a", "two"), 0, MIB, 2);
    rig_kill("a");
    scratch_remove(rig_scratch(), "a");
    rig_expect(rig_connect("s"), 0, MIB, 1);
    rig_expect(rig_connect_to("t", "two"), 0, MIB, 2);
}

Test(servers, a_server_and_its_volume_can_be_added_by_a_reload)
{
    struct nbd_handle *handle;

    configure(STAY_DIRTY, FILE_VOLUME("64M"));
    rig_run("sed -i '/name = \"t\"/,+1d' defer.conf");
    for (const char *node = "sab"; *node; node++)
        scratch_start(rig_scratch(), (char[]){*node, '\0'});
    AWAIT(rig_shell("deferctl -c defer.conf status") == 0);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    configure(STAY_DIRTY, TWO_VOLUMES);
    for (const char *node = "sab"; *node; node++)
        scratch_signal(rig_scratch(), (char[]){*node, '\0'}, SIGHUP);
    rig_start_all();
    AWAIT(rig_shell("nbdinfo 'nbd+unix:///two?socket=a.sock'") == 0);
    rig_write(rig_connect_to("a", "two"), 0, MIB, 2);
    rig_expect(rig_connect_to("t", "two"), 0, MIB, 2);
    rig_expect(handle, 0, MIB, 1);
}

Test(servers, a_volume_with_dirty_data_cannot_move_to_another_server)
{
    struct nbd_handle *handle;

    configure(STAY_DIRTY, FILE_VOLUME("4M"));
    rig_start_all();
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("stab");
    rig_run("sed 's/backing =/server = \"t\"; &/' defer.conf >moved.conf");
    cr_assert_eq(rig_shell("nbdsrv -c moved.conf -n s"), 1);
    rig_expect_output("dirty data");
    rig_start_all();
    rig_expect(rig_connect("b"), 0, MIB, 1);
}

Test(servers, a_build_without_librbd_says_so)
{
    rig_configure(1, "", SMALL_NODE, "{ name = \"vol\"; backing = \"rbd:pool/image\"; }");
    cr_assert_eq(rig_shell("\"$0\"/../tests/nbdsrv-without-librbd -c defer.conf"), 2);
    rig_expect_output("volume vol is on Ceph, but Defer was built without librbd");
}
