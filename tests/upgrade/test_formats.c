/* The current build loses no data when it opens a release's logs, server state and Ceph records. */
#include "tests/upgrade/dirty.h"

#include <signal.h>

UPGRADE_SUITE(formats);

#define ON_FILE(in_mode) (&(struct cluster_plan){.mode = (in_mode)})
#define ON_CEPH(in_mode) (&(struct cluster_plan){.mode = (in_mode), .is_on_ceph = true})

static void write_with_release(const struct cluster_plan *plan)
{
    cluster_configure(plan);
    cluster_start_all(RELEASE);
    dirty_write();
}

static void kill_release(const struct cluster_plan *plan)
{
    write_with_release(plan);
    rig_kill(cluster_nodes());
    dirty_expect_not_stored();
}

/* Also checks that the current build can write to the files that it has opened, and reopen them. */
static void expect_whole_and_usable(void)
{
    cluster_start_all(CURRENT);
    dirty_expect_whole("b");
    dirty_overwrite("a", "b");
    for (const char *client = cluster_clients(); *client; client++)
        cr_assert_eq(rig_terminate(NODE(*client)), 0);
    rig_kill(cluster_nodes());
    cluster_start_all(CURRENT);
    dirty_expect_whole("a");
}

/* After SIGTERM. */

static void signal_clients(int signal)
{
    for (const char *client = cluster_clients(); *client; client++)
        scratch_signal(rig_scratch(), NODE(*client), signal);
}

/*
 * The servers stop first, so the clients cannot destage. They log all their data, and exit with 1.
 */
static void opens_after_a_stop(const struct cluster_plan *plan)
{
    write_with_release(plan);
    /* Pause the clients, or one whose keeper is the server would destage while the server stops. */
    signal_clients(SIGSTOP);
    for (const char *server = cluster_clients(); server > cluster_nodes(); server--)
        cr_assert_eq(rig_terminate(NODE(server[-1])), 0);
    signal_clients(SIGCONT);
    signal_clients(SIGTERM);
    for (const char *client = cluster_clients(); *client; client++) {
        int exit_code = scratch_wait(rig_scratch(), NODE(*client), 60000);

        cr_assert_eq(exit_code, 1, "%c exits with %d", *client, exit_code);
    }
    dirty_expect_not_stored();
    expect_whole_and_usable();
}

#define AFTER_A_STOP(name, plan)                                                                   \
    Test(formats, dirty_data_is_whole_after_a_stop_##name)                                         \
    {                                                                                              \
        opens_after_a_stop(plan);                                                                  \
    }

AFTER_A_STOP(under_peer_logging, ON_FILE(MODE_PEER))
AFTER_A_STOP(under_server_logging, ON_FILE(MODE_SERVER))
AFTER_A_STOP(under_client_logging, ON_FILE(MODE_CLIENT))
AFTER_A_STOP(with_parity, ON_FILE(MODE_PARITY))
AFTER_A_STOP(with_no_protection, ON_FILE(MODE_UNPROTECTED))
AFTER_A_STOP(with_memory_flushes, ON_FILE(MODE_MEMORY))
AFTER_A_STOP(on_ceph, ON_CEPH(MODE_PEER))

Test(formats, a_cluster_that_was_stopped_in_order_opens_with_nothing_to_replay)
{
    write_with_release(ON_FILE(MODE_PEER));
    for (const char *node = "abs"; *node; node++)
        cr_assert_eq(rig_terminate(NODE(*node)), 0);
    cluster_start_all(CURRENT);
    dirty_expect_whole("b");
    cr_assert_eq(rig_number("a", "recovered_blocks") + rig_number("b", "recovered_blocks"), 0);
}

/* After SIGKILL. With flush = "memory", nothing is promised to be in a log by then. */

#define AFTER_A_KILL(name, plan)                                                                   \
    Test(formats, dirty_data_is_whole_after_a_kill_##name)                                         \
    {                                                                                              \
        kill_release(plan);                                                                        \
        expect_whole_and_usable();                                                                 \
    }

AFTER_A_KILL(under_peer_logging, ON_FILE(MODE_PEER))
AFTER_A_KILL(under_server_logging, ON_FILE(MODE_SERVER))
AFTER_A_KILL(under_client_logging, ON_FILE(MODE_CLIENT))
AFTER_A_KILL(with_parity, ON_FILE(MODE_PARITY))
AFTER_A_KILL(with_no_protection, ON_FILE(MODE_UNPROTECTED))
AFTER_A_KILL(on_ceph_under_peer_logging, ON_CEPH(MODE_PEER))
AFTER_A_KILL(on_ceph_under_server_logging, ON_CEPH(MODE_SERVER))
AFTER_A_KILL(on_ceph_under_client_logging, ON_CEPH(MODE_CLIENT))

Test(formats, a_standby_that_has_only_the_record_on_ceph_recovers_the_dirty_data)
{
    kill_release(ON_CEPH(MODE_PEER));
    rig_run("rm -rf s t");
    cluster_start("tab", CURRENT);
    AWAIT(rig_volume_has("vol", "server", "t") && rig_volume_is("ok"));
    dirty_expect_whole("b");
}

/* With a log lost. */

static void replays_the_keepers_log(const struct cluster_plan *plan, const char *keeper)
{
    kill_release(plan);
    rig_run("rm -r a");
    cluster_start_all(CURRENT);
    dirty_expect_whole("a");
    cr_assert_gt(rig_number(keeper, "recovered_blocks"), 0);
}

Test(formats, the_peers_log_makes_up_for_the_writers)
{
    replays_the_keepers_log(ON_FILE(MODE_PEER), "b");
}

Test(formats, the_servers_log_makes_up_for_the_writers)
{
    replays_the_keepers_log(ON_FILE(MODE_SERVER), "s");
}

Test(formats, a_log_that_a_takeover_has_superseded_is_not_replayed)
{
    write_with_release(ON_FILE(MODE_PEER));
    rig_kill("a");
    dirty_overwrite("a", "b");
    rig_kill("sb");
    rig_run("'%s/deferctl' log a/log | grep ' in [1-9][0-9]* extents'", build_bin_folder(RELEASE));
    cluster_start_all(CURRENT);
    dirty_expect_whole("a");
}

/* Through deferctl. */

/* The host of a is gone, and only its log is left. */
static void recovers_from_a_moved_log(void)
{
    rig_run("mv a/log moved.log && rm -r a");
    cluster_start("s", CURRENT);
    cluster_start(cluster_clients() + 1, CURRENT);
    AWAIT(cluster_ctl(CURRENT, "status --json | grep -c '\"up\"'") == 0 &&
          strtoul(rig_output(), NULL, 10) == strlen(cluster_nodes()) - 1 &&
          rig_volume_is("blocked"));
    cr_assert_eq(cluster_ctl(CURRENT, "recover a --log moved.log"), 0, "%s", rig_output());
    dirty_expect_whole("b");
}

Test(formats, recover_replays_a_log_under_peer_logging)
{
    kill_release(ON_FILE(MODE_PEER));
    /* So that the data of both writers can come only from the log of a. */
    rig_run("rm -r b");
    recovers_from_a_moved_log();
}

Test(formats, recover_replays_a_log_under_client_logging)
{
    kill_release(ON_FILE(MODE_CLIENT));
    recovers_from_a_moved_log();
}

Test(formats, recover_replays_a_log_with_no_protection)
{
    kill_release(ON_FILE(MODE_UNPROTECTED));
    recovers_from_a_moved_log();
}

/* Compares the figures of each stream, and not the words between them. */
static void lists_the_same_streams(const struct cluster_plan *plan, const char *node)
{
    kill_release(plan);
    rig_run("cp %s/log before", node);
    for (enum build build = RELEASE; build <= CURRENT; build++)
        rig_run("'%s/deferctl' log %s/log >listing && grep ' in [1-9][0-9]* extents' listing && "
                "grep epoch listing | tr -cs '0-9\\n' ' ' | sort >figures%d",
                build_bin_folder(build), node, build);
    rig_run("diff figures%d figures%d && cmp before %s/log", RELEASE, CURRENT, node);
}

Test(formats, log_lists_the_streams_of_a_writer_and_keeper)
{
    lists_the_same_streams(ON_FILE(MODE_PEER), "a");
}

Test(formats, log_lists_the_streams_of_a_writer)
{
    lists_the_same_streams(ON_FILE(MODE_CLIENT), "a");
}

Test(formats, log_lists_the_streams_of_a_server)
{
    lists_the_same_streams(ON_FILE(MODE_SERVER), "s");
}
