/* Nodes of a release and of the current build work together, under load. */
#include "tests/upgrade/workload.h"

#include <ctype.h>
#include <signal.h>

static void end(void)
{
    workload_end();
    rig_destroy();
}

TestSuite(rolling, .init = cluster_create, .fini = end, .timeout = 240);

static void begin(const struct cluster_plan *plan)
{
    cluster_configure(plan);
    cluster_start_all(RELEASE);
    workload_begin();
}

/* As docs/operation.md says: restart one node, and wait for `deferctl status` to succeed. */
static void restart(const char *node, enum build build)
{
    int exit_code;

    workload_make_dirty();
    scratch_signal(rig_scratch(), node, SIGTERM);
    AWAIT_UNDER_LOAD((exit_code = scratch_wait(rig_scratch(), node, 0)) >= 0);
    cr_assert_eq(exit_code, 0, "%s exits with %d on its way to %s", node, exit_code,
                 build_name(build));
    cluster_start(node, build);
    AWAIT_UNDER_LOAD(cluster_is_healthy());
    cluster_expect_running(node, build);
    workload_check();
}

static void restart_each(const char *nodes, enum build build)
{
    for (; *nodes; nodes++)
        restart(NODE(*nodes), build);
}

/*
 * Upgrades and rollbacks. With three nodes, the six orders cover every single-node upgrade and
 * rollback from every mix of versions.
 */

static void upgrade_and_roll_back(const struct cluster_plan *plan, const char *order)
{
    begin(plan);
    restart_each(order, CURRENT);
    cluster_expect_running(cluster_nodes(), CURRENT);
    workload_audit(CURRENT);
    restart_each(order, RELEASE);
    workload_audit(RELEASE);
}

#define IN_ORDER(order, name, ...)                                                                 \
    Test(rolling, no_request_fails_in_the_order_##order##_##name)                                  \
    {                                                                                              \
        upgrade_and_roll_back(&(struct cluster_plan){__VA_ARGS__}, #order);                        \
    }

IN_ORDER(sab, under_peer_logging, .mode = MODE_PEER)
IN_ORDER(sba, under_peer_logging, .mode = MODE_PEER)
IN_ORDER(asb, under_peer_logging, .mode = MODE_PEER)
IN_ORDER(abs, under_peer_logging, .mode = MODE_PEER)
IN_ORDER(bsa, under_peer_logging, .mode = MODE_PEER)
IN_ORDER(bas, under_peer_logging, .mode = MODE_PEER)

/* Both clients carry the same load, so only the server's position in the order is varied. */
IN_ORDER(sab, under_server_logging, .mode = MODE_SERVER)
IN_ORDER(asb, under_server_logging, .mode = MODE_SERVER)
IN_ORDER(abs, under_server_logging, .mode = MODE_SERVER)
IN_ORDER(sab, under_client_logging, .mode = MODE_CLIENT)
IN_ORDER(asb, under_client_logging, .mode = MODE_CLIENT)
IN_ORDER(abs, under_client_logging, .mode = MODE_CLIENT)
IN_ORDER(sab, with_tls, .has_tls = true)
IN_ORDER(asb, with_tls, .has_tls = true)

IN_ORDER(asbc, with_parity, .mode = MODE_PARITY)
IN_ORDER(asb, with_no_protection, .mode = MODE_UNPROTECTED)
IN_ORDER(asb, with_memory_flushes, .mode = MODE_MEMORY)

/* The volume moves from a released server to a current one and back, and the other way round. */
IN_ORDER(tsab, on_ceph, .is_on_ceph = true)
IN_ORDER(asbt, on_ceph, .is_on_ceph = true)

/* Failures while the versions are mixed. */

/* The host of a is lost with its disk. A new one then takes its place, with the current build. */
static void lose_host(enum cluster_mode mode, const char *upgraded)
{
    const char *keeper = mode == MODE_SERVER ? "s" : "b";
    uint64_t recovered_blocks;

    begin(&(struct cluster_plan){.mode = mode});
    restart_each(upgraded, CURRENT);
    AWAIT(rig_has_keeper("a", keeper));
    workload_make_dirty();
    recovered_blocks = rig_number(keeper, "recovered_blocks");
    rig_kill("a");
    workload_disconnect("a");
    rig_run("rm -r a");
    AWAIT_UNDER_LOAD(rig_number(keeper, "recovered_blocks") > recovered_blocks);
    workload_check();
    cluster_start("a", CURRENT);
    AWAIT_UNDER_LOAD(cluster_is_healthy());
    workload_connect("a");
    workload_make_dirty();
    workload_check();
    workload_audit(CURRENT);
}

#define LOSE_HOST(name, mode, upgraded)                                                            \
    Test(rolling, a_lost_host_loses_nothing_when_##name)                                           \
    {                                                                                              \
        lose_host(mode, upgraded);                                                                 \
    }

LOSE_HOST(only_it_is_upgraded, MODE_PEER, "a")
LOSE_HOST(only_its_peer_is_upgraded, MODE_PEER, "b")
LOSE_HOST(only_the_server_is_upgraded, MODE_PEER, "s")
LOSE_HOST(all_but_it_are_upgraded, MODE_PEER, "sb")
LOSE_HOST(all_but_its_peer_are_upgraded, MODE_PEER, "sa")
LOSE_HOST(all_but_the_server_are_upgraded, MODE_PEER, "ab")
LOSE_HOST(an_upgraded_server_logs_for_it, MODE_SERVER, "s")
LOSE_HOST(a_released_server_logs_for_it, MODE_SERVER, "a")

static void kill_server(const char *server, const char *standby, enum build build)
{
    cr_assert(rig_volume_has("vol", "server", server));
    workload_make_dirty();
    rig_kill(server);
    AWAIT_UNDER_LOAD(rig_volume_has("vol", "server", standby));
    workload_check();
    cluster_start(server, build);
    AWAIT_UNDER_LOAD(cluster_is_healthy());
}

Test(rolling, each_builds_standby_takes_over_from_the_others_killed_server_on_ceph)
{
    begin(&(struct cluster_plan){.is_on_ceph = true});
    restart_each("ta", CURRENT);
    kill_server("s", "t", RELEASE);
    kill_server("t", "s", CURRENT);
    workload_audit(CURRENT);
}

/* Each build's deferctl against the other's daemons. */

static void expect_status(enum build build)
{
    json_t *status;

    AWAIT(cluster_ctl(build, "status --json 2>/dev/null") == 0);
    status = json_loads(rig_output(), 0, NULL);
    for (const char *client = cluster_clients(); *client; client++) {
        const json_t *node = status_json_find(status, "nodes", NODE(*client));

        cr_assert(status_json_is(node, "up") && status_json_number(node, "dirty_bytes") > 0,
                  "with deferctl of %s:\n%s", build_name(build), rig_output());
    }
    cr_assert_str_eq(status_json_text(status_json_find(status, "volumes", "vol"), "server"), "s");
    json_decref(status);
}

static void show_and_drain_each_mix(const struct cluster_plan *plan)
{
    /*
     * A lowercase letter upgrades that node, and a capital rolls it back. The steps visit all eight
     * mixes of versions.
     */
    static const char steps[] = "abAsaBA";

    begin(plan);
    for (const char *step = steps;; step++) {
        for (enum build build = RELEASE; build <= CURRENT; build++) {
            workload_make_dirty();
            expect_status(build);
            workload_audit(build);
        }
        if (!*step)
            break;
        restart(NODE((char)tolower(*step)), islower(*step) ? CURRENT : RELEASE);
    }
}

Test(rolling, either_deferctl_shows_and_drains_every_mix)
{
    show_and_drain_each_mix(&(struct cluster_plan){0});
}

Test(rolling, either_deferctl_shows_and_drains_every_mix_with_tls)
{
    show_and_drain_each_mix(&(struct cluster_plan){.has_tls = true});
}
