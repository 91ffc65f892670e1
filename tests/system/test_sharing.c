/* Many hosts on one volume: consistency and the cooperative cache. */
#include "tests/system/rig.h"

#include <inttypes.h>
#include <signal.h>

RIG_SUITE(sharing);

#define GOLD_VOLUME                                                                                \
    "{ name = \"vol\"; backing = \"nbd+unix:///?socket=store.sock\"; read_only = true; }"
#define FIO_READ "fio --ioengine=nbd --rw=randread --bs=4k --iodepth=8 "

static const char *const policies[] = {"hints", "n-chance"};

/*
 * The lease is long by default. With a short one, a holder that a busy machine delays by 200 ms
 * would be skipped for a while, which would distort the counts.
 */
static const char *cluster_lease = "1m";

/*
 * Starts a cluster on an image of random data behind nbdkit's log filter. The server has a 4M
 * cache.
 */
static void start_cluster(size_t client_count, const char *policy, const char *cache,
                          unsigned image_mib, const char *volume)
{
    char cluster[100], node[100];

    for (size_t i = 0; i < conf_node_count(&rig_scratch()->conf); i++)
        rig_kill(conf_node(&rig_scratch()->conf, i)->name);
    rig_run("rm -rf ? store.log; head -c %uM /dev/urandom >vol.img", image_mib);
    rig_nbdkit("--filter=log file vol.img logfile=store.log");
    snprintf(cluster, sizeof cluster,
             "cooperation = \"%s\"; log_interval = \"1h\"; lease = \"%s\";", policy, cluster_lease);
    snprintf(node, sizeof node, "cache = \"%s\"; log_size = \"16M\";", cache);
    rig_configure(client_count, cluster, node, volume);
    rig_run("sed -i '/\"s.log\"/s/cache = \"[0-9]*M\"/cache = \"4M\"/' defer.conf");
    rig_start_all();
}

static uint64_t bytes_read_at_store(void)
{
    uint64_t total = 0;
    char line[512];
    FILE *log = fopen(scratch_path(rig_scratch(), "store.log").text, "re");

    cr_assert_not_null(log);
    while (fgets(line, sizeof line, log)) {
        const char *count = strstr(line, " Read id=") ? strstr(line, "count=") : NULL;

        total += count ? strtoull(count + strlen("count="), NULL, 16) : 0;
    }
    fclose(log);
    return total;
}

static void read_randomly(const char *node, unsigned offset_mib, unsigned size_mib, unsigned seed)
{
    rig_run(FIO_READ
            "--name=x --uri='nbd+unix:///vol?socket=%s.sock' --offset=%uM --size=%uM --randseed=%u",
            node, offset_mib, size_mib, seed);
}

static double images_served_to_four(const char *policy, bool at_once)
{
    const char *wall = at_once ? "" : "--stonewall";

    start_cluster(4, policy, "64M", 48, GOLD_VOLUME);
    rig_run(FIO_READ "--size=48M $(for n in a b c d; do echo --name=$n %s "
                     "--uri=nbd+unix:///vol?socket=$n.sock; done)",
            wall);
    cr_log_info("%s, %s: the store served %.3f images", policy, at_once ? "at once" : "in turn",
                (double)bytes_read_at_store() / (48 << 20));
    rig_run("nbdcopy 'nbd+unix:///vol?socket=d.sock' - | cmp - vol.img");
    return (double)bytes_read_at_store() / (48 << 20);
}

Test(sharing, four_clients_that_read_one_image_cost_the_store_one_image)
{
    for (size_t i = 0; i < 2 * COUNT_OF(policies); i++)
        cr_expect_leq(images_served_to_four(policies[i / 2], i % 2), 1.1);
    cr_expect_gt(images_served_to_four("none", false), 3.5);
}

static double second_pass_share(const char *policy)
{
    uint64_t first_bytes;
    double share;

    start_cluster(4, policy, "32M", 64, NBDKIT_VOLUME);
    /* The write gives a an exclusive lease on the whole volume, as a lone host would have. */
    rig_write(rig_connect("a"), 100, 100, 1);
    read_randomly("a", 0, 64, 1);
    first_bytes = bytes_read_at_store();
    read_randomly("a", 0, 64, 2);
    share = (double)(bytes_read_at_store() - first_bytes) / (64 << 20);
    cr_log_info("%s: %.1f%% of the second pass reached the store", policy, 100 * share);
    rig_run("deferctl -c defer.conf drain && nbdcopy 'nbd+unix:///vol?socket=a.sock' - | cmp - "
            "vol.img");
    return share;
}

Test(sharing, idle_peers_hold_what_a_client_has_no_room_for)
{
    for (size_t i = 0; i < COUNT_OF(policies); i++) {
        cr_expect_leq(second_pass_share(policies[i]), 0.1);
        cr_expect_gt(rig_number("a", "forwarded_blocks"), 8000);
        cr_expect_gt(rig_number("a", "read_peer_blocks"), 8000);
    }
    cr_expect_gt(second_pass_share("none"), 0.5);
}

Test(sharing, written_blocks_travel_too_and_an_overwritten_one_never_comes_back)
{
    for (unsigned i = 0; i < COUNT_OF(policies); i++) {
        struct nbd_handle *handle;

        start_cluster(4, policies[i], "8M", 16, NBDKIT_VOLUME);
        handle = rig_connect("a");
        for (unsigned tag = 1; tag <= 2; tag++) {
            for (uint64_t at = 0; at < 14 * MIB; at += 65536)
                rig_write(handle, at, 65536, tag);
        }
        rig_write(handle, 5000, 10, 3);
        rig_run("deferctl -c defer.conf drain");
        rig_expect(handle, 0, 5000, 2);
        rig_expect(handle, 5000, 10, 3);
        for (uint64_t at = 8192; at < 14 * MIB; at += 8192)
            rig_expect(handle, at * 7919 % (14 * MIB - 8192) + 8192, 8192, 2);
        cr_expect_lt(bytes_read_at_store(), 2 * MIB);
        cr_expect_gt(rig_number("a", "read_peer_blocks"), 1000);
    }
}

Test(sharing, a_host_takes_its_ram_back_from_forwarded_blocks)
{
    for (size_t i = 0; i < COUNT_OF(policies); i++) {
        uint64_t local_count;

        start_cluster(2, policies[i], "8M", 64, GOLD_VOLUME);
        read_randomly("a", 0, 32, 1);
        read_randomly("b", 40, 7, 1);
        local_count = rig_number("b", "read_local_blocks");
        read_randomly("b", 40, 7, 2);
        cr_expect_eq(rig_number("b", "read_local_blocks") - local_count, 7 * MIB / BLOCK_BYTES);
    }
}

Test(sharing, a_paused_or_dead_holder_costs_no_error_and_no_wrong_data)
{
    cluster_lease = "5s";
    for (size_t i = 0; i < 2 * COUNT_OF(policies); i++) {
        start_cluster(2, policies[i / 2], "32M", 16, GOLD_VOLUME);
        read_randomly("b", 0, 16, 1);
        read_randomly("a", 0, 1, 1);
        cr_assert_gt(rig_number("a", "read_peer_blocks"), 100);
        scratch_signal(rig_scratch(), "b", i % 2 ? SIGSTOP : SIGKILL);
        read_randomly("a", 0, 16, 1);
        rig_run("nbdcopy 'nbd+unix:///vol?socket=a.sock' - | cmp - vol.img");
    }
}

/* Checks what these policies have in common. The simulator tests their differences. */
static void share_idle_ram(const char *policy)
{
    start_cluster(3, policy, "8M", 12, NBDKIT_VOLUME);
    rig_write(rig_connect("a"), 100, 100, 1);
    read_randomly("a", 0, 12, 1);
    read_randomly("a", 0, 12, 2);
    cr_expect_gt(rig_number("a", "read_peer_blocks"), 500);
    read_randomly("b", 0, 4, 3);
    cr_expect_leq(bytes_read_at_store(), 13 * MIB);
    rig_write(rig_connect("b"), MIB, 65536, 2);
    rig_run("deferctl -c defer.conf drain");
    rig_kill("c");
    rig_run("nbdcopy 'nbd+unix:///vol?socket=a.sock' - | cmp - vol.img");
}

Test(sharing, idle_memory_shares_ram_and_outlives_a_holder)
{
    share_idle_ram("idle-memory");
}

Test(sharing, open_volume_shares_ram_and_outlives_a_holder)
{
    share_idle_ram("open-volume");
}

Test(sharing, single_copy_shares_ram_and_outlives_a_holder)
{
    share_idle_ram("single-copy");
}

static uint64_t kept_for_three_writers(const char *protection)
{
    static const char *const nodes[] = {"a", "b", "c", "s"};
    uint64_t kept_bytes = 0;
    char cluster[100];

    snprintf(cluster, sizeof cluster, STAY_DIRTY "logging = \"client\"; protection = \"%s\";",
             protection);
    rig_cluster(3, cluster, "cache = \"64M\"; log_size = \"64M\";", FILE_VOLUME("64M"));
    for (unsigned i = 0; i < 3; i++)
        rig_write(rig_connect(nodes[i]), 16 * MIB * i, MIB, 1 + i);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        kept_bytes += rig_number(nodes[i], "kept_bytes");
    rig_run("deferctl -c defer.conf drain");
    rig_kill("abcs");
    return kept_bytes;
}

Test(sharing, three_writers_with_parity_take_a_third_of_the_ram_of_mirrors)
{
    cr_expect_eq(kept_for_three_writers("mirror"), 3 * MIB);
    cr_expect_eq(kept_for_three_writers("parity"), MIB);
}

Test(sharing, hosts_that_miss_on_one_block_at_once_cause_one_backing_read)
{
    static const char *const nodes[] = {"a", "b", "c", "s"};
    struct nbd_handle *handles[COUNT_OF(nodes)];
    uint8_t bytes[COUNT_OF(nodes)][BLOCK_BYTES];
    int64_t cookies[COUNT_OF(nodes)];

    rig_run("truncate -s 1M vol.img");
    rig_nbdkit("--filter=log --filter=delay file vol.img logfile=store.log rdelay=300ms");
    rig_cluster(3, "cooperation = \"none\";", SMALL_NODE, NBDKIT_VOLUME);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        handles[i] = rig_connect(nodes[i]);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        cookies[i] = nbd_aio_pread(handles[i], bytes[i], BLOCK_BYTES, 8192, NBD_NULL_COMPLETION, 0);
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        cr_assert_eq(rig_await_command(handles[i], cookies[i]), 0);
    cr_assert_eq(bytes_read_at_store(), BLOCK_BYTES);
}

Test(sharing, a_scan_reads_ahead_in_large_pieces_and_spares_the_hot_set)
{
    uint64_t before;

    start_cluster(1, "none", "16M", 128, GOLD_VOLUME);
    read_randomly("a", 0, 8, 1);
    read_randomly("a", 0, 8, 2);
    before = bytes_read_at_store();
    rig_run("cp store.log old.log; fio --ioengine=nbd --name=x "
            "--uri='nbd+unix:///vol?socket=a.sock' --rw=read --bs=4k --offset=8M");
    cr_assert_eq(bytes_read_at_store() - before, 120 * MIB);
    rig_run("test $(($(grep -c ' Read id' store.log) - $(grep -c ' Read id' old.log))) -lt 1000");
    before = bytes_read_at_store();
    read_randomly("a", 0, 8, 3);
    cr_assert_eq(bytes_read_at_store(), before);
}

Test(sharing, three_clients_and_the_server_never_read_stale_bytes)
{
    enum {
        SIZE = 300000,
        LONGEST = 70000
    };
    static const char *const nodes[] = {"a", "b", "c", "s"};
    static uint8_t model[SIZE], bytes[LONGEST];
    uint64_t state = 1;

    for (size_t policy = 0; policy < COUNT_OF(policies); policy++) {
        struct nbd_handle *handles[COUNT_OF(nodes)];

        start_cluster(3, policies[policy], "4M", 1, NBDKIT_VOLUME);
        for (size_t i = 0; i < COUNT_OF(nodes); i++)
            handles[i] = rig_connect(nodes[i]);
        cr_assert_eq(nbd_pread(handles[0], model, SIZE, 0, 0), 0);
        for (unsigned round = 1; round <= 3000; round++) {
            struct nbd_handle *handle = handles[random_next(&state) % COUNT_OF(nodes)];
            size_t length = 1 + random_next(&state) % (round % 3 ? 5000 : LONGEST);
            uint64_t offset = random_next(&state) % (SIZE - length);

            if (random_next(&state) % 3 == 0) {
                rig_write(handle, offset, length, round);
                rig_fill(model + offset, offset, length, round);
            } else if (nbd_pread(handle, bytes, length, offset, 0) != 0 ||
                       memcmp(bytes, model + offset, length) != 0) {
                cr_assert_fail("round %u reads wrong bytes at %" PRIu64, round, offset);
            }
        }
    }
}

/* a and b write in turn, each to its own offsets. Returns the messages that the server got. */
static uint64_t write_in_turn(struct nbd_handle **handles, uint64_t distance, uint64_t stride,
                              size_t length)
{
    uint64_t before = rig_number("s", "messages_received");

    for (uint64_t round = 0; round < 100; round++) {
        for (uint64_t i = 0; i < 2; i++) {
            rig_write(handles[i], i * distance + round % 20 * stride, length, 1);
            rig_expect(handles[i], i * distance + round % 20 * stride, length, 1);
        }
    }
    return rig_number("s", "messages_received") - before;
}

Test(sharing, writers_of_different_extents_or_blocks_settle_and_then_leave_the_server_alone)
{
    struct nbd_handle *handles[2];

    rig_cluster(2, STAY_QUIET, SMALL_NODE, FILE_VOLUME("1G"));
    handles[0] = rig_connect("a");
    handles[1] = rig_connect("b");
    cr_assert_lt(write_in_turn(handles, 512 * MIB, 65536, BLOCK_BYTES), 20);
    cr_assert_eq(write_in_turn(handles, 512 * MIB, 69632, BLOCK_BYTES), 0);
    write_in_turn(handles, BLOCK_BYTES, 8192, BLOCK_BYTES);
    cr_assert_eq(write_in_turn(handles, BLOCK_BYTES, 8192, BLOCK_BYTES), 0);
    cr_assert_eq(write_in_turn(handles, BLOCK_BYTES, 8192, 512), 0);
}

Test(sharing, four_hosts_that_fight_over_two_blocks_all_finish)
{
    rig_cluster(3, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("timeout 120 fio --ioengine=nbd --rw=randrw --bs=4k --size=8k --loops=100 --iodepth=2 "
            "$(for n in a b c s; do echo --name=$n --uri=nbd+unix:///vol?socket=$n.sock; done)");
}

Test(sharing, block_status_at_the_server_counts_dirty_data_and_dirty_zeros)
{
    static const char *const volumes[] = {FILE_VOLUME("64M"), NBDKIT_VOLUME};

    for (size_t i = 0; i < COUNT_OF(volumes); i++) {
        rig_run("rm -f vol.img; truncate -s 64M vol.img");
        rig_nbdkit("file vol.img");
        rig_cluster(2, STAY_DIRTY, SMALL_NODE, volumes[i]);
        rig_write(rig_connect("s"), 0, MIB, 1);
        rig_write(rig_connect("a"), 8 * MIB, 65536, 1);
        cr_assert_eq(nbd_trim(rig_connect("b"), MIB, 0, 0), 0);
        rig_run("nbdinfo --map 'nbd+unix:///vol?socket=s.sock' | awk '{print $1, $2, $4}'");
        cr_assert_str_eq(rig_output(),
                         "0 8388608 hole,zero\n8388608 65536 data\n8454144 58654720 hole,zero\n");
        rig_run("deferctl -c defer.conf drain");
        rig_kill("abs");
    }
}
