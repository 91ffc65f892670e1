/* Reloading, restarting and watching a running cluster. */
#include "tests/system/raw.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/un.h>
#include <unistd.h>

RIG_SUITE(operation);

#define SECOND_VOLUME ", { name = \"two\"; backing = \"two.img\"; size = \"1M\"; }"
#define URI(volume, node) "'nbd+unix:///" volume "?socket=" node ".sock'"
#define LOAD                                                                                       \
    "while [ ! -e stop ]; do fio --name=x --ioengine=nbd --uri=" URI(                              \
        "vol", "a") " --size=4M "                                                                  \
                    "--rw=randwrite --bs=4k --iodepth=8 --verify=crc32c --verify_state_save=0 "    \
                    ">>load.log 2>&1 || exit 1; done"

/* Sends SIGHUP, and returns the line that the node prints about the reload. */
static const char *reload(const char *node)
{
    static const char lines[] = "grep -E 'reloaded|refused the new' %s.out";
    size_t before;

    rig_shell(lines, node);
    before = strlen(rig_output());
    scratch_signal(rig_scratch(), node, SIGHUP);
    AWAIT(rig_shell(lines, node) == 0 && strlen(rig_output()) > before);
    return rig_output() + before;
}

static void expect_reload(const char *nodes)
{
    for (; *nodes; nodes++)
        cr_assert_not_null(strstr(reload((char[]){*nodes, 0}), "reloaded"), "%s", rig_output());
}

static void end_load(pid_t load)
{
    rig_run("touch stop");
    cr_assert_eq(rig_await_background(load), 0);
}

Test(operation, sighup_adds_a_client_and_a_volume_under_load_with_the_server_last)
{
    struct scratch *scratch = rig_scratch();
    pid_t load;

    rig_cluster(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("8M"));
    load = rig_background(LOAD);
    rig_configure(3, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("8M") SECOND_VOLUME);
    scratch->is_away[3] = true;
    expect_reload("ab");
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'two.*blocked.*does not agree'") == 0);
    rig_write(rig_connect("b"), 4 * MIB, MIB, 1);
    expect_reload("s");
    rig_start_all();
    cr_assert(rig_has_keeper("b", "c") && rig_has_keeper("c", "a"));
    rig_run("qemu-io -f raw -c 'write -P 3 0 1M' " URI("two", "c"));
    rig_kill("c");
    rig_run("qemu-io -f raw -c 'read -P 3 0 1M' " URI("two", "b") " | grep -v fail");
    rig_expect(rig_connect("a"), 4 * MIB, MIB, 1);
    end_load(load);
}

Test(operation, a_lone_client_stops_writing_through_once_it_is_given_a_peer)
{
    struct nbd_handle *handle;

    rig_cluster(1, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    rig_expect(handle, 0, MIB, 1);
    rig_configure(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("8M"));
    expect_reload("sa");
    rig_start_all();
    rig_write(handle, MIB, BLOCK_BYTES, 2);
    cr_assert_eq(rig_number("a", "dirty_bytes"), BLOCK_BYTES);
    rig_expect(rig_connect("b"), 0, MIB, 1);
}

static void expect_growth(void)
{
    struct nbd_handle *old = rig_connect("a");

    rig_write(old, MIB - 1000, 1100, 1);
    rig_expect(rig_connect("b"), MIB - 1000, 1100, 1);
    rig_write(old, 0, 100, 1);
    rig_write(rig_connect("s"), 8192, 100, 1); /* and unflushed */
    rig_run("head -c 1M /dev/zero >>vol.img");
    expect_reload("s");
    AWAIT(rig_shell("nbdinfo --size " URI("vol", "b") " | grep 2097252") == 0);
    rig_expect(rig_connect("b"), MIB + 100, 10000, 0);
    nbd_set_strict_mode(old, 0);
    rig_write(old, MIB + 100, MIB, 2);
    cr_assert_eq(nbd_flush(old, 0), 0);
    rig_run("deferctl -c defer.conf status | grep 'vol  *2.0 MiB  ok'");
    rig_kill("abs");
}

Test(operation, sighup_grows_a_volume_with_dirty_data_and_that_outlasts_a_crash)
{
    for (int is_remote = 0; is_remote < 2; is_remote++) {
        rig_run("rm -rf a b s vol.img; truncate -s 1048676 vol.img");
        if (is_remote)
            rig_nbdkit("file vol.img");
        rig_cluster(2, STAY_DIRTY, SMALL_NODE, is_remote ? NBDKIT_VOLUME : FILE_VOLUME("1M"));
        expect_growth();
        if (is_remote)
            rig_nbdkit("file vol.img");
        rig_start_all();
        rig_expect(rig_connect("s"), MIB + 100, MIB, 2);
        rig_kill("abs");
    }
}

Test(operation, a_bad_new_config_is_refused_and_the_old_one_stays)
{
    static const char *const changes[][2] = {
        {"s/volumes/volums/", "defer.conf:12: the config has no key `volums`"},
        {"s/\"1s\"/\"2s\"/", "`lease` of the cluster has changed; that needs a restart"},
        {"s/\"8M\"; log_size/\"9M\"; log_size/", "`cache` of node"},
        {"s/size = \"1M\";/& exclusive_backing = true;/", "`exclusive_backing` of volume vol"},
        {"s/size = \"1M\";/& use_disk_cache = false;/", "`use_disk_cache` of volume vol"},
        {"s/\"vol\"/\"other\"/", "volume vol is missing"},
        {"s/vol.img/other.img/", "`backing` of volume vol has changed"},
        {"s/name = \"b\"/name = \"x\"/", "add clients at the end"},
        {"/\"b\"/,+1d", "`clients` has become shorter"},
    };
    struct nbd_handle *handle;

    rig_cluster(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    rig_run("cp defer.conf good");
    for (unsigned i = 0; i < COUNT_OF(changes); i++) {
        rig_run("sed '%s' good >defer.conf", changes[i][0]);
        for (size_t j = 0; j < COUNT_OF(both_daemons); j++)
            cr_assert_not_null(strstr(reload(both_daemons[j]), changes[i][1]), "%s", rig_output());
        rig_write(handle, 0, 65536, i + 1);
    }
    /* The first new volume opens and the second does not, so the first must be closed again. */
    rig_configure(2, SHORT_LEASE, SMALL_NODE,
                  FILE_VOLUME("1M") SECOND_VOLUME ", { name = \"3\"; backing = \"3.img\"; }");
    cr_assert_not_null(strstr(reload("s"), "volume 3: cannot open"), "%s", rig_output());
    cr_assert_eq(rig_shell("nbdinfo " URI("two", "s")), 1);
    rig_run("truncate -s 1M 3.img");
    expect_reload("sab");
    rig_run("nbdinfo " URI("3", "a") " && deferctl -c defer.conf status");
}

Test(operation, sighup_changes_who_is_let_in_and_leaves_open_sessions_alone)
{
    static const char connect_as[] =
        "nbdinfo 'nbds+unix://%s@/vol?socket=a.sock&tls-psk-file=psk/keys.psk'";
    struct nbd_handle *handle;

    rig_run("mkdir psk; psktool -u bob -p psk/keys.psk && chmod 600 psk/keys.psk");
    rig_cluster(2, "", SMALL_NODE "tls = { psk_file = \"psk/keys.psk\"; };",
                "{ name = \"vol\"; backing = \"vol.img\"; size = \"1M\"; allow = [\"bob\"]; }");
    handle = rig_connect_with_psk("a", "bob");
    rig_run("psktool -u eve -p psk/keys.psk; chmod 600 psk/keys.psk; sed -i s/bob/eve/ defer.conf");
    expect_reload("a");
    cr_assert(rig_shell(connect_as, "eve") == 0 && rig_shell(connect_as, "bob") == 1);
    rig_write(handle, 0, MIB, 1);
    rig_expect(handle, 0, MIB, 1);
}

Test(operation, both_daemons_tell_systemd_when_they_listen_and_when_they_stop)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int listener = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    rig_configure(2, SHORT_LEASE, SMALL_NODE, FILE_VOLUME("1M"));
    snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "defer-test-%d", getpid());
    cr_assert_eq(bind(listener, (struct sockaddr *)&address,
                      (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 +
                                  strlen(address.sun_path + 1))),
                 0);
    address.sun_path[0] = '@';
    setenv("NOTIFY_SOCKET", address.sun_path, 1);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        char text[2][32] = {""};

        scratch_start(rig_scratch(), both_daemons[i]);
        recv(listener, text[0], sizeof text[0] - 1, 0);
        close(raw_greet(both_daemons[i]));
        cr_assert_eq(rig_terminate(both_daemons[i]), 0);
        recv(listener, text[1], sizeof text[1] - 1, 0);
        cr_assert(strcmp(text[0], "READY=1") == 0 && strcmp(text[1], "STOPPING=1") == 0);
    }
    close(listener);
}

static void scrape(const char *node)
{
    rig_run("curl -sf --noproxy '*' http://%s:%u/metrics | tee scraped", rig_scratch()->host,
            raw_node(node)->metrics.port);
}

Test(operation, silent_connections_to_metrics_make_way_for_a_scrape)
{
    int idle[40];

    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("sed -i 's/\"unix:a.sock\";/& metrics = \"%s:9901\";/' defer.conf",
            rig_scratch()->host);
    rig_reload();
    rig_start_all();
    for (size_t i = 0; i < COUNT_OF(idle); i++)
        idle[i] = raw_dial(&raw_node("a")->metrics);
    scrape("a");
    /*
     * If the scrape had waited for the idle connections to time out, the 32nd would be closed too.
     */
    raw_expect_hang_up(idle[0]);
    cr_assert_eq(recv(idle[31], &(char){0}, 1, MSG_DONTWAIT), -1);
}

Test(operation, metrics_pass_promtool_count_requests_and_never_hold_the_daemon_up)
{
    struct nbd_handle *handle;
    int idle[40];

    rig_require(rig_shell("promtool --version") == 0, "promtool; run it through `make test`");
    rig_configure(2, STAY_DIRTY, SMALL_NODE,
                  FILE_VOLUME("1M") ", { name = \"\\\"x\\\\\"; backing = \"x\"; size = \"1M\"; }");
    rig_run("sed -i 's/\"unix:a.sock\";/& metrics = \"%s:9901\";/; "
            "s/\"unix:s.sock\";/& metrics = \"%s:9902\";/' defer.conf",
            rig_scratch()->host, rig_scratch()->host);
    rig_reload();
    rig_start_all();
    for (size_t i = 0; i < COUNT_OF(idle); i++)
        raw_put(idle[i] = raw_dial(&raw_node("a")->metrics), "GET /metr", 9);
    handle = rig_connect("a");
    for (uint64_t i = 0; i < 7; i++)
        rig_write(handle, i * BLOCK_BYTES, BLOCK_BYTES, 1);
    for (size_t i = 0; i < COUNT_OF(idle); i++)
        close(idle[i]);
    scrape("a");
    rig_expect_output("defer_request_duration_seconds_bucket{command=\"write\",le=\"30\"} 7\n");
    rig_expect_output("defer_request_bytes_total{command=\"write\"} 28672\n");
    rig_expect_output("defer_dirty_bytes 28672\n");
    rig_expect_output("defer_protected 1\n");
    cr_assert_null(strstr(rig_output(), "defer_disk_cache_info{"));
    rig_run("promtool check metrics <scraped");
    scrape("s");
    rig_expect_output("defer_volume_state{volume=\"\\\"x\\\\\",state=\"ok\"} 1\n");
    rig_run("promtool check metrics <scraped");
    rig_kill("ab");
    AWAIT((scrape("s"), strstr(rig_output(), "{volume=\"vol\",state=\"blocked\"} 1")));
}

Test(operation, status_says_whether_data_is_protected_and_what_to_do)
{
    struct nbd_handle *handle;

    rig_nbdkit("--filter=delay memory 64M wdelay=600");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    handle = rig_connect("a");
    rig_write(handle, 0, MIB, 1);
    rig_expect(handle, 0, MIB, 1);
    rig_run("deferctl -c defer.conf status | tr -s ' '");
    rig_expect_output("All acknowledged writes are protected.\n");
    rig_expect_output("\na client up yes b 1 MiB ");
    rig_expect_output(" 100% 0%\n");
    cr_assert_null(strstr(rig_output(), "DISK CACHE"));
    rig_background("exec qemu-io -f raw -c 'write 1M 32M' " URI("vol", "a"));
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'the log of a is full'") == 0);
    rig_kill("b");
    AWAIT(rig_shell("deferctl -c defer.conf status") == 1 && strstr(rig_output(), "NOT PROTECTED"));
    rig_expect_output("degraded: a has no keeper");
    rig_expect_output("is down (Connection refused); start deferd there");
}

Test(operation, status_top_and_metrics_show_the_disk_cache_and_the_hits_of_each_tier)
{
    static const char *const figures[] = {"disk_cache_used_bytes",     "disk_cache_capacity_bytes",
                                          "read_disk_cache_blocks",    "disk_cache_admitted_bytes",
                                          "disk_cache_skipped_blocks", "disk_cache_errors"};
    struct nbd_handle *handle;

    rig_require(rig_shell("promtool --version") == 0, "promtool; run it through `make test`");
    rig_scratch()->disk_cache_size = "16M";
    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("2M"));
    rig_run("sed -i 's/\"unix:a.sock\";/& metrics = \"%s:9901\";/' defer.conf",
            rig_scratch()->host);
    rig_run("mkdir b; echo 'other data' >b/cache; head -c 2M /dev/urandom >vol.img");
    rig_reload();
    rig_start_all();
    rig_run("deferctl -c defer.conf cache warm -n a vol");
    cr_assert_eq(rig_terminate("a"), 0);
    rig_start_all();
    AWAIT(rig_shell("deferctl -c defer.conf status | grep '^a  *ok  *2 MiB '") == 0);
    handle = rig_connect("a");
    /* The first pass reads from the disk cache, and the others from RAM. */
    for (int pass = 0; pass < 4; pass++) {
        for (uint64_t offset = 0; offset < 2 * MIB; offset += 8 * KIB)
            cr_assert_eq(nbd_pread(handle, (char[BLOCK_BYTES]){0}, BLOCK_BYTES, offset, 0), 0);
    }
    rig_run("deferctl -c defer.conf status | tr -s ' '");
    rig_expect_output(" 100% 0%\nb client up ");
    rig_expect_output("\nNODE DISK CACHE USED CAPACITY WRITTEN RAM DISK PEER SERVER\na ok 2 MiB ");
    rig_expect_output(" 75% 25% 0% 0%\nb foreign 0 B 0 B 0 B - - - -\n");
    rig_run("deferctl -c defer.conf top --count 1 | tr -s ' '");
    rig_expect_output(" CAPACITY WRITTEN/s RAM DISK PEER SERVER\na ok 2 MiB ");
    rig_expect_output(" - - - -\nb foreign ");

    scrape("a");
    rig_expect_output("defer_disk_cache_info{state=\"ok\"} 1\n");
    rig_expect_output("defer_disk_cache_written_bytes_total ");
    for (size_t i = 0; i < COUNT_OF(figures); i++)
        rig_run("grep -Ex 'defer_%s(_total)? %" PRIu64 "' scraped", figures[i],
                rig_number("a", figures[i]));
    rig_run("promtool check metrics <scraped");
    rig_kill("b");
    cr_assert_eq(rig_shell("deferctl -c defer.conf status"), 1);
    cr_assert_null(strstr(rig_output(), "foreign"));
}

Test(operation, top_shows_rates_and_percentiles_and_sends_escapes_only_to_a_terminal)
{
    rig_nbdkit("--filter=delay memory 1G rdelay=20ms");
    rig_cluster(2, "", SMALL_NODE, NBDKIT_VOLUME);
    rig_background("exec fio --name=x --ioengine=nbd --uri=" URI("vol", "a") " --rw=randread");
    AWAIT(rig_number("a", "read_server_blocks") > 0);
    /* Each read takes 20 ms or more. */
    rig_run(
        "deferctl -c defer.conf top --count 1 | tee frame | awk '$1 == \"a\" && $2 == \"read\" && "
        "$3 > 0 && $3 <= 60 && ($7 == \"s\" || ($6 >= 20 && $7 == \"ms\"))' | grep . || ! cat "
        "frame");
    cr_assert(rig_file_has("frame", "p99") && !rig_file_has("frame", "\033"));
    rig_run("script -qec 'deferctl -c defer.conf top --count 1' /dev/null </dev/null");
    rig_expect_output("\033[H\033[JAll acknowledged");
}

Test(operation, drain_shows_its_progress_in_place_on_a_terminal_and_in_lines_in_a_pipe)
{
    rig_nbdkit("--filter=delay --filter=noparallel memory 64M wdelay=10ms serialize=all-requests");
    rig_cluster(2, STAY_DIRTY, SMALL_NODE, NBDKIT_VOLUME);
    for (int is_terminal = 0; is_terminal < 2; is_terminal++) {
        struct nbd_handle *handle = rig_connect("a");

        for (uint64_t i = 0; i < (is_terminal ? 120 : 330); i++)
            rig_write(handle, i * 8192, BLOCK_BYTES, 1);
        rig_run(is_terminal ? "script -qec 'deferctl -c defer.conf drain' /dev/null </dev/null"
                            : "deferctl -c defer.conf drain");
        rig_expect_output("/s, about ");
        cr_assert_eq(strstr(rig_output(), "\r\033[K") != NULL, is_terminal);
    }
}
