/* A disk cache stays warm over restarts, and never returns data that the volume no longer has. */
#include "client/cache/disk/format.h"
#include "tests/system/rig.h"

#include <fcntl.h>
#include <unistd.h>

#define VOLUME_BYTES (8 * MIB)
#define CACHE_BYTES (32 * MIB)
#define FILE_WITH(keys) "{ name = \"vol\"; backing = \"vol.img\"; " keys " }"
#define NBDKIT_WITH(keys)                                                                          \
    "{ name = \"vol\"; backing = \"nbd+unix:///?socket=store.sock\"; " keys " }"
#define EXCLUSIVE "exclusive_backing = true;"
#define DRAIN "deferctl -c defer.conf drain"

RIG_SUITE(disk_cache);

static void make_store(void)
{
    rig_make_expected(VOLUME_BYTES);
    rig_run("cp expected vol.img");
}

/* Of the two clients, only a has a disk cache. */
static void configure(const char *cluster, const char *volume)
{
    make_store();
    rig_configure(2, cluster, TINY_NODE, volume);
    rig_set_disk_cache("a", "a.cache", "32M");
}

static void start_warm(const char *volume)
{
    configure(STAY_WARM, volume);
    if (strstr(volume, "store.sock"))
        rig_nbdkit("file vol.img");
    rig_start_all();
    rig_warm("a");
}

static void stop(const char *nodes)
{
    for (; *nodes; nodes++)
        cr_assert_eq(rig_terminate((const char[]){*nodes, '\0'}), 0);
}

static void expect_cold(const char *client)
{
    cr_assert_geq(rig_refill(client), VOLUME_BYTES);
}

/* Warm starts. */

Test(disk_cache, after_a_stop_only_the_regions_that_others_have_written_are_fetched)
{
    start_warm(FILE_WITH(""));
    stop("a");
    rig_start_all();
    rig_expect_warm_but_for("a", 0);

    stop("a");
    rig_change("b", MIB + 100, 512, 1);
    rig_change("s", 3 * MIB - 4 * KIB, 8 * KIB, 2);
    rig_start_all();
    rig_expect_warm_but_for("a", 3);

    /* The stop also ends the generation of those writes, so that no later grant drops them again.
     */
    stop("a");
    rig_start_all();
    rig_expect_warm_but_for("a", 0);
    rig_change("b", 5 * MIB, BLOCK_BYTES, 3);
    rig_change("s", 7 * MIB, BLOCK_BYTES, 4);
    rig_expect_warm_but_for("a", 2);
}

Test(disk_cache, it_stays_warm_when_the_server_of_a_file_is_restarted)
{
    start_warm(FILE_WITH(""));
    stop("s");
    rig_start_all();
    rig_expect_warm_but_for("a", 0);

    stop("a");
    rig_change("b", MIB, BLOCK_BYTES, 1);
    rig_change("s", 2 * MIB, BLOCK_BYTES, 2);
    stop("bs");
    rig_start_all();
    rig_expect_warm_but_for("a", 2);
}

/* The counters include writes that are still queued, so this looks at the file. */
static uint64_t count_written_segments(void)
{
    struct cache_layout layout = cache_layout_for(CACHE_BYTES);
    int cache = open(scratch_path(rig_scratch(), "a.cache").text, O_RDONLY | O_CLOEXEC);
    uint64_t count = 0, last_word;

    for (uint64_t i = 1; i <= layout.segment_count; i++) {
        off_t offset = (off_t)(cache_segment_offset(&layout, i) - sizeof last_word);

        cr_assert_eq(pread(cache, &last_word, sizeof last_word, offset), sizeof last_word);
        count += last_word != 0;
    }
    close(cache);
    return count;
}

Test(disk_cache, a_crash_costs_only_the_open_segments_and_brings_no_overwritten_block_back)
{
    uint64_t open_bytes = (uint64_t)QUEUE_KINDS * CACHE_SEGMENT_SLOTS * BLOCK_BYTES;

    start_warm(FILE_WITH(""));
    AWAIT(count_written_segments() * CACHE_SEGMENT_SLOTS * BLOCK_BYTES + open_bytes >=
          VOLUME_BYTES);
    rig_change("a", MIB, BLOCK_BYTES, 1);
    rig_run(DRAIN);
    rig_change("a", 2 * MIB, BLOCK_BYTES, 2);
    rig_kill("a");
    rig_start_all();
    rig_change("b", 3 * MIB, BLOCK_BYTES, 3);
    rig_run(DRAIN);
    cr_assert_leq(rig_refill("a"), open_bytes + 3 * (2 * REGION_BYTES));
}

static bool admits_what_it_destages(unsigned tag)
{
    uint64_t before = rig_number("a", "disk_cache_admitted_bytes");

    rig_change("a", MIB, 4 * REGION_BYTES, tag);
    rig_run(DRAIN);
    return rig_number("a", "disk_cache_admitted_bytes") == before + 4 * REGION_BYTES;
}

static bool keeps_what_it_destages(unsigned tag)
{
    bool is_admitted = admits_what_it_destages(tag);

    stop("a");
    rig_start_all();
    return rig_refill("a") == 0 && is_admitted;
}

Test(disk_cache, destaged_writes_are_warm_after_a_restart)
{
    unsigned tag = 0;

    start_warm(FILE_WITH(""));
    /* On a busy machine, a stop may not wait for the generation that covers these writes. */
    AWAIT(keeps_what_it_destages(++tag));
}

/* The restart leaves the disk of a as the only cache that has any block. */
static bool reads_all_from_peers(const char *client)
{
    uint64_t offset = VOLUME_BYTES, probe_count;
    uint8_t block[BLOCK_BYTES];
    struct nbd_handle *handle;

    stop("abs");
    rig_start_all();
    handle = rig_connect(client);
    /* Until a has told the server what it has, a read goes to the store. */
    while (offset > 0 && rig_number(client, "read_peer_blocks") == 0) {
        offset -= REGION_BYTES;
        cr_assert_eq(nbd_pread(handle, block, sizeof block, offset, 0), 0);
    }
    probe_count = rig_number(client, "read_server_blocks");
    rig_compare(client);
    /* The server's RAM may answer the same blocks again. */
    return rig_number(client, "read_server_blocks") <= 2 * probe_count;
}

Test(disk_cache, another_host_reads_from_it_but_not_what_has_changed)
{
    start_warm(FILE_WITH(""));
    AWAIT(reads_all_from_peers("b"));

    rig_change("s", MIB, BLOCK_BYTES, 1);
    rig_change("b", 2 * MIB, BLOCK_BYTES, 2);
    stop("b");
    rig_start_all();
    rig_compare("b");
}

/* A store that changes behind Defer's back. */

Test(disk_cache, a_store_that_is_restored_from_a_backup_is_read_as_the_backup)
{
    static const char *const restores[] = {
        "cp backup vol.img",
        "touch -r vol.img times; cat backup 1<>vol.img; touch -r times vol.img",
        "cp -a backup vol.img",
        "cp -a backup new; mv new vol.img",
        "cp -a backup vol.img; cp -a s.backup/. s",
    };

    start_warm(FILE_WITH(""));
    for (unsigned i = 0; i < COUNT_OF(restores); i++) {
        stop("abs");
        rig_run("rm -rf s.backup; cp -a s s.backup; cp -a vol.img backup");
        rig_start_all();
        rig_change("s", i * MIB, MIB, i + 1);
        rig_warm("a");
        stop("abs");
        rig_run("%s; cp backup expected", restores[i]);
        rig_start_all();
        rig_warm("a");
    }
}

Test(disk_cache, an_nbd_store_that_comes_back_with_other_data_is_read_anew)
{
    start_warm(NBDKIT_WITH(""));
    stop("as");
    make_store();
    rig_nbdkit("file vol.img");
    rig_start_all();
    expect_cold("a");

    stop("a");
    rig_run("kill -KILL $(cat store.pid)");
    AWAIT(rig_volume_is("recovering"));
    make_store();
    rig_nbdkit("file vol.img");
    AWAIT(rig_volume_is("ok"));
    rig_start_all();
    expect_cold("a");
}

Test(disk_cache, an_exclusive_nbd_store_stays_warm_and_needs_a_drop_if_it_gets_other_data)
{
    start_warm(NBDKIT_WITH(EXCLUSIVE));
    stop("a");
    rig_change("s", MIB, BLOCK_BYTES, 1);
    stop("s");
    rig_nbdkit("file vol.img");
    rig_start_all();
    rig_expect_warm_but_for("a", 1);

    stop("as");
    make_store();
    rig_nbdkit("file vol.img");
    rig_start_all();
    rig_run("deferctl -c defer.conf cache drop vol");
    expect_cold("a");
}

/* Saves the change map, writes while a is away, and puts the saved map back. */
static void put_old_change_map_back(bool is_from_earlier_term, unsigned tag)
{
    stop("a");
    rig_run("mkdir -p old; cp s/changes-* old");
    if (is_from_earlier_term) {
        stop("s");
        rig_start_all();
        stop("a");
    }
    rig_change("s", MIB, BLOCK_BYTES, tag);
    stop("s");
    rig_run("cp old/* s");
    rig_start_all();
}

Test(disk_cache, an_old_copy_of_the_change_map_of_an_exclusive_file_is_not_trusted)
{
    start_warm(FILE_WITH(EXCLUSIVE));
    put_old_change_map_back(true, 1);
    expect_cold("a");
    put_old_change_map_back(false, 2);
    expect_cold("a");
    cr_assert(rig_file_has("s.out", "its change map is an old copy"));
}

/* An NBD store has no mark to carry the map's sequence number. So a copy from the server's last
 * term looks sound, and whoever restores one has to drop the caches. */
Test(disk_cache, a_change_map_from_an_earlier_term_of_an_exclusive_nbd_store_is_not_trusted)
{
    start_warm(NBDKIT_WITH(EXCLUSIVE));
    put_old_change_map_back(true, 1);
    expect_cold("a");
    put_old_change_map_back(false, 2);
    rig_run("deferctl -c defer.conf cache drop vol");
    expect_cold("a");
}

Test(disk_cache, a_new_volume_of_the_same_name_and_size_has_none_of_the_old_ones_blocks)
{
    start_warm(FILE_WITH(EXCLUSIVE));
    stop("abs");
    rig_run("cp defer.conf first.conf; rm vol.img; truncate -s 1M other.img; "
            "sed -i 's/\"vol/\"other/g' defer.conf");
    rig_reload();
    rig_start_all();
    stop("abs");
    make_store();
    rig_run("mv first.conf defer.conf");
    rig_reload();
    rig_start_all();
    expect_cold("a");

    /* This time, the server starts afresh, and its old change map is all that is left. */
    stop("abs");
    rig_run("rm vol.img s/state");
    make_store();
    rig_start_all();
    expect_cold("a");
}

/* A cache file that is not the one that the client has left. */

Test(disk_cache, yesterdays_copy_and_another_hosts_file_give_the_right_data)
{
    configure(STAY_WARM, FILE_WITH(""));
    rig_set_disk_cache("b", "b.cache", "32M");
    rig_start_all();
    rig_warm("a");
    rig_warm("b");
    stop("a");
    rig_run("cp a.cache yesterday");
    rig_start_all();
    rig_change("a", MIB, BLOCK_BYTES, 1);
    rig_change("b", 2 * MIB, BLOCK_BYTES, 2);
    rig_run(DRAIN);
    rig_warm("a");
    stop("a");
    rig_run("cp yesterday a.cache");
    rig_start_all();
    rig_expect_warm_but_for("a", 2);

    stop("ab");
    rig_run("mv a.cache x; mv b.cache a.cache; mv x b.cache");
    rig_start_all();
    expect_cold("a");
    expect_cold("b");
    cr_assert(rig_file_has("a.out", "emptying the disk cache a.cache, as it is another node's"));
}

static void raise_version(void)
{
    int cache = open(scratch_path(rig_scratch(), "a.cache").text, O_RDWR | O_CLOEXEC);
    uint8_t block[BLOCK_BYTES];

    for (off_t copy = 0; copy < CACHE_HEADER_COPIES; copy++) {
        cr_assert_eq(pread(cache, block, sizeof block, copy * CACHE_HEADER_STRIDE_BYTES),
                     BLOCK_BYTES);
        block[4] ^= 2; /* the version follows the checksum */
        checksummed_finish(block);
        cr_assert_eq(pwrite(cache, block, sizeof block, copy * CACHE_HEADER_STRIDE_BYTES),
                     BLOCK_BYTES);
    }
    close(cache);
}

Test(disk_cache, a_cache_of_another_size_or_version_is_emptied_and_used)
{
    static const char *const sizes[] = {"48M", "16M", "32M"};

    start_warm(FILE_WITH(""));
    for (unsigned i = 0; i < COUNT_OF(sizes); i++) {
        stop("a");
        rig_set_disk_cache("a", "a.cache", sizes[i]);
        rig_start_all();
        expect_cold("a");
        rig_run("test $(stat -c %%s a.cache) = $(numfmt --from=iec %s)", sizes[i]);
    }
    cr_assert(rig_file_has("a.out", "as it has another size"));
    stop("a");
    raise_version();
    rig_start_all();
    expect_cold("a");
    cr_assert(rig_file_has("a.out", "of another version"));
}

Test(disk_cache, a_block_device_is_used_whole_and_stays_warm_under_another_number)
{
    pid_t holder;

    rig_run("truncate -s 24M device.img");
    holder = rig_link_loop_device("", "device.img");
    configure(STAY_WARM, FILE_WITH(""));
    rig_set_disk_cache("a", "disk", NULL);
    rig_start_all();
    rig_warm("a");
    cr_assert_gt(rig_number("a", "disk_cache_capacity_bytes"), 22 * MIB);
    cr_assert_lt(rig_number("a", "disk_cache_capacity_bytes"), 24 * MIB);
    stop("a");
    rig_link_loop_device("", "device.img");
    rig_stop_background(holder);
    rig_change("b", MIB, BLOCK_BYTES, 1);
    rig_start_all();
    rig_expect_warm_but_for("a", 1);

    /* The device has been given another use, while the config still names it. */
    stop("a");
    rig_run("mkfs.ext4 -qF -E nodiscard disk && cksum device.img >before");
    rig_start_all();
    AWAIT(rig_disk_cache_is("a", "foreign"));
    rig_compare("a");
    stop("a");
    rig_run("cksum device.img | cmp - before");
}

/* Settings. */

Test(disk_cache, a_volume_can_be_kept_off_it_and_is_not_stale_when_it_comes_back)
{
    start_warm(FILE_WITH(EXCLUSIVE));
    stop("abs");
    rig_run("cp defer.conf first.conf; sed -i 's/" EXCLUSIVE
            "/& use_disk_cache = false;/' defer.conf");
    rig_reload();
    rig_start_all();
    rig_change("a", MIB, BLOCK_BYTES, 1);
    rig_run(DRAIN);
    rig_compare("a");
    rig_compare("a");
    cr_assert_eq(rig_number("a", "disk_cache_admitted_bytes"), 0);
    cr_assert_eq(rig_number("a", "read_disk_cache_blocks"), 0);
    cr_assert_eq(rig_shell("deferctl -c defer.conf cache warm -n a vol"), 1);
    rig_expect_output("the volume has `use_disk_cache = false`");

    stop("abs");
    rig_run("mv first.conf defer.conf");
    rig_reload();
    rig_start_all();
    rig_warm("a");
}

Test(disk_cache, memory_stays_bounded_under_load_on_a_cache_that_evicts)
{
    rig_configure(2, STAY_WARM, TINY_NODE, FILE_VOLUME("32M"));
    rig_set_disk_cache("a", "a.cache", "16M");
    rig_start_all();
    rig_run("fio --name=load --ioengine=nbd --uri='nbd+unix:///vol?socket=a.sock' --size=32M "
            "--rw=randwrite --bsrange=4k-256k --iodepth=64 --verify=crc32c --verify_backlog=64 "
            "--loops=2");
    rig_run(DRAIN " && cp vol.img expected");
    AWAIT((rig_compare("a"), rig_number("a", "read_disk_cache_blocks") > 0));
    rig_compare("b");
    rig_expect_bounded("a");
    rig_expect_bounded("s");
}
