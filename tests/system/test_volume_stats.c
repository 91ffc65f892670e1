/* Each volume's figures and limits, as an operator sees them. The simulator checks the rates. */
#include "cluster/stats_json.h"
#include "tests/system/faulty_storage.h"
#include "tests/system/raw.h"

#include <inttypes.h>
#include <libnbd.h>
#include <unistd.h>

FAULTY_SUITE(volume_stats);

#define ODD_NAME "x\"} 1\\ %s"
#define ODD_VOLUME "{ name = \"x\\\"} 1\\\\ %s\"; backing = \"odd.img\"; size = \"1M\"; }"

static void scrape(const char *node)
{
    rig_run(
        "curl -sf --noproxy '*' --unix-socket %s.metrics http://localhost/metrics | tee scraped",
        node);
}

static uint64_t volume_number(const char *key)
{
    json_t *cluster = cluster_status_collect(&rig_scratch()->admin, NULL);
    uint64_t number = status_json_number(status_json_find(cluster, "volumes", "vol"), key);

    json_decref(cluster);
    return number;
}

static void expect_json(void)
{
    const json_t *volume;
    json_t *cluster;

    rig_run("deferctl -c defer.conf status --json >status.json");
    cluster = json_load_file(scratch_path(rig_scratch(), "status.json").text, 0, NULL);
    volume = status_json_find(cluster, "volumes", ODD_NAME);
    cr_assert_eq(io_stats_from_json(volume, IO_STATS_WRITE).bytes, 64 * KIB);
    cr_assert_eq(io_stats_from_json(volume, IO_STATS_READ).count, 2);
    cr_assert_eq(status_json_number(volume, "dirty_bytes"), 64 * KIB);
    cr_assert_eq(json_array_size(json_object_get(volume, "connections")), 2);
    /* An unused volume has every field too. */
    volume = status_json_find(cluster, "volumes", "vol");
    cr_assert_eq(json_unpack((json_t *)volume, "{si s[!] s{s{si si} s{} s{} s{}}}", "dirty_bytes",
                             &(int){0}, "connections", "requests", "read", "count", &(int){0},
                             "bytes", &(int){0}, "write", "zero", "flush"),
                 0);
    json_decref(cluster);
}

Test(volume_stats, the_status_top_and_the_metrics_have_the_figures_of_a_volume_with_any_name)
{
    struct nbd_handle *handle;

    rig_require(rig_shell("promtool --version") == 0, "promtool; run it through `make test`");
    faulty_cluster(2, STAY_QUIET, FILE_VOLUME("1M") "," ODD_VOLUME);
    rig_expect(rig_connect_to("s", ODD_NAME), 0, BLOCK_BYTES, 0);
    handle = rig_connect_to("a", ODD_NAME);
    rig_write(handle, 0, 64 * KIB, 1);
    rig_expect(handle, 0, 8 * KIB, 1);
    expect_json();

    rig_run("deferctl -c defer.conf top --count 1 | tr -s ' '");
    rig_expect_output(" DIRTY RAM DISK PEER SERVER THROTTLED OPEN ON\n" ODD_NAME
                      " 0 0 B 0 B - - 64 KiB - - - - - s,a\n\n");
    scrape("a");
    rig_expect_output("defer_volume_dirty_bytes{volume=\"x\\\"} 1\\\\ %s\"} 65536\n");
    rig_expect_output(" %s\",kind=\"nbd\"} 1\n");
    rig_expect_output(" %s\",command=\"write\"} 65536\n");
    rig_expect_output(" %s\",command=\"read\",le=\"+Inf\"} 1\n");
    rig_run("grep '^defer_volume_read_local_blocks_total.* 2$' scraped");
    rig_run("promtool check metrics <scraped");
}

Test(volume_stats, a_reload_changes_a_limit_and_a_request_that_waits_for_it_raises_no_alarm)
{
    struct nbd_handle *handle;
    int64_t cookie;

    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    rig_run("sed -i 's/name = \"vol\";/& max_iops = 500; max_bandwidth = \"1\";/' defer.conf");
    cr_assert(faulty_status_says(0, "warning: a: its config differs"), "%s", rig_output());
    rig_run("deferctl -c defer.conf check");
    rig_expect_output(", max_iops 500, max_bandwidth 1 B/s, ");
    rig_run("deferctl -c defer.conf reload");
    cr_assert(rig_file_has("s.out", "volume vol now has max_iops 500, max_bandwidth 1 B/s"));

    cookie = rig_start_write(handle, 0, BLOCK_BYTES, 1);
    AWAIT(volume_number("throttled_us") > 600000);
    cr_assert_eq(volume_number("waiting_requests"), 0);
    rig_run("deferctl -c defer.conf status >out && tr -s ' ' <out");
    rig_expect_output("VOLUME MAX IOPS MAX BYTES/s THROTTLED\nvol 500 1 B ");
    cr_assert_null(strstr(rig_output(), "warning"), "%s", rig_output());
    scrape("a");
    rig_expect_output("defer_volume_waiting_requests{volume=\"vol\"} 0\n");
    rig_expect_output("defer_volume_throttled_requests_total{volume=\"vol\"} 1\n");
    rig_expect_output("defer_volume_max_iops{volume=\"vol\"} 500\n");

    rig_run("cp defer.conf good.conf; sed -i 's/max_iops = 500/max_iops = -1/' defer.conf");
    cr_assert_eq(rig_shell("deferctl -c good.conf reload -n a"), 1);
    rig_expect_output("`max_iops` must be a whole number from 0 to 100000000");
    rig_run("sed 's/\"1\";/0;/' good.conf >defer.conf; deferctl -c defer.conf reload");
    cr_assert_eq(rig_await_command(handle, cookie), 0);
    rig_expect(handle, 0, BLOCK_BYTES, 1);
}

static void use_every_command(const char *volume)
{
    struct nbd_handle *handle = rig_connect_to("s", volume);

    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_write(handle, 0, BLOCK_BYTES, 1);
    cr_assert_eq(nbd_trim(handle, BLOCK_BYTES, 0, 0), 0);
    rig_expect(handle, 0, BLOCK_BYTES, 0);
    rig_disconnect(handle);
}

Test(volume_stats, with_the_most_volumes_all_used_scrapers_that_stall_stay_within_the_ram_promise)
{
    static const char request[] = "GET /metrics HTTP/1.0\r\n\r\n";
    static char volumes[CONF_VOLUMES_MAX * 128];
    uint64_t before_kib;
    int stalled[30];

    for (size_t i = 0, length = 0; i < CONF_VOLUMES_MAX; i++)
        length += (size_t)snprintf(volumes + length, sizeof volumes - length,
                                   "{ name = \"%063zu\"; backing = \"%zu.img\"; },", i, i);
    rig_run("truncate -s 4K $(seq -f %%g.img 0 %d)", CONF_VOLUMES_MAX - 1);
    rig_configure(0, SHORT_LEASE, SMALL_NODE, volumes);
    faulty_add_metrics();
    rig_start_all();
    EACH_VOLUME (volume, &rig_scratch()->conf)
        use_every_command(volume->name);
    before_kib = rig_memory_kib("s", "VmHWM");
    for (size_t i = 0; i < COUNT_OF(stalled); i++)
        raw_put(stalled[i] = raw_dial(&raw_node("s")->metrics), request, strlen(request));
    for (size_t i = 0; i < COUNT_OF(stalled); i++)
        cr_assert_eq(recv(stalled[i], &(char){0}, 1, 0), 1);
    cr_log_info("scrapes add %" PRIu64 " KiB", rig_memory_kib("s", "VmHWM") - before_kib);
    rig_expect_bounded("s");
    for (size_t i = 0; i < COUNT_OF(stalled); i++)
        close(stalled[i]);
    AWAIT(rig_shell("curl -sf --noproxy '*' --unix-socket s.metrics http://localhost/metrics | "
                    "grep -c '^defer_volume_request_duration_seconds_count.* 1$' | grep -x %d",
                    4 * CONF_VOLUMES_MAX) == 0);
    rig_run("deferctl -c defer.conf status --json | grep -c '\"max_iops\"' | grep -x %d",
            CONF_VOLUMES_MAX);
}
