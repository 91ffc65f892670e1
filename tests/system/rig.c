#include "tests/system/rig.h"

#include "base/io/os.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    TIMEOUT_MS = 60000,
    BACKGROUND_MAX = 16,
    COMMAND_BYTES = 4096,
};

struct buffer {
    struct buffer *next;
    uint8_t bytes[];
};

static struct {
    struct scratch scratch;
    char output[65536];
    pid_t nbdkit, background[BACKGROUND_MAX];
    struct buffer *buffers;
    struct nbd_handle *handles[1024];
    size_t handle_count;
} rig;

void rig_create(void)
{
    struct failure failure;

    cr_assert(scratch_create(&rig.scratch, NULL, "../bin", &failure), "%s", failure.text);
}

void rig_destroy(void)
{
    /* Search the daemons' output for crashes, as a test that kills a daemon would miss them. */
    if (rig_shell("grep -h -A40 -E 'Sanitizer|runtime error|internal error' ./?.out") == 0)
        cr_expect_fail("a daemon has crashed:\n%s", rig.output);
    if (getenv("RIG_VERBOSE") && rig_shell("cat ./?.out") == 0)
        fputs(rig.output, stderr);
    while (rig.handle_count > 0)
        nbd_close(rig.handles[--rig.handle_count]);
    for (size_t i = 0; i < BACKGROUND_MAX; i++)
        rig_stop_background(rig.background[i]);
    scratch_destroy(&rig.scratch);
    for (struct buffer *next; rig.buffers; rig.buffers = next) {
        next = rig.buffers->next;
        free(rig.buffers);
    }
}

struct scratch *rig_scratch(void)
{
    return &rig.scratch;
}

uint64_t rig_now_ms(void)
{
    return os_now_ms();
}

void rig_require(bool is_met, const char *what)
{
    if (is_met)
        return;
    cr_assert_null(getenv("CI"), "this test needs %s", what);
    fprintf(stderr, "\n*** NOT RUN: %s needs %s ***\n\n", criterion_current_test->name, what);
    cr_skip_test();
}

/* Daemons. */

void rig_configure_plan(const struct scratch_plan *plan)
{
    struct failure failure;

    cr_assert(scratch_configure(&rig.scratch, plan, &failure), "%s", failure.text);
}

void rig_configure(size_t client_count, const char *cluster, const char *node, const char *volumes)
{
    rig_configure_plan(&(struct scratch_plan){client_count, cluster, node, volumes, false});
}

void rig_reload(void)
{
    struct failure failure;

    cr_assert(scratch_reload(&rig.scratch, &failure), "%s", failure.text);
}

void rig_start_all(void)
{
    struct failure failure;

    cr_assert(scratch_start_all(&rig.scratch, &failure), "%s", failure.text);
}

void rig_cluster(size_t client_count, const char *cluster, const char *node, const char *volumes)
{
    rig_configure(client_count, cluster, node, volumes);
    rig_start_all();
}

void rig_kill(const char *nodes)
{
    scratch_kill_together(&rig.scratch, nodes);
}

int rig_terminate(const char *node)
{
    scratch_signal(&rig.scratch, node, SIGTERM);
    return scratch_wait(&rig.scratch, node, TIMEOUT_MS);
}

pid_t rig_pid(const char *node)
{
    return rig.scratch.pids[scratch_index(&rig.scratch, node)];
}

/* Commands. */

PRINTF(2, 0) static pid_t spawn(const char *output, const char *format, va_list arguments)
{
    char command[COMMAND_BYTES] = "PATH=$0:$PATH:/usr/sbin:/sbin; ";
    size_t used = strlen(command);

    cr_assert_lt((size_t)vsnprintf(command + used, sizeof command - used, format, arguments),
                 sizeof command - used);
    return scratch_spawn(
        &rig.scratch, (const char *[]){"sh", "-c", command, rig.scratch.bin_folder, NULL}, output);
}

static size_t read_file(const char *name, char *text, size_t capacity)
{
    FILE *file = fopen(scratch_path(&rig.scratch, name).text, "re");
    size_t length = file ? fread(text, 1, capacity - 1, file) : 0;

    text[length] = '\0';
    if (file)
        fclose(file);
    return length;
}

void rig_pause(uint64_t since_ms, const char *condition)
{
    static const char command[] =
        "timeout 20 \"$0\"/deferctl -c defer.conf status; tail -n 20 ?.out";

    if (os_now_ms() > since_ms + TIMEOUT_MS) {
        waitpid(scratch_spawn(&rig.scratch,
                              (const char *[]){"sh", "-c", command, rig.scratch.bin_folder, NULL},
                              "stuck.log"),
                NULL, 0);
        read_file("stuck.log", rig.output, sizeof rig.output);
        cr_assert_fail("timed out waiting for %s\n%s", condition, rig.output);
    }
    os_sleep_ms(5);
}

int rig_await_background(pid_t pid)
{
    int status;

    AWAIT(waitpid(pid, &status, WNOHANG) == pid);
    for (size_t i = 0; i < BACKGROUND_MAX; i++)
        rig.background[i] = rig.background[i] == pid ? 0 : rig.background[i];
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

PRINTF(1, 0) static int run(const char *format, va_list arguments)
{
    int exit_code;

    scratch_remove(&rig.scratch, "command.log");
    exit_code = rig_await_background(spawn("command.log", format, arguments));
    read_file("command.log", rig.output, sizeof rig.output);
    return exit_code;
}

int rig_shell(const char *format, ...)
{
    va_list arguments;
    int exit_code;

    va_start(arguments, format);
    exit_code = run(format, arguments);
    va_end(arguments);
    return exit_code;
}

void rig_run(const char *format, ...)
{
    va_list arguments;
    int exit_code;

    va_start(arguments, format);
    exit_code = run(format, arguments);
    va_end(arguments);
    cr_assert_eq(exit_code, 0, "`%s` exits with %d:\n%s", format, exit_code, rig.output);
}

pid_t rig_background(const char *format, ...)
{
    va_list arguments;
    size_t slot = 0;

    while (rig.background[slot])
        cr_assert_lt(++slot, BACKGROUND_MAX);
    va_start(arguments, format);
    rig.background[slot] = spawn("x.out", format, arguments);
    va_end(arguments);
    return rig.background[slot];
}

void rig_stop_background(pid_t pid)
{
    if (pid == 0)
        return;
    kill(-pid, SIGKILL); /* the group that it leads */
    kill(pid, SIGKILL);
    rig_await_background(pid);
}

void rig_nbdkit(const char *arguments)
{
    rig_stop_background(rig.nbdkit);
    rig_run("rm -f store.sock store.pid");
    rig.nbdkit =
        rig_background("TMPDIR=$PWD exec nbdkit -f -U store.sock -P store.pid %s", arguments);
    AWAIT(rig_file_has("store.pid", "\n"));
}

pid_t rig_link_loop_device(const char *options, const char *file)
{
    pid_t process;

    rig_require(geteuid() == 0 && access("/dev/loop-control", W_OK) == 0, "root and loop devices");
    rig_run("rm -f disk linked");
    process =
        rig_background("set -e; device=$(losetup %s -f --show %s); exec 3<$device; losetup -d "
                       "$device; ln -s $device disk; echo >linked; exec sleep 240",
                       options, file);
    AWAIT(rig_file_has("linked", "\n"));
    return process;
}

const char *rig_output(void)
{
    return rig.output;
}

void rig_expect_output(const char *text)
{
    cr_expect_not_null(strstr(rig.output, text), "\"%s\" is not in:\n%s", text, rig.output);
}

bool rig_file_has(const char *name, const char *text)
{
    char content[65536];

    read_file(name, content, sizeof content);
    return strstr(content, text) != NULL;
}

/* Status. */

static json_t *take_entry(const char *list, const char *name)
{
    json_t *cluster = cluster_status_collect(&rig.scratch.admin, rig.scratch.is_away);
    json_t *entry = json_incref((json_t *)status_json_find(cluster, list, name));

    json_decref(cluster);
    return entry;
}

static bool has_text(json_t *entry, const char *key, const char *text)
{
    bool is_equal = strcmp(status_json_text(entry, key), text) == 0;

    json_decref(entry);
    return is_equal;
}

uint64_t rig_number(const char *node, const char *key)
{
    json_t *entry = take_entry("nodes", node);
    uint64_t number = status_json_number(entry, key);

    cr_assert(has_text(entry, "state", "up"), "%s is down", node);
    return number;
}

bool rig_has_keeper(const char *node, const char *keeper)
{
    return has_text(take_entry("nodes", node), "keeper", keeper);
}

bool rig_is_protected(const char *node)
{
    json_t *entry = take_entry("nodes", node);
    bool is_protected = json_is_true(json_object_get(entry, "protected"));

    json_decref(entry);
    return is_protected;
}

bool rig_volume_is(const char *state)
{
    return rig_volume_has("vol", "state", state);
}

bool rig_volume_has(const char *volume, const char *key, const char *text)
{
    return has_text(take_entry("volumes", volume), key, text);
}

uint64_t rig_memory_kib(const char *node, const char *field)
{
    rig_run("awk '$1 == \"%s:\" {print $2}' /proc/%d/status", field, rig_pid(node));
    return strtoull(rig.output, NULL, 10);
}

uint64_t rig_descriptor_count(const char *node)
{
    rig_run("ls /proc/%d/fd | wc -l", rig_pid(node));
    return strtoull(rig.output, NULL, 10);
}

void rig_expect_bounded(const char *name)
{
    const struct conf_node *node = conf_find_node(&rig.scratch.conf, name);
    uint64_t peak_kib = rig_memory_kib(name, "VmHWM");
    uint64_t most_kib = (node->cache_bytes + 64 * MIB + (node->cache_bytes + node->log_bytes) / 50 +
                         node->disk_cache_bytes * 3 / 1000) /
                        KIB;

    cr_log_info("%s has peaked at %" PRIu64 " MiB, of %" PRIu64, name, peak_kib / KIB,
                most_kib / KIB);
    cr_assert(RIG_IS_SANITIZED || peak_kib <= most_kib, "%s has taken %" PRIu64 " KiB", name,
              peak_kib);
}

/* NBD. */

static struct nbd_handle *keep(struct nbd_handle *handle)
{
    cr_assert_lt(rig.handle_count, COUNT_OF(rig.handles));
    rig.handles[rig.handle_count++] = handle;
    return handle;
}

struct nbd_handle *rig_connect(const char *node)
{
    return rig_connect_to(node, "vol");
}

struct nbd_handle *rig_connect_to(const char *node, const char *volume)
{
    struct failure failure;
    struct nbd_handle *handle = scratch_connect(&rig.scratch, node, volume, &failure);

    cr_assert_not_null(handle, "%s", failure.text);
    return keep(handle);
}

struct nbd_handle *rig_connect_with_psk(const char *node, const char *identity)
{
    struct nbd_handle *handle = keep(nbd_create());

    nbd_set_export_name(handle, "vol");
    nbd_set_tls(handle, LIBNBD_TLS_REQUIRE);
    nbd_set_tls_username(handle, identity);
    nbd_set_tls_psk_file(handle, scratch_path(&rig.scratch, "psk/keys.psk").text);
    if (nbd_connect_unix(handle, conf_find_node(&rig.scratch.conf, node)->nbd.host) != 0)
        cr_assert_fail("%s", nbd_get_error());
    return handle;
}

void rig_disconnect(struct nbd_handle *handle)
{
    for (size_t i = 0; i < rig.handle_count; i++) {
        if (rig.handles[i] == handle)
            rig.handles[i] = rig.handles[--rig.handle_count];
    }
    nbd_close(handle);
}

void rig_fill(uint8_t *bytes, uint64_t offset, size_t length, unsigned tag)
{
    for (size_t i = 0; i < length; i++)
        bytes[i] =
            tag ? (uint8_t)((offset + i + ((uint64_t)tag << 48)) * 0x9e3779b97f4a7c15 >> 56) | 1
                : 0;
}

static uint8_t *pattern(uint64_t offset, size_t length, unsigned tag, size_t room)
{
    uint8_t *bytes = malloc(length + room);

    cr_assert_not_null(bytes);
    rig_fill(bytes, offset, length, tag);
    return bytes;
}

void rig_write(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag)
{
    uint8_t *bytes = pattern(offset, length, tag, 0);

    if (nbd_pwrite(handle, bytes, length, offset, 0) != 0)
        cr_assert_fail("write at %" PRIu64 ": %s", offset, nbd_get_error());
    free(bytes);
}

void rig_expect(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag)
{
    uint8_t *bytes = pattern(offset, length, tag, length);

    if (nbd_pread(handle, bytes + length, length, offset, 0) != 0)
        cr_assert_fail("read at %" PRIu64 ": %s", offset, nbd_get_error());
    if (memcmp(bytes, bytes + length, length) != 0)
        cr_assert_fail("the %zu bytes at %" PRIu64 " are not those with tag %u", length, offset,
                       tag);
    free(bytes);
}

bool rig_image_has(uint64_t offset, size_t length, unsigned tag)
{
    int image = open(scratch_path(&rig.scratch, "vol.img").text, O_RDONLY | O_CLOEXEC);
    uint8_t *bytes = pattern(offset, length, tag, length);
    bool is_there = pread(image, bytes + length, length, (off_t)offset) == (ssize_t)length &&
                    memcmp(bytes, bytes + length, length) == 0;

    close(image);
    free(bytes);
    return is_there;
}

int64_t rig_start_write(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag)
{
    struct buffer *buffer = malloc(sizeof *buffer + length);
    int64_t cookie;

    cr_assert_not_null(buffer);
    buffer->next = rig.buffers;
    rig.buffers = buffer;
    rig_fill(buffer->bytes, offset, length, tag);
    cookie = nbd_aio_pwrite(handle, buffer->bytes, length, offset, NBD_NULL_COMPLETION, 0);
    cr_assert_gt(cookie, 0, "%s", nbd_get_error());
    return cookie;
}

int rig_await_command(struct nbd_handle *handle, int64_t cookie)
{
    int result;

    while ((result = nbd_aio_command_completed(handle, (uint64_t)cookie)) == 0)
        cr_assert_neq(nbd_poll(handle, TIMEOUT_MS), 0, "timed out waiting for an NBD reply");
    return result > 0 ? 0 : nbd_get_errno();
}

/* Disk caches. */

void rig_set_disk_cache(const char *client, const char *path, const char *size)
{
    char size_key[64] = "";

    if (size)
        snprintf(size_key, sizeof size_key, " disk_cache_size = \"%s\";", size);
    rig_run("sed -i '/name = \"%s\";/ { s/ disk_cache[^;]*;//g; s|$| disk_cache = \"%s\";%s| }' "
            "defer.conf",
            client, path, size_key);
    rig_reload();
}

bool rig_disk_cache_is(const char *client, const char *state)
{
    return has_text(take_entry("nodes", client), "disk_cache_state", state);
}

void rig_make_expected(uint64_t bytes)
{
    rig_run("head -c %" PRIu64 " /dev/urandom >expected", bytes);
}

static int open_expected(void)
{
    int expected = open(scratch_path(&rig.scratch, "expected").text, O_RDWR | O_CLOEXEC);

    cr_assert_geq(expected, 0);
    return expected;
}

void rig_change(const char *node, uint64_t offset, size_t length, unsigned tag)
{
    struct nbd_handle *handle = rig_connect(node);
    uint8_t *bytes = pattern(offset, length, tag, 0);
    int expected = open_expected();

    rig_write(handle, offset, length, tag);
    cr_assert_eq(nbd_flush(handle, 0), 0, "%s", nbd_get_error());
    cr_assert_eq(pwrite(expected, bytes, length, (off_t)offset), (ssize_t)length);
    close(expected);
    free(bytes);
    rig_disconnect(handle);
}

void rig_compare(const char *node)
{
    struct nbd_handle *handle = rig_connect(node);
    uint8_t wanted[REGION_BYTES], found[REGION_BYTES];
    int expected = open_expected();
    uint64_t offset = 0;

    for (ssize_t length; (length = read(expected, wanted, sizeof wanted)) > 0;
         offset += (uint64_t)length) {
        if (nbd_pread(handle, found, (size_t)length, offset, 0) != 0)
            cr_assert_fail("read at %" PRIu64 ": %s", offset, nbd_get_error());
        if (memcmp(wanted, found, (size_t)length) != 0)
            cr_assert_fail("%s returns wrong data in the region at %" PRIu64, node, offset);
    }
    cr_assert_eq((int64_t)offset, nbd_get_size(handle));
    close(expected);
    rig_disconnect(handle);
}

static uint64_t fetched_blocks(const char *client)
{
    return rig_number(client, "read_server_blocks") + rig_number(client, "read_peer_blocks");
}

static bool warms_fully(const char *client)
{
    uint64_t before;

    rig_run("deferctl -c defer.conf cache warm -n %s vol", client);
    before = fetched_blocks(client);
    rig_compare(client);
    return fetched_blocks(client) == before;
}

void rig_warm(const char *client)
{
    rig_compare(client);
    AWAIT(warms_fully(client));
}

/* A read skips the disk cache when the machine is busy, so the blocks that were fetched would be no
 * measure. A block that the cache has is never admitted again. */
uint64_t rig_refill(const char *client)
{
    uint64_t before = rig_number(client, "disk_cache_admitted_bytes");

    rig_warm(client);
    return rig_number(client, "disk_cache_admitted_bytes") - before;
}

/* A region whose generation has not ended yet is dropped again by the next grant. */
void rig_expect_warm_but_for(const char *client, uint64_t region_count)
{
    uint64_t bytes = rig_refill(client), least = region_count * REGION_BYTES;

    cr_assert(bytes >= least && bytes <= 2 * least,
              "%s has admitted %" PRIu64 " KiB, where it should lack %" PRIu64, client, bytes / KIB,
              least / KIB);
}
