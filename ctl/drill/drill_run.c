#include "ctl/drill/drill_run.h"

#include "base/io/os.h"
#include "base/units.h"
#include "ctl/common/admin_request.h"
#include "ctl/common/cluster_status.h"

#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define VOLUME_KEYS "name = \"" DRILL_RUN_VOLUME "\"; backing = \"vol0.img\"; size = \"32M\";"

enum {
    TIMEOUT_MS = 60000,
    STATUS_EVERY_MS = 5,
    FLUSH_EVERY = 100,
};

void drill_run_fail(struct drill_run *run, const char *format, ...)
{
    va_list arguments;

    if (run->has_failed)
        return;
    run->has_failed = true;
    va_start(arguments, format);
    vsnprintf(run->failure.text, sizeof run->failure.text, format, arguments);
    va_end(arguments);
}

void drill_run_note(struct drill_run *run, const char *event, const char *format, ...)
{
    struct moment *moment = &run->moments[run->moment_count];
    va_list arguments;

    if (run->has_failed)
        return;
    ASSERT(run->moment_count < DRILL_RUN_MOMENTS_MAX);
    if (run->moment_count++ == 0)
        run->fault_ms = os_now_ms();
    moment->event = event;
    moment->after_ms = os_now_ms() - run->fault_ms;
    va_start(arguments, format);
    vsnprintf(moment->text, sizeof moment->text, format, arguments);
    va_end(arguments);
    text_sanitize(moment->text);
    if (run->report)
        run->report(moment);
}

/* Watching. */

const char *drill_run_volume_state(const struct drill_run *run)
{
    return status_json_text(status_json_find(run->cluster, "volumes", DRILL_RUN_VOLUME), "state");
}

static void notice_changes(struct drill_run *run)
{
    const char *state = drill_run_volume_state(run);
    const json_t *writer = status_json_find(run->cluster, "nodes", "a");
    const char *keeper = status_json_text(writer, "keeper");
    bool has_new_keeper =
        json_object_get(writer, "keeper") && strcmp(keeper, run->keeper_before) != 0;
    json_t *node;
    size_t i;

    if (!run->is_detected && strcmp(state, "ok") != 0)
        drill_run_note(run, "detection", "status shows the volume as %s", state);
    else if (!run->is_detected && has_new_keeper)
        drill_run_note(run, "detection", "status shows that a has lost its keeper");
    run->is_detected |= strcmp(state, "ok") != 0 || has_new_keeper;
    json_array_foreach (json_object_get(run->cluster, "nodes"), i, node) {
        if (run->is_taken_over || status_json_number(node, "recovered_blocks") == 0)
            continue;
        run->is_taken_over = true;
        drill_run_note(run, "takeover", "%s has taken the stream of a over",
                       status_json_text(node, "name"));
    }
}

uint64_t drill_run_look(struct drill_run *run)
{
    if (run->has_failed)
        return 0;
    json_decref(run->cluster);
    run->cluster = cluster_status_collect(&run->scratch.admin, run->scratch.is_away);
    run->status_ms = os_now_ms();
    if (run->moment_count > 0)
        notice_changes(run);
    else
        text_copy(run->keeper_before, NAME_BYTES,
                  status_json_text(status_json_find(run->cluster, "nodes", "a"), "keeper"));
    return status_json_total(run->cluster, "dirty_bytes");
}

/* Runs one iteration of a wait loop. Returns whether to keep waiting. */
static bool turn(struct drill_run *run, uint64_t since_ms, const char *what)
{
    sigset_t pending;

    sigpending(&pending);
    if (sigismember(&pending, SIGINT) || sigismember(&pending, SIGTERM))
        drill_run_fail(run, "interrupted");
    if (os_now_ms() > since_ms + TIMEOUT_MS)
        drill_run_fail(run, "waited %s for %s, and the volume is %s",
                       duration_text(TIMEOUT_MS).text, what, drill_run_volume_state(run));
    if (run->has_failed)
        return false;
    load_turn(&run->load, 1);
    if (run->moment_count > 0 && os_now_ms() >= run->status_ms + STATUS_EVERY_MS)
        drill_run_look(run);
    return true;
}

void drill_run_await(struct drill_run *run, bool (*condition)(const struct drill_run *run),
                     const char *what)
{
    uint64_t since_ms = os_now_ms();

    drill_run_look(run);
    while (!run->has_failed && !condition(run) && turn(run, since_ms, what))
        continue;
}

/* The load. */

struct nbd_handle *drill_run_connect(struct drill_run *run, const char *node)
{
    struct failure failure;
    struct nbd_handle *handle =
        run->has_failed ? NULL : scratch_connect(&run->scratch, node, DRILL_RUN_VOLUME, &failure);

    if (!handle && !run->has_failed)
        drill_run_fail(run, "%s", failure.text);
    return handle;
}

static void await_acknowledgements(struct drill_run *run, uint64_t count)
{
    const struct load *load = &run->load;
    uint64_t since_ms = os_now_ms(), goal = load->acknowledged_count + count;

    while ((load->writes_left ? load->acknowledged_count < goal : load->in_flight_count > 0) &&
           load->error_count == 0 && turn(run, since_ms, "writes to be acknowledged"))
        continue;
    if (load->error_count > 0)
        drill_run_fail(run, "a write or flush has failed");
}

static void open_load(struct drill_run *run, const char *node)
{
    load_close(&run->load);
    run->load = (struct load){
        .oracle = &run->oracle,
        .handle = drill_run_connect(run, node),
        .writer = ++run->last_writer,
        .span_bytes = DRILL_RUN_VOLUME_BYTES - MIB,
        .random_state = run->seed, /* so a second writer overwrites the first */
        .flushes_to_disk = run->mode.flush == FLUSH_DISK,
        .writes_left = UINT64_MAX,
        .flush_every = FLUSH_EVERY,
    };
}

void drill_run_write_apart(struct drill_run *run, const char *node, uint64_t count, bool flushes)
{
    struct load *load = &run->load;

    open_load(run, node);
    load->span_bytes = DRILL_RUN_PART_BYTES;
    load->start = (uint64_t)(node[0] - 'a') * load->span_bytes;
    load->random_state += load->writer;
    load->flush_every = flushes ? count - 1 : 0;
    load->writes_left = count;
    await_acknowledgements(run, count + LOAD_DEPTH);
}

void drill_run_write(struct drill_run *run, const char *node, uint64_t count)
{
    open_load(run, node);
    await_acknowledgements(run, count - FLUSH_EVERY);
    run->load.flush_every = 0;
    await_acknowledgements(run, FLUSH_EVERY);
}

void drill_run_write_on(struct drill_run *run, uint64_t count)
{
    run->load.flush_every = FLUSH_EVERY;
    run->load.writes_left = count;
    await_acknowledgements(run, count + LOAD_DEPTH);
}

/* Reads without blocking, so that the timeline goes on. */
static void read_through(struct drill_run *run, struct nbd_handle *handle, uint8_t *bytes,
                         uint64_t offset, uint64_t length)
{
    int64_t cookie =
        run->has_failed ? -1 : nbd_aio_pread(handle, bytes, length, offset, NBD_NULL_COMPLETION, 0);
    uint64_t since_ms = os_now_ms();
    int result = cookie == -1 ? -1 : 0;

    while (result == 0 && turn(run, since_ms, "a read")) {
        while ((result = nbd_aio_command_completed(handle, (uint64_t)cookie)) == 0 &&
               nbd_poll(handle, 1) > 0)
            continue;
    }
    if (result < 0)
        drill_run_fail(run, "a read has failed: %s", nbd_get_error());
}

static void check_through(struct drill_run *run, const char *node, uint8_t *bytes, uint64_t offset,
                          uint64_t length)
{
    struct nbd_handle *handle = drill_run_connect(run, node);
    struct oracle_read read;
    struct failure failure;

    oracle_send_read(&run->oracle, &read, offset, length);
    for (uint64_t done = 0; done < length; done += 4 * MIB)
        read_through(run, handle, bytes + done, offset + done, min_u64(4 * MIB, length - done));
    nbd_close(handle);
    if (!oracle_end_read(&run->oracle, &read, run->has_failed ? NULL : bytes, &failure))
        drill_run_fail(run, "through %s, %s", node, failure.text);
}

void drill_run_first_io(struct drill_run *run, const char *node, bool was_written)
{
    uint8_t bytes[LOAD_CELL_BYTES];

    if (run->has_failed)
        return;
    check_through(run, node, bytes,
                  was_written ? run->oracle.writes[1].offset
                              : DRILL_RUN_VOLUME_BYTES - sizeof bytes,
                  sizeof bytes);
    drill_run_look(run);
    drill_run_note(run, "first I/O", "%s has read a block that %s", node,
                   was_written ? "a had written" : "was not dirty");
}

int64_t drill_run_send_stale_write(struct drill_run *run, struct nbd_handle *handle)
{
    static const uint8_t bytes[BLOCK_BYTES] = "stale";

    return run->has_failed ? -1
                           : nbd_aio_pwrite(handle, bytes, sizeof bytes, DRILL_RUN_PART_BYTES,
                                            NBD_NULL_COMPLETION, 0);
}

void drill_run_expect_refusal(struct drill_run *run, struct nbd_handle *handle, int64_t cookie)
{
    uint64_t since_ms = os_now_ms();
    int result = cookie == -1 ? -1 : 0;

    while (result == 0 && turn(run, since_ms, "a write to be refused")) {
        nbd_poll(handle, 1);
        result = nbd_aio_command_completed(handle, (uint64_t)cookie);
    }
    if (!run->has_failed && (result != -1 || nbd_get_errno() != EPERM))
        drill_run_fail(run, "a fenced host's write was not refused: %s",
                       result == 1 ? "it was acknowledged" : nbd_get_error());
}

/* The operator. */

/* Returns whether the server's reply has any text. */
static bool ask_server(struct drill_run *run, enum message_type type, const char *argument,
                       const char *what)
{
    struct scratch *scratch = &run->scratch;
    uint64_t since_ms = os_now_ms();
    struct admin_request request;
    bool has_text;

    if (run->has_failed)
        return false;
    admin_request_start(&request, &scratch->admin, type, argument);
    while (!admin_request_wait(&request, 1) && turn(run, since_ms, what))
        continue;
    if (request.has_failed)
        drill_run_fail(run, "%s has failed: %s", what, request.failure.text);
    has_text = request.text[0];
    if (has_text)
        drill_run_note(run, "discard", "%.*s", (int)strcspn(request.text, ";\n"), request.text);
    admin_request_free(&request);
    return has_text;
}

void drill_run_fill(struct drill_run *run, const char *node)
{
    open_load(run, node);
    run->load.is_sequential = true;
    drill_run_write_on(run, DRILL_RUN_VOLUME_BYTES / LOAD_WRITE_BYTES_MAX);
    ask_server(run, MESSAGE_ADMIN_DRAIN, "", "the drain");
}

void drill_run_warm(struct drill_run *run, const char *node)
{
    struct scratch *scratch = &run->scratch;
    uint64_t since_ms = os_now_ms();
    struct query query;

    if (run->has_failed)
        return;
    query_start(&query, &scratch->admin, conf_find_node(&scratch->conf, node), MESSAGE_CACHE_WARM,
                DRILL_RUN_VOLUME);
    while (!admin_client_wait(&scratch->admin, &query, 1, 1) &&
           turn(run, since_ms, "the disk cache to fill"))
        continue;
    if (query.is_done && query.result < 0) {
        /* Lines of progress come before the cause. */
        const char *last_break = strrchr(query.text, '\n');

        drill_run_fail(run, "cannot warm the cache of %s: %s", node,
                       last_break ? last_break + 1 : query.text);
    }
    query_free(&query);
}

void drill_run_discard(struct drill_run *run, const char *node)
{
    if (ask_server(run, MESSAGE_ADMIN_DISCARD, node, "the discard"))
        oracle_allow_loss(&run->oracle);
}

void drill_run_restart(struct drill_run *run)
{
    struct failure failure;

    if (!run->has_failed && !scratch_start_all(&run->scratch, &failure))
        drill_run_fail(run, "%s", failure.text);
}

static void check_image(struct drill_run *run, const uint8_t *as_read, uint8_t *image)
{
    FILE *file = fopen(scratch_path(&run->scratch, "vol0.img").text, "rbe");
    struct failure failure;

    if (!file || fread(image, 1, DRILL_RUN_VOLUME_BYTES, file) != DRILL_RUN_VOLUME_BYTES)
        drill_run_fail(run, "cannot read the backing file");
    else if (!oracle_audit(&run->oracle, image, &run->audit, &failure))
        drill_run_fail(run, "in the backing file, %s", failure.text);
    else if (memcmp(as_read, image, DRILL_RUN_VOLUME_BYTES) != 0)
        drill_run_fail(run, "the backing file differs from what was read over NBD");
    if (file)
        fclose(file);
}

void drill_run_verify(struct drill_run *run, const char *node)
{
    uint8_t *as_read = calloc(2, DRILL_RUN_VOLUME_BYTES);
    struct failure ignored;

    ASSERT(as_read);
    load_close(&run->load);
    if (!run->has_failed) {
        check_through(run, node, as_read, 0, DRILL_RUN_VOLUME_BYTES);
        if (run->has_failed) /* still count what is missing */
            oracle_audit(&run->oracle, as_read, &run->audit, &ignored);
    }
    drill_run_note(run, "read back", "%s has read the whole volume", node);
    ask_server(run, MESSAGE_ADMIN_DRAIN, "", "the drain");
    drill_run_note(run, "drained", "all is on the backing store");
    if (!run->has_failed)
        check_image(run, as_read, as_read + DRILL_RUN_VOLUME_BYTES);
    free(as_read);
}

/* The long `log_interval` keeps the writes dirty, as a slow backing store would. */
void drill_run_begin(struct drill_run *run, size_t client_count, enum drill_feature feature)
{
    char cluster[200];
    struct scratch_plan plan = {
        .client_count = client_count,
        .cluster = cluster,
        .node = "cache = \"64M\"; log_size = \"64M\";",
        .volumes = feature == DRILL_ONE_WRITER ? "{ " VOLUME_KEYS " writers = \"one\"; }"
                                               : "{ " VOLUME_KEYS " }",
    };

    snprintf(cluster, sizeof cluster,
             "logging = \"%s\"; flush = \"%s\"; protection = \"%s\"; lease = \"1s\"; log_interval "
             "= \"5m\";",
             conf_logging_names[run->mode.logging], conf_flush_names[run->mode.flush],
             conf_protection_names[run->mode.protection]);
    oracle_init(&run->oracle, DRILL_RUN_VOLUME_BYTES, LOAD_CELL_BYTES);
    run->has_failed = !scratch_create(&run->scratch, run->parent_folder, ".", &run->failure);
    run->scratch.disk_cache_size = feature == DRILL_DISK_CACHES ? "64M" : NULL;
    run->has_failed = run->has_failed || !scratch_configure(&run->scratch, &plan, &run->failure);
    drill_run_restart(run);
}

void drill_run_end(struct drill_run *run)
{
    load_close(&run->load);
    scratch_destroy(&run->scratch);
    oracle_free(&run->oracle);
    json_decref(run->cluster);
}
