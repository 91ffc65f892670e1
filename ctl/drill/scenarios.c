#include "ctl/drill/scenarios.h"

#include "base/units.h"
#include "ctl/common/cluster_status.h"
#include "logging/wal/format.h"

#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

enum {
    WRITE_COUNT = 1000
};

static bool logs_alone(const struct exercise *exercise)
{
    return exercise->mode.logging == LOGGING_CLIENT;
}

static const char *keeper_of_a(const struct exercise *exercise)
{
    return exercise->mode.logging == LOGGING_SERVER ? "s" : "b";
}

static bool is_taken_over(const struct exercise *exercise)
{
    return exercise->is_taken_over;
}

static bool is_ok(const struct exercise *exercise)
{
    return strcmp(exercise_volume_state(exercise), "ok") == 0;
}

static bool is_protected_again(const struct exercise *exercise)
{
    const json_t *writer = survey_find(exercise->survey, "nodes", "a");

    return survey_text(writer, "keeper")[0] && json_is_true(json_object_get(writer, "protected"));
}

/* Steps that several scenarios share. */

/* Returns the dirty bytes. Writes are in flight. */
static uint64_t make_dirty(struct exercise *exercise)
{
    uint64_t dirty_bytes;

    exercise_write(exercise, "a", WRITE_COUNT);
    dirty_bytes = exercise_look(exercise);
    if (dirty_bytes == 0)
        exercise_fail(exercise, "nothing is dirty, so the drill would show nothing");
    load_turn(&exercise->load, 0);
    return dirty_bytes;
}

static void kill_together(struct exercise *exercise, const char *nodes)
{
    if (!exercise->has_failed)
        scratch_kill_together(&exercise->scratch, nodes);
    if (strchr(nodes, 'a'))
        load_close(&exercise->load);
}

static void restart(struct exercise *exercise, const char *text)
{
    exercise_look(exercise);
    exercise_note(exercise, "restart", "%s", text);
    exercise_restart(exercise);
}

static void go_back_to_last_cut(struct exercise *exercise)
{
    ledger_allow_going_back(&exercise->ledger, 0);
    exercise->promise = exercise->mode.flush == FLUSH_DISK
                            ? "no flushed write is lost"
                            : "the volume goes back to a cut, and keeps its flush order";
}

static void give_up_the_log(struct exercise *exercise)
{
    exercise->promise =
        "under client logging, what only that log had is lost; it stays blocked, and is never "
        "read stale, until the operator gives it up";
    exercise_discard(exercise, "a");
}

/* The scenarios. */

static void kill_writer(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    kill_together(exercise, "a");
    exercise_note(exercise, "fault", "a is killed with %s dirty", size_text(dirty_bytes).text);
    exercise_first_io(exercise, "b", !logs_alone(exercise));
    if (logs_alone(exercise))
        restart(exercise, "a starts again, as only its log has what it had logged");
    exercise_verify(exercise, "b");
}

static void lose_host(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    kill_together(exercise, "a");
    exercise_note(exercise, "fault", "a is killed with %s dirty, and its disk is deleted",
                  size_text(dirty_bytes).text);
    scratch_remove(&exercise->scratch, "a");
    exercise_first_io(exercise, "b", !logs_alone(exercise));
    if (logs_alone(exercise))
        give_up_the_log(exercise);
    exercise_verify(exercise, "b");
}

static void kill_keeper(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    kill_together(exercise, keeper_of_a(exercise));
    exercise_note(exercise, "fault", "keeper %s is killed while a has %s dirty",
                  keeper_of_a(exercise), size_text(dirty_bytes).text);
    if (exercise->mode.logging == LOGGING_SERVER)
        restart(exercise, "s starts again, as no other node can keep under server logging");
    exercise_write_on(exercise, 1);
    exercise_note(exercise, "first I/O", "a has answered a write again");
    exercise_write_on(exercise, WRITE_COUNT / 2);
    exercise_await(exercise, is_protected_again, "a new keeper");
    exercise_note(exercise, "protected", "%s keeps for a",
                  survey_text(survey_find(exercise->survey, "nodes", "a"), "keeper"));
    /* The new keeper must have the old writes too. */
    kill_together(exercise, "a");
    exercise_note(exercise, "fault", "a is killed too");
    if (logs_alone(exercise))
        restart(exercise, "a and b start again");
    exercise_verify(exercise, "c");
}

static void kill_server(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    exercise->promise = NOTHING_LOST ", and no request fails";
    kill_together(exercise, "s");
    exercise_note(exercise, "fault", "s is killed while a writes, with %s dirty",
                  size_text(dirty_bytes).text);
    exercise->load.writes_left = WRITE_COUNT / 4;
    restart(exercise, "s starts again");
    exercise_first_io(exercise, "b", true);
    exercise_write_on(exercise, WRITE_COUNT / 2);
    exercise_verify(exercise, "b");
}

static void kill_all(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    kill_together(exercise, "abs");
    exercise_note(exercise, "fault", "all nodes are killed with %s dirty",
                  size_text(dirty_bytes).text);
    go_back_to_last_cut(exercise);
    restart(exercise, "all start again");
    exercise_first_io(exercise, "b", true);
    exercise_verify(exercise, "b");
}

static void pause_writer(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    exercise->promise = NOTHING_LOST ", and a neither serves nor restores its old data";
    exercise_write_on(exercise, 1);
    if (!exercise->has_failed)
        scratch_signal(&exercise->scratch, "a", SIGSTOP);
    exercise_note(exercise, "fault", "a is paused with %s dirty", size_text(dirty_bytes).text);
    exercise_first_io(exercise, "b", !logs_alone(exercise));
    /* What only a has logged cannot be overwritten before a is back. */
    if (!logs_alone(exercise))
        exercise_write(exercise, "b", WRITE_COUNT / 2);
    if (!exercise->has_failed)
        scratch_signal(&exercise->scratch, "a", SIGCONT);
    exercise_note(exercise, "wake", "a runs again, and b overwrites its blocks");
    if (logs_alone(exercise))
        exercise_write(exercise, "b", WRITE_COUNT / 2);
    exercise_write_on(exercise, 1);
    exercise_verify(exercise, "a");
}

static void kill_in_recovery(struct exercise *exercise)
{
    uint64_t dirty_bytes = make_dirty(exercise);

    kill_together(exercise, "a");
    exercise_note(exercise, "fault", "a is killed with %s dirty", size_text(dirty_bytes).text);
    exercise_await(exercise, is_taken_over, "the takeover");
    dirty_bytes = survey_total(exercise->survey, "dirty_bytes");
    kill_together(exercise, "bs");
    exercise_note(exercise, "fault", "b and s are killed, with %s still to recover",
                  size_text(dirty_bytes).text);
    restart(exercise, "all start again");
    exercise_first_io(exercise, "b", true);
    exercise_verify(exercise, "b");
}

/* Spoils the second and third segment of frames: headers and data that later commits vouch for. */
static void spoil_log(struct exercise *exercise, const char *path)
{
    int descriptor = exercise->has_failed
                         ? -1
                         : open(scratch_path(&exercise->scratch, path).text, O_WRONLY | O_CLOEXEC);
    uint64_t noise[BLOCK_BYTES / sizeof(uint64_t)], state = exercise->seed;

    for (uint64_t block = 0; block < 2 * (uint64_t)SEGMENT_BLOCKS; block++) {
        for (size_t i = 0; i < COUNT_OF(noise); i++)
            noise[i] = random_next(&state);
        if (pwrite(descriptor, noise, sizeof noise,
                   (off_t)(2 * (uint64_t)SEGMENT_BYTES + block * BLOCK_BYTES)) < 0)
            exercise_fail(exercise, "cannot write to the scratch log");
    }
    if (descriptor >= 0)
        close(descriptor);
}

static void damage_log(struct exercise *exercise)
{
    static const char *const victims[] = {
        [LOGGING_PEER] = "abs", [LOGGING_CLIENT] = "a", [LOGGING_SERVER] = "s"};
    enum logging_mode logging = exercise->mode.logging;
    uint64_t dirty_bytes = make_dirty(exercise);

    /* Under peer logging, all RAM goes too, so that the other log has to do the work. */
    kill_together(exercise, victims[logging]);
    spoil_log(exercise, logging == LOGGING_SERVER ? "s/log" : "a/log");
    exercise_note(exercise, "fault", "%s killed with %s dirty, and the log of %s is damaged",
                  logging == LOGGING_PEER     ? "all nodes are"
                  : logging == LOGGING_SERVER ? "s is"
                                              : "a is",
                  size_text(dirty_bytes).text, logging == LOGGING_SERVER ? "s" : "a");
    if (logging == LOGGING_PEER)
        go_back_to_last_cut(exercise);
    exercise_look(exercise);
    exercise_note(exercise, "restart", "they start again");
    for (const char *node = victims[logging]; *node && !exercise->has_failed; node++)
        scratch_start(&exercise->scratch, (const char[]){*node, '\0'});
    if (logging == LOGGING_SERVER)
        exercise_write_on(exercise, 1);
    if (logs_alone(exercise)) {
        exercise_await(exercise, is_taken_over, "the takeover");
        give_up_the_log(exercise);
    }
    exercise_await(exercise, logging == LOGGING_PEER ? is_taken_over : is_ok, "the recovery");
    exercise_first_io(exercise, "b", true);
    exercise_verify(exercise, "b");
}

static void parity(struct exercise *exercise)
{
    static const char *const writers[] = {"a", "b", "c"};
    uint64_t unlogged_bytes, kept_bytes;

    for (size_t i = 0; i < COUNT_OF(writers); i++)
        exercise_write_apart(exercise, writers[i], WRITE_COUNT / 3, true);
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        exercise_write_apart(exercise, writers[i], WRITE_COUNT / 10, false);
    exercise_look(exercise);
    unlogged_bytes = survey_total(exercise->survey, "unlogged_bytes");
    kept_bytes = survey_total(exercise->survey, "kept_bytes");
    if (kept_bytes >= unlogged_bytes)
        exercise_fail(exercise, "no parity is in use, so the drill would show nothing");
    kill_together(exercise, "a");
    exercise_note(exercise, "fault",
                  "a is killed while s keeps %s for the %s that three writers have not logged",
                  size_text(kept_bytes).text, size_text(unlogged_bytes).text);
    exercise_await(exercise, is_taken_over, "the takeover");
    restart(exercise, "a starts again, as only its log has what it had logged");
    exercise_first_io(exercise, "b", true);
    exercise_verify(exercise, "b");
}

const struct scenario scenarios[] = {
    {"kill-writer", "a client is killed with dirty data", 2, kill_writer, PROTECTION_MIRROR},
    {"lose-host", "a client is killed with dirty data, and its disk is deleted", 2, lose_host,
     PROTECTION_MIRROR},
    {"kill-keeper", "a writer's keeper is killed, and then the writer", 3, kill_keeper,
     PROTECTION_MIRROR},
    {"kill-server", "the server is killed under load, and starts again", 2, kill_server,
     PROTECTION_MIRROR},
    {"kill-all", "all processes are killed at once", 2, kill_all, PROTECTION_MIRROR},
    {"pause-writer", "a client is paused past its lease, and wakes", 2, pause_writer,
     PROTECTION_MIRROR},
    {"kill-in-recovery", "a client is killed, and then its heir and the server", 2,
     kill_in_recovery, PROTECTION_MIRROR},
    {"damage-log", "a log is damaged while its node is down", 2, damage_log, PROTECTION_MIRROR},
    {"parity", "one of three writers that share parity is killed", 3, parity, PROTECTION_PARITY},
    {0},
};
