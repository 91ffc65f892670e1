/* A disk cache or a change map on a bad disk gives a warning, and never an error or wrong data. */
#include "tests/system/faulty_storage.h"

#include <signal.h>

#define VOLUME_BYTES (8 * MIB)
#define DRAIN "deferctl -c defer.conf drain"

FAULTY_SUITE(disk_cache_faults);

static void configure(const char *cluster, const char *path)
{
    rig_make_expected(VOLUME_BYTES);
    rig_run("cp expected vol.img");
    rig_configure(2, cluster, TINY_NODE, FILE_VOLUME("8M"));
    rig_set_disk_cache("a", path, "16M");
}

static void start_warm(const char *cluster, const char *path)
{
    configure(cluster, path);
    rig_start_all();
    rig_warm("a");
}

/* Some faults show only in reads. */
static void expect_warning(const char *state, const char *text)
{
    AWAIT((rig_compare("a"), rig_disk_cache_is("a", state) && faulty_status_says(0, text)));
    rig_expect_output("warning: a: the disk cache");
    cr_assert_gt(rig_number("a", "disk_cache_errors"), 0);
}

/* The cache still has the old blocks on its disk, and cannot record that they have changed. */
static void write_through_each_node(void)
{
    rig_change("a", MIB, REGION_BYTES, 1);
    rig_change("b", 2 * MIB, REGION_BYTES, 2);
    rig_change("s", 3 * MIB, REGION_BYTES, 3);
    rig_run(DRAIN);
    rig_compare("a");
    rig_compare("b");
}

/* Keeps many reads in flight through a, and compares their data. */
static pid_t start_load(void)
{
    pid_t load =
        rig_background("until test -e enough; do nbdcopy 'nbd+unix:///vol?socket=a.sock' copy && "
                       "cmp copy expected && echo >loaded || exit; done");

    AWAIT(rig_file_has("loaded", "\n"));
    return load;
}

static void end_load(pid_t load)
{
    rig_run("touch enough");
    cr_assert_eq(rig_await_background(load), 0, "a read has failed, or has returned wrong data");
}

/* A FUSE file cannot be truncated, so it gets the headers of a cache that was made elsewhere. */
static pid_t start_warm_on_faulty_disk(const char *cluster)
{
    pid_t disk = faulty_disk("faulty", "16M");

    configure(cluster, "a.cache");
    rig_start_all();
    AWAIT(rig_file_has("a.out", "the disk cache a.cache is ready"));
    cr_assert_eq(rig_terminate("a"), 0);
    rig_run("dd if=a.cache of=faulty bs=128k count=1 conv=notrunc && mv faulty a.cache");
    rig_start_all();
    rig_warm("a");
    return disk;
}

Test(disk_cache_faults, a_file_with_other_data_is_left_untouched)
{
    static const char *const files[][2] = {
        {"truncate -s 16M a.cache; mkfs.ext4 -q a.cache", "holds other data (ext4"},
        {"head -c 1M /dev/urandom >a.cache", "holds other data"},
        {"echo notes >a.cache", "holds other data"},
        {"truncate -s 15M a.cache; echo late >>a.cache", "holds other data"},
        {"cp -a vol.img a.cache", "holds other data"},
        {"cp b/log a.cache", "holds other data"},
    };

    configure(STAY_WARM, "a.cache");
    rig_start_all();
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        cr_assert_eq(rig_terminate("a"), 0);
        rig_run("test ! -e before || cmp before a.cache");
        rig_run("set -e; rm a.cache; %s; cp a.cache before", files[i][0]);
        rig_start_all();
        expect_warning("foreign", files[i][1]);
    }
    write_through_each_node();
    rig_run("cmp before a.cache");
}

/* A warning ends only with a call that succeeds. */
static bool is_ok_after_reading(const char *client)
{
    rig_run("sleep 1");
    rig_compare(client);
    return rig_disk_cache_is(client, "ok");
}

/* Each recovery takes ten seconds or more, so three clients go through theirs together. */
Test(disk_cache_faults, a_damaged_a_full_and_a_foreign_cache_recover_without_a_restart)
{
    faulty_small_disk("20M");
    rig_make_expected(VOLUME_BYTES);
    rig_run("cp expected vol.img; head -c 16M /dev/zero >small/ballast; echo notes >c.cache");
    rig_configure(3, STAY_WARM, TINY_NODE, FILE_VOLUME("8M"));
    rig_set_disk_cache("a", "a.cache", "16M");
    rig_set_disk_cache("b", "small/b.cache", "16M");
    rig_set_disk_cache("c", "c.cache", "16M");
    rig_start_all();
    rig_warm("a");
    rig_run("dd if=/dev/urandom of=a.cache bs=1M seek=2 count=4 conv=notrunc,fsync");
    expect_warning("damaged", "wrong checksums");
    AWAIT((rig_compare("b"), rig_disk_cache_is("b", "full")));
    AWAIT(rig_disk_cache_is("c", "foreign"));
    rig_run("rm small/ballast c.cache");
    rig_warm("a");
    write_through_each_node();
    AWAIT(rig_disk_cache_is("c", "ok"));
    rig_warm("c");
    AWAIT(is_ok_after_reading("a"));
    AWAIT(is_ok_after_reading("b"));
    rig_warm("b");
}

Test(disk_cache_faults, a_cache_that_was_damaged_while_the_client_was_stopped_is_used_again)
{
#define OVERWRITE "dd of=a.cache bs=4k conv=notrunc "
    static const char *const damages[] = {
        OVERWRITE "if=/dev/urandom seek=512 count=1024", /* segments */
        OVERWRITE "if=/dev/urandom seek=32 count=128",   /* both checkpoints */
        OVERWRITE "if=/dev/urandom count=1",             /* the first header */
        OVERWRITE "if=/dev/zero seek=16 count=1",        /* the second header */
        "truncate -s 3M a.cache",
        "truncate -s 0 a.cache",
    };

    start_warm(STAY_WARM, "a.cache");
    for (unsigned i = 0; i < COUNT_OF(damages); i++) {
        cr_assert_eq(rig_terminate("a"), 0);
        rig_run("%s", damages[i]);
        rig_change("s", i * MIB, BLOCK_BYTES, i + 1);
        rig_start_all();
        rig_warm("a");
    }
    rig_run("truncate -s 1M a.cache");
    write_through_each_node();
    cr_assert_eq(rig_terminate("a"), 0);
}

Test(disk_cache_faults, a_disk_that_is_missing_at_the_start_is_used_once_it_is_there)
{
    configure(STAY_WARM, "ssd/a.cache");
    rig_run("ln -s mounted ssd");
    rig_start_all();
    expect_warning("missing", "ssd/a.cache");
    write_through_each_node();
    cr_assert_eq(rig_terminate("a"), 0);
    rig_start_all();
    expect_warning("missing", "ssd/a.cache");
    rig_run("mkdir mounted");
    AWAIT(rig_disk_cache_is("a", "ok"));
    rig_warm("a");
}

Test(disk_cache_faults, a_full_disk_serves_what_it_has_and_raises_the_alert)
{
    uint64_t hit_count;

    faulty_small_disk("20M");
    configure(STAY_WARM, "small/a.cache");
    faulty_add_metrics();
    faulty_start_all();
    rig_run("head -c 16M /dev/zero >small/ballast");
    expect_warning("full", "make room");
    faulty_expect_alert("DeferDiskCacheUnhealthy");
    hit_count = rig_number("a", "read_disk_cache_blocks");
    write_through_each_node();
    AWAIT((rig_compare("a"), rig_number("a", "read_disk_cache_blocks") > hit_count));
    cr_assert_eq(rig_terminate("a"), 0);
    rig_start_all();
    expect_warning("full", "make room");
}

Test(disk_cache_faults, a_disk_that_hangs_under_load_fails_no_request_and_does_not_hold_up_a_stop)
{
    pid_t disk = start_warm_on_faulty_disk("lease = \"2s\";"), load = start_load();

    faulty_stop(disk);
    expect_warning("hung", "has not answered for");
    end_load(load);
    write_through_each_node();
    kill(disk, SIGCONT);
    AWAIT((rig_compare("a"), rig_disk_cache_is("a", "ok")));
    rig_warm("a");

    faulty_stop(disk);
    rig_compare("a");
    rig_change("a", 4 * MIB, REGION_BYTES, 4);
    scratch_signal(rig_scratch(), "a", SIGTERM);
    /* The kernel keeps a thread that is in a write, so the exit code comes only with the disk. */
    AWAIT(rig_shell("grep '^State:.Z' /proc/%d/status", rig_pid("a")) == 0);
    kill(disk, SIGCONT);
    cr_assert_eq(rig_terminate("a"), 0);
    rig_start_all();
    rig_warm("a");
}

Test(disk_cache_faults, a_disk_that_is_slower_than_the_server_is_passed_by)
{
    start_warm_on_faulty_disk(STAY_WARM);
    rig_run("echo 8M >rate");
    expect_warning("slow", "slower than the server");
    write_through_each_node();
    cr_assert_eq(rig_terminate("a"), 0);
    rig_run("echo 100G >rate");
    rig_start_all();
    rig_warm("a");
}

Test(disk_cache_faults,
     a_disk_that_is_pulled_under_load_fails_no_request_and_is_used_when_it_is_back)
{
    pid_t load;

    start_warm_on_faulty_disk(STAY_WARM);
    load = start_load();
    faulty_pull_disk();
    AWAIT(faulty_status_says(0, "warning: a: the disk cache"));
    end_load(load);
    expect_warning("missing", "a.cache");
    write_through_each_node();
    faulty_plug_disk();
    AWAIT(rig_disk_cache_is("a", "ok"));
    rig_warm("a");

    faulty_pull_disk();
    rig_compare("a");
    cr_assert_eq(rig_terminate("a"), 0);
}

Test(disk_cache_faults, writes_go_on_when_the_change_map_cannot_be_saved)
{
    faulty_disk("map", "32M");
    start_warm(STAY_WARM, "a.cache");
    cr_assert_eq(rig_terminate("s"), 0);
    rig_run("ln -sf \"$PWD/map\" s/changes-*");
    rig_start_all();
    rig_warm("a");
    /* This client is not there to hear that the map is retired. */
    cr_assert_eq(rig_terminate("a"), 0);
    rig_run("touch full");
    rig_change("s", 5 * MIB, BLOCK_BYTES, 5);
    rig_start_all();
    AWAIT(faulty_status_says(0, "warning: s: volume vol: cannot write its change map"));
    write_through_each_node();

    /* The file still has an intact map, which lacks those writes. */
    rig_kill("s");
    rig_run("rm full");
    rig_start_all();
    rig_warm("a");
}
