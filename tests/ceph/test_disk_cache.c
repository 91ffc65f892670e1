/* On Ceph, the change map follows the volume from one server to the other. */
#include "tests/ceph/image.h"

CEPH_SUITE(disk_cache);

static void start_warm(void)
{
    rig_make_expected(IMAGE_BYTES);
    rig_run("rbd import --no-progress expected $IMAGE");
    image_configure("lease = \"3s\";", SIZED "standby = \"t\";");
    rig_set_disk_cache("a", "a.cache", "64M");
    rig_start_all();
    AWAIT(rig_volume_is("ok"));
    rig_warm("a");
}

static const char *leader(void)
{
    AWAIT(image_is_served_by("s") || image_is_served_by("t"));
    return image_is_served_by("s") ? "s" : "t";
}

/* While a is away, one region is written under each of the two servers. */
static void change_leader(bool is_killed, unsigned tag)
{
    const char *first = leader(), *second = first[0] == 's' ? "t" : "s";

    cr_assert_eq(rig_terminate("a"), 0);
    rig_change(first, MIB, BLOCK_BYTES, tag);
    if (is_killed)
        rig_kill(first);
    else
        cr_assert_eq(rig_terminate(first), 0);
    AWAIT(image_is_served_by(second));
    rig_change("b", 2 * MIB, BLOCK_BYTES, tag);
    rig_start_all();
}

Test(disk_cache, it_stays_warm_over_a_failover_and_a_handover)
{
    start_warm();
    change_leader(true, 1);
    rig_expect_warm_but_for("a", 2);
    change_leader(false, 2);
    rig_expect_warm_but_for("a", 2);
}

static void write_image_directly(void)
{
    rig_run("rbd bench --io-type write --io-size 64K --io-total 1M --io-pattern rand $IMAGE && "
            "mv expected before && rbd export --no-progress $IMAGE expected && "
            "! cmp before expected");
}

/* Until a has joined the volume again, its old lease lets it read from its caches. */
static void start_servers(void)
{
    rig_run("cat a.out >>x.out; : >a.out");
    rig_start_all();
    AWAIT(rig_shell("grep 'joined server . for volume vol' a.out") == 0);
}

Test(disk_cache, an_image_that_is_written_while_both_servers_are_down_is_read_anew)
{
    start_warm();
    cr_assert_eq(rig_terminate(leader()[0] == 's' ? "t" : "s"), 0);
    cr_assert_eq(rig_terminate(leader()), 0);
    write_image_directly();
    start_servers();
    rig_warm("a");

    /* This time, the other program has to break the dead server's lock. The blocklist saves it
     * from waiting for that server's watch to time out. */
    rig_kill("st");
    rig_run("ceph osd blocklist add $(rbd lock ls $IMAGE | awk '/^client/ {print $NF}')");
    write_image_directly();
    start_servers();
    rig_warm("a");
}
