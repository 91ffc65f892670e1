/* A disk cache is safe beside nodes of a release, which know neither it nor the change map. */
#include "tests/upgrade/cluster.h"

UPGRADE_SUITE(disk_cache);

/* The release refuses the new keys, so there is a config for each build. */
static void configure(const char *volume_keys)
{
    rig_make_expected(VOLUME_BYTES);
    rig_run("cp expected vol.img");
    cluster_configure(&(struct cluster_plan){0});
    rig_run("cp defer.conf release.conf; sed -i 's/name = \"vol\";/& %s/' defer.conf", volume_keys);
    rig_set_disk_cache("a", "a.cache", "32M");
    rig_run("cp defer.conf current.conf");
}

/* Each daemon reads defer.conf, so the next one starts only when this one has said so. */
static void start(const char *nodes, enum build build)
{
    for (; *nodes; nodes++) {
        char output[] = {*nodes, '.', 'o', 'u', 't', '\0'};

        rig_run("cp %s.conf defer.conf; if test -e %s; then cat %s >>x.out; : >%s; fi",
                build == RELEASE ? "release" : "current", output, output, output);
        cluster_start(NODE(*nodes), build);
        AWAIT(rig_file_has(output, "started"));
    }
    rig_run("cp current.conf defer.conf");
}

static void stop(const char *nodes)
{
    for (; *nodes; nodes++)
        cr_assert_eq(rig_terminate(NODE(*nodes)), 0);
}

static void write_and_compare(unsigned tag)
{
    rig_change("a", MIB, BLOCK_BYTES, tag);
    rig_change("b", 2 * MIB, BLOCK_BYTES, tag);
    rig_change("s", 3 * MIB, BLOCK_BYTES, tag);
    rig_compare("a");
    rig_compare("b");
}

Test(disk_cache, it_is_idle_under_a_released_server_and_sees_the_writes_of_a_released_client)
{
    configure("");
    start("sb", RELEASE);
    start("a", CURRENT);
    rig_start_all();
    rig_compare("a");
    write_and_compare(1);
    cr_assert_eq(rig_number("a", "disk_cache_admitted_bytes"), 0);
    AWAIT(cluster_ctl(CURRENT, "status") == 0);

    stop("s");
    start("s", CURRENT);
    rig_start_all();
    rig_warm("a");
    stop("a");
    rig_change("b", 4 * MIB, BLOCK_BYTES, 2);
    start("a", CURRENT);
    rig_start_all();
    rig_expect_warm_but_for("a", 1);
    write_and_compare(3);
    cluster_expect_running("b", RELEASE);
}

Test(disk_cache, a_term_of_a_released_server_leaves_no_stale_block_of_an_exclusive_store)
{
    configure("exclusive_backing = true;");
    start("sab", CURRENT);
    rig_start_all();
    rig_warm("a");

    /* The client is away for the whole term. */
    stop("as");
    start("s", RELEASE);
    rig_change("b", 4 * MIB, BLOCK_BYTES, 1);
    rig_change("s", 5 * MIB, BLOCK_BYTES, 1);
    stop("s");
    start("sa", CURRENT);
    rig_start_all();
    rig_warm("a");

    /* The client runs throughout, and the released server crashes. */
    stop("s");
    start("s", RELEASE);
    rig_start_all();
    write_and_compare(2);
    rig_kill("s");
    start("s", CURRENT);
    rig_start_all();
    rig_warm("a");
}
