/*
 * A server does not serve from an empty or outdated state if a client or a store has evidence of
 * another or a newer state.
 */
#include "tests/system/faulty_storage.h"

#define ACCEPT "deferctl -c defer.conf accept state s --yes"

FAULTY_SUITE(state);

static void write_durably(const char *node, unsigned tag)
{
    struct nbd_handle *handle = rig_connect(node);
    uint8_t bytes[65536];

    rig_fill(bytes, 0, sizeof bytes, tag);
    cr_assert_eq(nbd_pwrite(handle, bytes, sizeof bytes, 0, LIBNBD_CMD_FLAG_FUA), 0);
    rig_disconnect(handle);
}

/* An NBD store cannot carry an identity mark, so only the clients can dispute the state. */
static void start_unmarked(void)
{
    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("file vol.img");
    faulty_cluster(2, STAY_DIRTY, NBDKIT_VOLUME);
}

static void expect_dispute(const char *evidence)
{
    struct nbd_handle *handle;
    const char *advice;

    AWAIT(faulty_status_says(1, evidence));
    advice = strstr(rig_output(), "mount or restore the current `state_dir`");
    cr_assert(advice && strstr(rig_output(), "blocked: the state in s is"), "%s", rig_output());
    cr_assert(!strstr(rig_output(), "remove") || strstr(rig_output(), "remove") > advice);
    handle = rig_connect("s");
    rig_start_write(handle, 0, BLOCK_BYTES, 9);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_expect_output(evidence);
    cr_assert_eq(nbd_poll(handle, 0), 0);
    cr_assert_eq(nbd_aio_in_flight(handle), 1);
    cr_assert_not(rig_image_has(0, BLOCK_BYTES, 9));
    rig_kill("s");
    scratch_start(rig_scratch(), "s");
    AWAIT(faulty_status_says(1, evidence));
}

static void restore_and_expect(unsigned tag)
{
    rig_kill("s");
    rig_run("rm -r s; mv right s");
    rig_start_all();
    AWAIT(faulty_status_says(0, ""));
    rig_run("deferctl -c defer.conf drain");
    cr_assert(rig_image_has(0, 65536, tag));
}

Test(state, an_empty_state_serves_nothing_while_a_running_client_knows_better)
{
    start_unmarked();
    write_durably("a", 1);
    rig_kill("s");
    rig_run("mv s right");
    scratch_start(rig_scratch(), "s");
    expect_dispute("knows another one");
    faulty_expect_alert("DeferStateUnhealthy");
    restore_and_expect(1);
}

Test(state, an_empty_state_beside_a_marked_store_serves_nothing_though_no_client_is_up)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_durably("a", 1);
    rig_kill("abs");
    rig_run("mv s right");
    scratch_start(rig_scratch(), "s");
    expect_dispute("the store of volume vol has the mark of another one");
    restore_and_expect(1);
}

Test(state, a_client_that_objects_late_stops_the_service_for_good)
{
    start_unmarked();
    write_durably("a", 1);
    rig_kill("abs");
    rig_run("mv s right");
    scratch_start(rig_scratch(), "s");
    AWAIT(faulty_status_says(1, "recovering: s has just started, and waits up to 1 s for a") ||
          rig_volume_is("ok"));
    AWAIT(rig_volume_is("ok"));
    cr_assert_eq(rig_shell("deferd -c defer.conf -n a"), 1);
    expect_dispute("client a knows another one");
    restore_and_expect(1);
}

Test(state, a_server_serves_nothing_until_it_has_heard_every_client)
{
    struct nbd_handle *handle;
    int64_t write;

    rig_configure(2, "lease = \"1m\";", SMALL_NODE, FILE_VOLUME("1M"));
    scratch_start(rig_scratch(), "s");
    scratch_start(rig_scratch(), "a");
    AWAIT(faulty_status_says(1, "recovering: s has just started, and waits up to 60 s for b"));
    handle = rig_connect("s");
    write = rig_start_write(handle, 0, BLOCK_BYTES, 1);
    AWAIT(faulty_status_says(1, "(1 request waits)"));
    scratch_start(rig_scratch(), "b");
    cr_assert_eq(rig_await_command(handle, write), 0);
}

Test(state, an_old_state_serves_nothing_though_the_clients_logs_are_clean)
{
    start_unmarked();
    write_durably("a", 1);
    rig_run("cp -r s old; deferctl -c defer.conf drain");
    write_durably("b", 2);
    rig_run("deferctl -c defer.conf drain");
    rig_kill("s");
    rig_run("mv s right; mv old s");
    scratch_start(rig_scratch(), "s");
    expect_dispute("knows a newer one");
    restore_and_expect(2);
}

static void await_newer_mark(void)
{
    AWAIT(
        rig_shell("python3 -c 'import os; print(os.getxattr(\"vol.img\", \"user.defer.volume\"))' "
                  "| grep -v ' 0000000000000000'") == 0);
}

Test(state, an_old_state_is_detected_by_the_stores_mark_and_may_be_accepted)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    rig_run("cp -r s old");
    write_durably("s", 1);
    write_durably("a", 2);
    await_newer_mark();
    rig_kill("abs");
    rig_run("rm -r s; mv old s");
    scratch_start(rig_scratch(), "s");
    expect_dispute("the store of volume vol has the mark of a newer one");
    rig_run(ACCEPT);
    rig_start_all();
    rig_expect(rig_connect("a"), 0, 65536, 1);
    write_durably("a", 3);
    rig_kill("s");
    rig_start_all();
    rig_expect(rig_connect("b"), 0, 65536, 3);
}

Test(state, a_lost_state_is_given_up_only_if_the_operator_accepts_that)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    cr_assert_eq(rig_shell(ACCEPT), 1);
    rig_expect_output("nothing disputes the state in s");
    cr_assert_eq(rig_shell("deferctl -c defer.conf accept state a --yes"), 2);
    cr_assert_eq(rig_shell("deferctl -c defer.conf accept log s --yes"), 2);
    write_durably("s", 1);
    write_durably("a", 2);
    rig_kill("s");
    rig_run("rm -r s");
    scratch_start(rig_scratch(), "s");
    AWAIT(faulty_status_says(1, "deferctl accept state s"));
    rig_run(ACCEPT);
    rig_expect_output("stop each client that it refuses, move its log away");
    rig_expect(rig_connect("s"), 0, 65536, 1);
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
    rig_expect_output("a has dirty data, but server s refuses this node");
    cr_assert(faulty_health_is("s", HEALTH_OF_STATE, "ok"));
    rig_kill("ab");
    rig_run("rm a/log b/log");
    rig_start_all();
    AWAIT(faulty_status_says(0, ""));
    rig_expect(rig_connect("a"), 0, 65536, 1);
}

Test(state, a_log_that_is_left_over_from_another_cluster_does_not_stop_this_one)
{
    faulty_cluster(2, STAY_DIRTY, FILE_VOLUME("1M"));
    write_durably("b", 1);
    rig_kill("abs");
    rig_run("mv b stranger; rm -r s a vol.img");
    faulty_start_all();
    cr_assert_eq(rig_terminate("b"), 0);
    cr_assert_eq(rig_shell("rm -r b; mv stranger b; deferd -c defer.conf -n b"), 1);
    cr_assert(rig_volume_is("ok") && faulty_health_is("s", HEALTH_OF_STATE, "ok"));
    write_durably("a", 2);
}
