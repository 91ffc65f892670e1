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

#define VOLUME_BYTES (32 * MIB)

enum {
    PATIENCE_MS = 60000,
    SURVEY_EVERY_MS = 5,
    FLUSH_EVERY = 100,
};

void exercise_fail(struct exercise *exercise, const char *format, ...)
{
    va_list arguments;

    if (exercise->has_failed)
        return;
    exercise->has_failed = true;
    va_start(arguments, format);
    vsnprintf(exercise->failure.text, sizeof exercise->failure.text, format, arguments);
    va_end(arguments);
}

void exercise_note(struct exercise *exercise, const char *event, const char *format, ...)
{
    struct moment *moment = &exercise->moments[exercise->moment_count];
    va_list arguments;

    if (exercise->has_failed)
        return;
    ASSERT(exercise->moment_count < EXERCISE_MOMENTS_MAX);
    if (exercise->moment_count++ == 0)
        exercise->fault_ms = os_now_ms();
    moment->event = event;
    moment->after_ms = os_now_ms() - exercise->fault_ms;
    va_start(arguments, format);
    vsnprintf(moment->text, sizeof moment->text, format, arguments);
    va_end(arguments);
    text_defuse(moment->text);
    if (exercise->report)
        exercise->report(moment);
}

/* Watching. */

const char *exercise_volume_state(const struct exercise *exercise)
{
    return survey_text(survey_find(exercise->survey, "volumes", EXERCISE_VOLUME), "state");
}

static void notice_changes(struct exercise *exercise)
{
    const char *state = exercise_volume_state(exercise);
    const json_t *writer = survey_find(exercise->survey, "nodes", "a");
    const char *keeper = survey_text(writer, "keeper");
    bool has_new_keeper =
        json_object_get(writer, "keeper") && strcmp(keeper, exercise->keeper_before) != 0;
    json_t *node;
    size_t i;

    if (!exercise->is_detected && strcmp(state, "ok") != 0)
        exercise_note(exercise, "detection", "status shows the volume as %s", state);
    else if (!exercise->is_detected && has_new_keeper)
        exercise_note(exercise, "detection", "status shows that a has lost its keeper");
    exercise->is_detected |= strcmp(state, "ok") != 0 || has_new_keeper;
    json_array_foreach (json_object_get(exercise->survey, "nodes"), i, node) {
        if (exercise->is_taken_over || survey_number(node, "recovered_blocks") == 0)
            continue;
        exercise->is_taken_over = true;
        exercise_note(exercise, "takeover", "%s has taken the stream of a over",
                      survey_text(node, "name"));
    }
}

uint64_t exercise_look(struct exercise *exercise)
{
    if (exercise->has_failed)
        return 0;
    json_decref(exercise->survey);
    exercise->survey = survey_take(&exercise->scratch.asker, exercise->scratch.is_away);
    exercise->surveyed_ms = os_now_ms();
    if (exercise->moment_count > 0)
        notice_changes(exercise);
    else
        text_copy(exercise->keeper_before, NAME_BYTES,
                  survey_text(survey_find(exercise->survey, "nodes", "a"), "keeper"));
    return survey_total(exercise->survey, "dirty_bytes");
}

/* One turn of waiting. Returns whether to go on. */
static bool turn(struct exercise *exercise, uint64_t since_ms, const char *what)
{
    sigset_t pending;

    sigpending(&pending);
    if (sigismember(&pending, SIGINT) || sigismember(&pending, SIGTERM))
        exercise_fail(exercise, "interrupted");
    if (os_now_ms() > since_ms + PATIENCE_MS)
        exercise_fail(exercise, "waited %s for %s, and the volume is %s",
                      duration_text(PATIENCE_MS).text, what, exercise_volume_state(exercise));
    if (exercise->has_failed)
        return false;
    load_turn(&exercise->load, 1);
    if (exercise->moment_count > 0 && os_now_ms() >= exercise->surveyed_ms + SURVEY_EVERY_MS)
        exercise_look(exercise);
    return true;
}

void exercise_await(struct exercise *exercise, bool (*condition)(const struct exercise *exercise),
                    const char *what)
{
    uint64_t since_ms = os_now_ms();

    exercise_look(exercise);
    while (!exercise->has_failed && !condition(exercise) && turn(exercise, since_ms, what))
        continue;
}

/* The load. */

static struct nbd_handle *connect_to(struct exercise *exercise, const char *node)
{
    struct failure failure;
    struct nbd_handle *handle =
        exercise->has_failed ? NULL
                             : scratch_connect(&exercise->scratch, node, EXERCISE_VOLUME, &failure);

    if (!handle && !exercise->has_failed)
        exercise_fail(exercise, "%s", failure.text);
    return handle;
}

static void await_answers(struct exercise *exercise, uint64_t count)
{
    const struct load *load = &exercise->load;
    uint64_t since_ms = os_now_ms(), goal = load->answered_count + count;

    while ((load->writes_left ? load->answered_count < goal : load->in_flight_count > 0) &&
           load->error_count == 0 && turn(exercise, since_ms, "writes to be answered"))
        continue;
    if (load->error_count > 0)
        exercise_fail(exercise, "a write or flush has failed");
}

static void open_load(struct exercise *exercise, const char *node)
{
    load_close(&exercise->load);
    exercise->load = (struct load){
        .ledger = &exercise->ledger,
        .handle = connect_to(exercise, node),
        .writer = ++exercise->last_writer,
        .span_bytes = VOLUME_BYTES - MIB,
        .random_state = exercise->seed, /* so a second writer overwrites the first */
        .flushes_to_disk = exercise->mode.flush == FLUSH_DISK,
        .writes_left = UINT64_MAX,
        .flush_every = FLUSH_EVERY,
    };
}

void exercise_write_apart(struct exercise *exercise, const char *node, uint64_t count, bool flushes)
{
    struct load *load = &exercise->load;

    open_load(exercise, node);
    load->span_bytes = VOLUME_BYTES / SCRATCH_NODES_MAX / MIB * MIB;
    load->start = (uint64_t)(node[0] - 'a') * load->span_bytes;
    load->random_state += load->writer;
    load->flush_every = flushes ? count - 1 : 0;
    load->writes_left = count;
    await_answers(exercise, count + LOAD_DEPTH);
}

void exercise_write(struct exercise *exercise, const char *node, uint64_t count)
{
    open_load(exercise, node);
    await_answers(exercise, count - FLUSH_EVERY);
    exercise->load.flush_every = 0;
    await_answers(exercise, FLUSH_EVERY);
}

void exercise_write_on(struct exercise *exercise, uint64_t count)
{
    exercise->load.flush_every = FLUSH_EVERY;
    exercise->load.writes_left = count;
    await_answers(exercise, count + LOAD_DEPTH);
}

/* Reads without blocking, so that the timeline goes on. */
static void read_through(struct exercise *exercise, struct nbd_handle *handle, uint8_t *bytes,
                         uint64_t offset, uint64_t length)
{
    int64_t cookie = exercise->has_failed
                         ? -1
                         : nbd_aio_pread(handle, bytes, length, offset, NBD_NULL_COMPLETION, 0);
    uint64_t since_ms = os_now_ms();
    int result = cookie == -1 ? -1 : 0;

    while (result == 0 && turn(exercise, since_ms, "a read")) {
        while ((result = nbd_aio_command_completed(handle, (uint64_t)cookie)) == 0 &&
               nbd_poll(handle, 1) > 0)
            continue;
    }
    if (result < 0)
        exercise_fail(exercise, "a read has failed: %s", nbd_get_error());
}

static void check_through(struct exercise *exercise, const char *node, uint8_t *bytes,
                          uint64_t offset, uint64_t length)
{
    struct nbd_handle *handle = connect_to(exercise, node);
    struct ledger_read read;
    struct failure failure;

    ledger_send_read(&exercise->ledger, &read, offset, length);
    for (uint64_t done = 0; done < length; done += 4 * MIB)
        read_through(exercise, handle, bytes + done, offset + done,
                     min_u64(4 * MIB, length - done));
    nbd_close(handle);
    if (!ledger_end_read(&exercise->ledger, &read, exercise->has_failed ? NULL : bytes, &failure))
        exercise_fail(exercise, "through %s, %s", node, failure.text);
}

void exercise_first_io(struct exercise *exercise, const char *node, bool was_written)
{
    uint8_t bytes[LOAD_CELL_BYTES];

    if (exercise->has_failed)
        return;
    check_through(exercise, node, bytes,
                  was_written ? exercise->ledger.writes[1].offset : VOLUME_BYTES - sizeof bytes,
                  sizeof bytes);
    exercise_look(exercise);
    exercise_note(exercise, "first I/O", "%s has read a block that %s", node,
                  was_written ? "a had written" : "was not dirty");
}

/* The operator. */

/* Returns whether the server said anything. */
static bool ask_server(struct exercise *exercise, enum message_type type, const char *argument,
                       const char *what)
{
    struct scratch *scratch = &exercise->scratch;
    uint64_t since_ms = os_now_ms();
    struct petition petition;
    bool has_text;

    if (exercise->has_failed)
        return false;
    petition_start(&petition, &scratch->asker, type, argument);
    while (!petition_wait(&petition, 1) && turn(exercise, since_ms, what))
        continue;
    if (petition.has_failed)
        exercise_fail(exercise, "%s has failed: %s", what, petition.failure.text);
    has_text = petition.text[0];
    if (has_text)
        exercise_note(exercise, "discard", "%.*s", (int)strcspn(petition.text, ";\n"),
                      petition.text);
    petition_free(&petition);
    return has_text;
}

void exercise_discard(struct exercise *exercise, const char *node)
{
    if (ask_server(exercise, MESSAGE_ADMIN_DISCARD, node, "the discard"))
        ledger_allow_loss(&exercise->ledger);
}

void exercise_restart(struct exercise *exercise)
{
    struct failure failure;

    if (!exercise->has_failed && !scratch_start_all(&exercise->scratch, &failure))
        exercise_fail(exercise, "%s", failure.text);
}

static void check_image(struct exercise *exercise, const uint8_t *as_read, uint8_t *image)
{
    FILE *file = fopen(scratch_path(&exercise->scratch, "vol0.img").text, "rbe");
    struct failure failure;

    if (!file || fread(image, 1, VOLUME_BYTES, file) != VOLUME_BYTES)
        exercise_fail(exercise, "cannot read the backing file");
    else if (!ledger_audit(&exercise->ledger, image, &exercise->audit, &failure))
        exercise_fail(exercise, "in the backing file, %s", failure.text);
    else if (memcmp(as_read, image, VOLUME_BYTES) != 0)
        exercise_fail(exercise, "the backing file differs from what was read over NBD");
    if (file)
        fclose(file);
}

void exercise_verify(struct exercise *exercise, const char *node)
{
    uint8_t *as_read = calloc(2, VOLUME_BYTES);
    struct failure ignored;

    ASSERT(as_read);
    load_close(&exercise->load);
    if (!exercise->has_failed) {
        check_through(exercise, node, as_read, 0, VOLUME_BYTES);
        if (exercise->has_failed) /* still count what is missing */
            ledger_audit(&exercise->ledger, as_read, &exercise->audit, &ignored);
    }
    exercise_note(exercise, "read back", "%s has read the whole volume", node);
    ask_server(exercise, MESSAGE_ADMIN_DRAIN, "", "the drain");
    exercise_note(exercise, "drained", "all is on the backing store");
    if (!exercise->has_failed)
        check_image(exercise, as_read, as_read + VOLUME_BYTES);
    free(as_read);
}

/* The long interval keeps the writes dirty, as a slow backing store would. */
void exercise_begin(struct exercise *exercise, size_t client_count)
{
    char cluster[200];
    struct scratch_plan plan = {
        .client_count = client_count,
        .cluster = cluster,
        .node = "cache = \"64M\"; log_size = \"64M\";",
        .volumes = "{ name = \"" EXERCISE_VOLUME "\"; backing = \"vol0.img\"; size = \"32M\"; }",
    };

    snprintf(cluster, sizeof cluster,
             "logging = \"%s\"; flush = \"%s\"; protection = \"%s\"; lease = \"1s\"; log_interval "
             "= \"5m\";",
             conf_logging_names[exercise->mode.logging], conf_flush_names[exercise->mode.flush],
             conf_protection_names[exercise->mode.protection]);
    ledger_init(&exercise->ledger, VOLUME_BYTES, LOAD_CELL_BYTES);
    exercise->has_failed =
        !scratch_create(&exercise->scratch, exercise->parent_folder, ".", &exercise->failure) ||
        !scratch_configure(&exercise->scratch, &plan, &exercise->failure);
    exercise_restart(exercise);
}

void exercise_end(struct exercise *exercise)
{
    load_close(&exercise->load);
    scratch_destroy(&exercise->scratch);
    ledger_free(&exercise->ledger);
    json_decref(exercise->survey);
}
