#include "tests/ceph/image.h"

#include <signal.h>

CEPH_SUITE(failover);

/* A request that waits for more than three leases fails, and the test with it. */
#define THREE_LEASES "lease = \"3s\"; io_timeout = \"9s\"; log_interval = \"1h\"; "
#define STANDBY SIZED "standby = \"t\";"
#define LOCKER "rbd lock ls $IMAGE | awk '/^client/ {print $NF}'"
/* Succeeds if the address in the file `locker` is blocklisted for years, not Ceph's usual hour. */
#define IS_FENCED                                                                                  \
    "ceph osd blocklist ls | awk -v who=$(cat locker) -v year=$(date +%%Y) "                       \
    "'$1 == who && $2 + 0 > year + 1' | grep -q ."

static struct load *start(const char *cluster, const char *keys)
{
    struct load *first;

    image_configure(cluster, keys);
    rig_start_all();
    first = image_load("a");
    image_load("b");
    image_work(300);
    cr_assert_gt(rig_number("a", "dirty_bytes"), 0);
    return first;
}

/* The two servers race for the image. If t wins, it is restarted so that s serves the volume. */
static struct load *start_with_standby(const char *cluster)
{
    struct load *first = start(cluster, STANDBY);

    if (!image_is_served_by("s")) {
        cr_assert_eq(rig_terminate("t"), 0);
        AWAIT(image_is_served_by("s"));
        rig_start_all();
    }
    AWAIT(rig_file_has("t.out", "standing by for s"));
    image_work(100);
    return first;
}

/* Waits for the server too, as the clients' leases let a few writes complete with no server. */
static void work_until_served_by(const char *server)
{
    AWAIT((image_work(50), image_is_served_by(server)));
    image_work(300);
}

Test(failover, the_standby_takes_over_from_a_server_that_is_killed_under_load)
{
    start_with_standby(THREE_LEASES);
    rig_kill("s");
    work_until_served_by("t");
    image_audit();
    rig_start_all();
    AWAIT(rig_file_has("s.out", "standing by for t"));
    cr_assert(image_is_served_by("t"));
}

Test(failover, a_paused_server_wakes_to_change_nothing_and_becomes_the_standby)
{
    struct nbd_handle *stale;
    int64_t cookie;

    start_with_standby(THREE_LEASES "logging = \"client\";");
    stale = rig_connect("s");
    rig_run(LOCKER " >locker");
    scratch_signal(rig_scratch(), "s", SIGSTOP);
    /* s receives this write when it resumes. It targets a range that must not change. */
    cookie = rig_start_write(stale, IMAGE_BYTES - 4096, 4096, 1);
    work_until_served_by("t");
    image_audit();
    rig_run(IS_FENCED);

    scratch_signal(rig_scratch(), "s", SIGCONT);
    cr_assert_neq(rig_await_command(stale, cookie), 0);
    AWAIT(rig_file_has("s.out", "standing by for t"));
    image_work(300);
    image_audit();
    cr_assert_eq(rig_shell("nbdinfo 'nbd+unix:///vol?socket=s.sock'"), 1);

    rig_kill("t");
    work_until_served_by("s");
    image_audit();
}

Test(failover, a_server_and_a_writer_that_die_together_lose_nothing)
{
    struct load *writer = start_with_standby(THREE_LEASES);

    rig_kill("sa");
    load_close(writer);
    scratch_remove(rig_scratch(), "a");
    scratch_remove(rig_scratch(), "s");
    work_until_served_by("t");
    image_audit();
    cr_assert_gt(rig_number("b", "recovered_blocks"), 0);
}

Test(failover, a_server_that_is_stopped_gives_the_lock_up_and_is_not_fenced)
{
    start_with_standby(THREE_LEASES);
    cr_assert_eq(rig_terminate("s"), 0);
    work_until_served_by("t");
    image_audit();
    cr_assert_not(rig_file_has("t.out", "fencing"));
}

Test(failover, a_server_whose_lock_is_removed_with_no_fence_is_fenced_by_the_next)
{
    start_with_standby(STAY_DIRTY);
    rig_run(LOCKER " >locker");
    scratch_signal(rig_scratch(), "t", SIGSTOP);
    scratch_signal(rig_scratch(), "s", SIGSTOP);
    rig_run("rbd lock ls $IMAGE | awk '/^client/ {print $2, $3; print $1}' | "
            "xargs -d '\\n' rbd --rbd_blocklist_on_break_lock=false lock rm $IMAGE");
    cr_assert_eq(rig_shell(IS_FENCED), 1);
    scratch_signal(rig_scratch(), "t", SIGCONT);
    work_until_served_by("t");
    rig_run(IS_FENCED);
    image_audit();
}

Test(failover,
     a_server_that_dies_with_the_lock_but_no_fencing_token_is_not_taken_for_a_foreign_client)
{
    start_with_standby(THREE_LEASES);
    rig_kill("s");
    rig_run("rados -p rbd rmxattr defer.$(rbd info $IMAGE | awk '$1 == \"id:\" {print $2}') claim");
    work_until_served_by("t");
    image_audit();
}

Test(failover, a_server_that_may_not_blocklist_takes_nothing_over_and_says_why)
{
    pid_t weak;

    start(STAY_DIRTY, SIZED);
    rig_kill("s");
    rig_run("ceph auth get-or-create client.$IMAGE mon 'allow r' osd 'profile rbd' -o keyring && "
            "sed s/'\"defer\"'/\\\"$IMAGE\\\"/ defer.conf >weak.conf");
    weak = rig_background("CEPH_KEYRING=keyring exec nbdsrv -c weak.conf -n s");
    AWAIT(rig_file_has("x.out", "give `ceph_user` the caps `profile rbd`"));
    cr_assert_not(rig_file_has("x.out", "serving it"));
    rig_stop_background(weak);
    rig_start_all();
    image_audit();
}

Test(failover, a_server_with_no_standby_takes_its_volume_back_after_a_crash_or_a_blocklist)
{
    start(STAY_DIRTY, SIZED);
    rig_kill("s");
    rig_start_all();
    work_until_served_by("s");
    rig_run("ceph osd blocklist add $(" LOCKER ")");
    AWAIT((image_work(50), rig_file_has("s.out", "Ceph has blocklisted this server")));
    work_until_served_by("s");
    image_audit();
}

Test(failover, a_volume_is_given_to_another_server_with_its_dirty_data)
{
    start(STAY_DIRTY, SIZED);
    image_pause();
    /* Flush first, because the writer and the keeper are both about to be killed. */
    cr_assert(nbd_flush(rig_connect("a"), 0) == 0 && nbd_flush(rig_connect("b"), 0) == 0);
    rig_kill("stabc");
    rig_run("sed -i 's/name = \"vol\";/& server = \"t\";/' defer.conf");
    rig_reload();
    rig_start_all();
    cr_assert(image_is_served_by("t"));
    image_audit();
}
