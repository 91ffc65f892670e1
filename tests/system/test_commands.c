/* The command lines, their output and their exit codes. */
#include "tests/system/rig.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

RIG_SUITE(commands);

Test(commands, each_program_has_help_and_a_version_and_exits_with_2_on_a_wrong_call)
{
    static const char *const programs[] = {"nbdsrv", "deferd", "deferctl"};
    static const char *const wrong_calls[] = {
        "nbdsrv --nbd 127.0.0.1:1",
        "nbdsrv --nbd nonsense x",
        "nbdsrv a b",
        "nbdsrv -c defer.conf -n a",
        "deferd -c defer.conf -n s",
        "deferd -c defer.conf -n nobody",
        "deferd -c missing.conf -n a",
        "deferctl",
        "deferctl frobnicate",
        "deferctl init",
        "deferctl -c defer.conf check --json",
        "deferctl -c defer.conf drain nothing",
        "deferctl -c defer.conf recover a",
        "deferctl -c . check",
        "deferd -c defer.conf -n a -l loud",
        "deferctl -c defer.conf top --count 0",
        "deferctl -c defer.conf attach -n a nothing",
        "deferctl -c defer.conf attach -n s vol",
        "deferctl -c defer.conf attach -n a vol /dev/sda",
        "deferctl detach",
        "deferctl -c defer.conf cache",
        "deferctl -c defer.conf cache flush",
        "deferctl -c defer.conf cache drop nothing",
        "deferctl -c defer.conf cache drop -n s",
        "deferctl -c defer.conf cache warm -n a",
        "deferctl drill nothing",
        "deferctl drill --logging all",
        "deferctl drill --seed -1",
    };

    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(programs); i++) {
        rig_run("%s --help", programs[i]);
        rig_expect_output("Usage:");
        rig_run("%s --version", programs[i]);
        rig_expect_output(DEFER_VERSION);
        cr_assert_eq(rig_shell("%s --colour", programs[i]), 2);
        rig_expect_output("no option --colour");
        cr_assert_eq(rig_shell("%s -c", programs[i]), 2);
    }
    for (size_t i = 0; i < COUNT_OF(wrong_calls); i++)
        cr_expect_eq(rig_shell("%s", wrong_calls[i]), 2, "%s: %s", wrong_calls[i], rig_output());
}

Test(commands, a_wrong_config_gets_its_file_line_and_cause_from_each_program)
{
    static const char *const calls[] = {"nbdsrv -c x.conf", "deferd -c x.conf -n a",
                                        "deferctl -c x.conf check"};

    rig_configure(2, "\n\nlogging = \"peer\";", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("sed s/logging/loging/ defer.conf >x.conf");
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        cr_assert_eq(rig_shell("%s", calls[i]), 2);
        rig_expect_output("x.conf:3: `cluster` has no key `loging`; the nearest is `logging`");
    }
}

Test(commands, init_writes_a_cluster_that_runs_and_never_replaces_one)
{
    rig_run("deferctl init new/cluster && deferctl -c new/cluster/defer.conf check");
    rig_expect_output("links with TLS");
    rig_run("test $(stat -c %%a new/cluster/cluster.key) = 600 && test $(wc -c "
            "<new/cluster/cluster.key) = 65");
    cr_assert_eq(rig_shell("echo '# mine' >>new/cluster/defer.conf; deferctl init new/cluster"), 1);
    cr_assert(rig_file_has("new/cluster/defer.conf", "# mine"));

    /* Run the generated config. Only its address and log sizes are changed, to suit a test. */
    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("sed 's/127.0.0.1/%s/g; s/\"1G\"/\"16M\"/' new/cluster/defer.conf >defer.conf; cp -p "
            "new/cluster/cluster.key .",
            rig_scratch()->host);
    rig_reload();
    rig_start_all();
    rig_run("qemu-io -f raw -c 'write -P 1 0 1M' 'nbd+unix:///vol0?socket=a.sock'");
    rig_run("qemu-io -f raw -c 'read -P 1 0 1M' nbd://%s/vol0", rig_scratch()->host);
    rig_run("deferctl -c defer.conf cache warm -n b vol0");
    rig_expect_output("the disk cache now has 1 MiB");
    rig_run("deferctl -c defer.conf status");
}

Test(commands, paths_lists_a_disk_cache_apart_from_what_the_client_cannot_do_without)
{
    rig_scratch()->disk_cache_size = "16M";
    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("deferctl -c defer.conf paths -n a | sed 's| .*a/| a/|' | grep a/");
    cr_assert_str_eq(rig_output(), "client a/log\ncache a/cache\n");
}

static json_t *status_json(int exit_code)
{
    json_t *status;

    cr_assert_eq(rig_shell("deferctl -c defer.conf status --json"), exit_code, "%s", rig_output());
    status = json_loads(rig_output(), 0, NULL);
    cr_assert_not_null(status, "%s", rig_output());
    return status;
}

Test(commands, status_has_the_documented_shape_with_nodes_up_and_down)
{
    const char *name, *role, *state, *keeper, *digest, *writers;
    json_int_t dirty, unlogged, ignored, size;
    json_error_t error;
    int is_protected, protocol;
    json_t *status;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("10G"));
    rig_write(rig_connect("a"), 0, 8192, 1);
    status = status_json(0);
    cr_assert_eq(
        json_unpack_ex(
            (json_t *)status_json_find(status, "nodes", "a"), &error, JSON_STRICT,
            "{ss ss ss ss sb sI sI sI sI s{sI sI sI sI sI sI sI sI sI sI sI sI "
            "sI sI sI sI sI} sI sI sn sI sI s{*} s[] s[*] si ss ss s{*}}",
            "name", &name, "role", &role, "state", &state, "keeper", &keeper, "protected",
            &is_protected, "dirty_bytes", &dirty, "unlogged_bytes", &unlogged, "kept_bytes",
            &ignored, "oldest_dirty_ms", &ignored, "counters", "read_local_blocks", &ignored,
            "read_peer_blocks", &ignored, "read_server_blocks", &ignored, "forwarded_blocks",
            &ignored, "peer_lookups", &ignored, "server_reads", &ignored, "segments_written",
            &ignored, "segments_collected", &ignored, "log_bytes", &ignored, "destaged_bytes",
            &ignored, "recovered_blocks", &ignored, "messages_received", &ignored,
            "read_disk_cache_blocks", &ignored, "disk_cache_admitted_bytes", &ignored,
            "disk_cache_written_bytes", &ignored, "disk_cache_skipped_blocks", &ignored,
            "disk_cache_errors", &ignored, "log_used_bytes", &ignored, "log_capacity_bytes",
            &ignored, "disk_cache_state", "disk_cache_used_bytes", &ignored,
            "disk_cache_capacity_bytes", &ignored, "requests", "devices", "health", "protocol",
            &protocol, "layout_digest", &digest, "settings_digest", &digest, "volumes"),
        0, "%s", error.text);
    cr_assert(strcmp(role, "client") == 0 && strcmp(state, "up") == 0 && strcmp(keeper, "b") == 0);
    cr_assert(is_protected && dirty == 8192 && unlogged == 8192);
    cr_assert(json_is_null(json_object_get(status_json_find(status, "nodes", "s"), "keeper")));
    cr_assert_eq(
        json_unpack_ex(status, &error, 0,
                       "{s[{ss sI ss ss sI ss sn sn s[!] s[!] sI sI sI s{*} s{*} s[*] !} !]}",
                       "volumes", "name", &name, "size", &size, "state", &state, "server", &name,
                       "waiting_requests", &ignored, "writers", &writers, "writer", "moving_to",
                       "moved_from", "fenced", "dirty_bytes", &dirty, "max_iops", &ignored,
                       "max_bandwidth", &ignored, "counters", "requests", "connections"),
        0, "%s", error.text);
    cr_assert(strcmp(writers, "any") == 0 && dirty == 8192);
    cr_assert(size == 10737418240 && strcmp(state, "ok") == 0 && strcmp(name, "s") == 0);
    json_decref(status);

    rig_kill("s");
    status = status_json(1);
    cr_assert_eq(json_unpack((json_t *)status_json_find(status, "nodes", "s"), "{ss ss ss !}",
                             "name", &name, "role", &role, "state", &state),
                 0);
    cr_assert(strcmp(role, "server") == 0 && strcmp(state, "down") == 0);
    json_decref(status);
    cr_assert_eq(rig_shell("deferctl -c defer.conf status"), 1);
    rig_expect_output("start nbdsrv");
    cr_assert_eq(rig_shell("deferctl -c defer.conf drain"), 1);
}

Test(commands, a_lone_writer_sends_the_server_nothing_for_a_write_or_a_cached_read)
{
    struct nbd_handle *handle;
    uint64_t before;

    rig_cluster(2, STAY_QUIET, SMALL_NODE, FILE_VOLUME("1G"));
    handle = rig_connect("a");
    rig_write(handle, 0, BLOCK_BYTES, 1);
    before = rig_number("s", "messages_received");
    for (uint64_t i = 0; i < 200; i++) {
        rig_write(handle, i * 5 * MIB, BLOCK_BYTES, 1);
        rig_expect(handle, i * 5 * MIB, BLOCK_BYTES, 1);
    }
    cr_assert_eq(rig_number("s", "messages_received"), before);
}

Test(commands, log_tells_a_sound_log_from_a_damaged_one_and_changes_neither)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    for (uint64_t i = 0; i < 4; i++) {
        rig_write(handle, i * 200000, 200000, 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
    }
    cr_assert_eq(rig_shell("deferctl log a/log"), 1);
    rig_expect_output("in use");
    rig_kill("ab");
    rig_run("cksum a/log >before; deferctl log a/log && cksum a/log | cmp - before");
    rig_expect_output("node:     a");
    rig_expect_output("781.2 KiB");
    cr_assert_eq(
        rig_shell("echo damage | dd of=a/log bs=4k seek=66 conv=notrunc; deferctl log a/log"), 1);
    rig_expect_output("damaged data blocks");
    cr_assert_eq(
        rig_shell("echo damage | dd of=a/log bs=4k seek=64 conv=notrunc; deferctl log a/log"), 1);
    rig_expect_output("damaged at byte 262144");
    cr_assert_eq(rig_shell("deferctl log defer.conf"), 1);
    rig_expect_output("is no Defer log");
}

Test(commands, a_log_takes_a_new_size_once_it_is_empty)
{
    struct nbd_handle *handle;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    handle = rig_connect("a");
    rig_write(handle, 0, 200000, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_kill("abs");
    rig_cluster(2, STAY_DIRTY, "cache = \"8M\"; log_size = \"20M\";", FILE_VOLUME("1M"));
    cr_assert(rig_file_has("a.out", "keeps its size of 16 MiB"));
    rig_expect(rig_connect("a"), 0, 200000, 1);
    rig_run("deferctl -c defer.conf drain");
    cr_assert_eq(rig_terminate("a"), 0);
    rig_start_all();
    rig_run("test $(stat -c %%s a/log) = 20971520");
}

Test(commands, where_seccomp_forbids_io_uring_the_message_names_cause_and_fix)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, __NR_io_uring_setup, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    static const char *const calls[] = {"nbdsrv -c defer.conf", "deferd -c defer.conf -n a",
                                        "deferctl -c defer.conf status"};

    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    cr_assert_eq(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    cr_assert_eq(
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(filter), filter}),
        0);
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        cr_assert_eq(rig_shell("%s", calls[i]), 1);
        rig_expect_output("cannot start io_uring");
        rig_expect_output("--security-opt seccomp");
    }
    rig_run("deferctl -c defer.conf check");
}
