#include "ctl/drill/scenarios.h"

#include "base/units.h"
#include "ctl/common/cluster_status.h"
#include "logging/wal/format.h"

#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

enum {
    WRITE_COUNT = 1000,
    /* Of the unchanged blocks. On a busy machine, reads skip a disk that answers late. */
    WARM_PERCENT_MIN = 50,
};

static bool logs_alone(const struct drill_run *run)
{
    return run->mode.logging == LOGGING_CLIENT;
}

static const char *keeper_of_a(const struct drill_run *run)
{
    return run->mode.logging == LOGGING_SERVER ? "s" : "b";
}

static bool is_taken_over(const struct drill_run *run)
{
    return run->is_taken_over;
}

static bool is_ok(const struct drill_run *run)
{
    return strcmp(drill_run_volume_state(run), "ok") == 0;
}

static bool is_protected_again(const struct drill_run *run)
{
    const json_t *writer = status_json_find(run->cluster, "nodes", "a");

    return status_json_text(writer, "keeper")[0] &&
           json_is_true(json_object_get(writer, "protected"));
}

/* Steps that several scenarios share. */

/* Starts a load and leaves writes in flight. Returns the dirty bytes. */
static uint64_t make_dirty(struct drill_run *run)
{
    uint64_t dirty_bytes;

    drill_run_write(run, "a", WRITE_COUNT);
    dirty_bytes = drill_run_look(run);
    if (dirty_bytes == 0)
        drill_run_fail(run, "nothing is dirty, so the drill would show nothing");
    load_turn(&run->load, 0);
    return dirty_bytes;
}

static void kill_together(struct drill_run *run, const char *nodes)
{
    if (!run->has_failed)
        scratch_kill_together(&run->scratch, nodes);
    if (strchr(nodes, 'a'))
        load_close(&run->load);
}

static void restart(struct drill_run *run, const char *text)
{
    drill_run_look(run);
    drill_run_note(run, "restart", "%s", text);
    drill_run_restart(run);
}

static void roll_back_to_last_checkpoint(struct drill_run *run)
{
    oracle_allow_rollback(&run->oracle, 0);
    run->promise = run->mode.flush == FLUSH_DISK
                       ? "no flushed write is lost"
                       : "the volume rolls back to a checkpoint, and keeps its flush order";
}

static void give_up_the_log(struct drill_run *run)
{
    run->promise =
        "under client logging, what only that log had is lost; it stays blocked, and is never "
        "read stale, until the operator gives it up";
    drill_run_discard(run, "a");
}

/* The scenarios. */

static void kill_writer(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    kill_together(run, "a");
    drill_run_note(run, "fault", "a is killed with %s dirty", size_text(dirty_bytes).text);
    drill_run_first_io(run, "b", !logs_alone(run));
    if (logs_alone(run))
        restart(run, "a starts again, as only its log has what it had logged");
    drill_run_verify(run, "b");
}

static void lose_host(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    kill_together(run, "a");
    drill_run_note(run, "fault", "a is killed with %s dirty, and its disk is deleted",
                   size_text(dirty_bytes).text);
    scratch_remove(&run->scratch, "a");
    drill_run_first_io(run, "b", !logs_alone(run));
    if (logs_alone(run))
        give_up_the_log(run);
    drill_run_verify(run, "b");
}

static void kill_keeper(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    kill_together(run, keeper_of_a(run));
    drill_run_note(run, "fault", "keeper %s is killed while a has %s dirty", keeper_of_a(run),
                   size_text(dirty_bytes).text);
    if (run->mode.logging == LOGGING_SERVER)
        restart(run, "s starts again, as no other node can keep under server logging");
    drill_run_write_on(run, 1);
    drill_run_note(run, "first I/O", "a has acknowledged a write again");
    drill_run_write_on(run, WRITE_COUNT / 2);
    drill_run_await(run, is_protected_again, "a new keeper");
    drill_run_note(run, "protected", "%s keeps for a",
                   status_json_text(status_json_find(run->cluster, "nodes", "a"), "keeper"));
    /* The new keeper must have the old writes too. */
    kill_together(run, "a");
    drill_run_note(run, "fault", "a is killed too");
    if (logs_alone(run))
        restart(run, "a and b start again");
    drill_run_verify(run, "c");
}

static void kill_server(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    run->promise = NOTHING_LOST ", and no request fails";
    kill_together(run, "s");
    drill_run_note(run, "fault", "s is killed while a writes, with %s dirty",
                   size_text(dirty_bytes).text);
    run->load.writes_left = WRITE_COUNT / 4;
    restart(run, "s starts again");
    drill_run_first_io(run, "b", true);
    drill_run_write_on(run, WRITE_COUNT / 2);
    drill_run_verify(run, "b");
}

static void kill_all(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    kill_together(run, "abs");
    drill_run_note(run, "fault", "all nodes are killed with %s dirty", size_text(dirty_bytes).text);
    roll_back_to_last_checkpoint(run);
    restart(run, "all start again");
    drill_run_first_io(run, "b", true);
    drill_run_verify(run, "b");
}

static void pause_writer(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    run->promise = NOTHING_LOST ", and a neither serves nor restores its old data";
    drill_run_write_on(run, 1);
    if (!run->has_failed)
        scratch_signal(&run->scratch, "a", SIGSTOP);
    drill_run_note(run, "fault", "a is paused with %s dirty", size_text(dirty_bytes).text);
    drill_run_first_io(run, "b", !logs_alone(run));
    /* Data that only a's log has cannot be overwritten until a is back. */
    if (!logs_alone(run))
        drill_run_write(run, "b", WRITE_COUNT / 2);
    if (!run->has_failed)
        scratch_signal(&run->scratch, "a", SIGCONT);
    drill_run_note(run, "wake", "a runs again, and b overwrites its blocks");
    if (logs_alone(run))
        drill_run_write(run, "b", WRITE_COUNT / 2);
    drill_run_write_on(run, 1);
    drill_run_verify(run, "a");
}

static void kill_in_recovery(struct drill_run *run)
{
    uint64_t dirty_bytes = make_dirty(run);

    kill_together(run, "a");
    drill_run_note(run, "fault", "a is killed with %s dirty", size_text(dirty_bytes).text);
    drill_run_await(run, is_taken_over, "the takeover");
    dirty_bytes = status_json_total(run->cluster, "dirty_bytes");
    kill_together(run, "bs");
    drill_run_note(run, "fault", "b and s are killed, with %s still to recover",
                   size_text(dirty_bytes).text);
    restart(run, "all start again");
    drill_run_first_io(run, "b", true);
    drill_run_verify(run, "b");
}

/* Overwrites the second and third segments of frames with noise. They hold headers and data that
 * later commits show to have been complete. */
static void corrupt_log(struct drill_run *run, const char *path)
{
    int descriptor =
        run->has_failed ? -1 : open(scratch_path(&run->scratch, path).text, O_WRONLY | O_CLOEXEC);
    uint64_t noise[BLOCK_BYTES / sizeof(uint64_t)], state = run->seed;

    for (uint64_t block = 0; block < 2 * (uint64_t)SEGMENT_BLOCKS; block++) {
        for (size_t i = 0; i < COUNT_OF(noise); i++)
            noise[i] = random_next(&state);
        if (pwrite(descriptor, noise, sizeof noise,
                   (off_t)(2 * (uint64_t)SEGMENT_BYTES + block * BLOCK_BYTES)) < 0)
            drill_run_fail(run, "cannot write to the scratch log");
    }
    if (descriptor >= 0)
        close(descriptor);
}

static void damage_log(struct drill_run *run)
{
    static const char *const victims[] = {
        [LOGGING_PEER] = "abs", [LOGGING_CLIENT] = "a", [LOGGING_SERVER] = "s"};
    enum logging_mode logging = run->mode.logging;
    uint64_t dirty_bytes = make_dirty(run);

    /* Under peer logging, kill all nodes, so that recovery has to use the other log and not RAM. */
    kill_together(run, victims[logging]);
    corrupt_log(run, logging == LOGGING_SERVER ? "s/log" : "a/log");
    drill_run_note(run, "fault", "%s killed with %s dirty, and the log of %s is damaged",
                   logging == LOGGING_PEER     ? "all nodes are"
                   : logging == LOGGING_SERVER ? "s is"
                                               : "a is",
                   size_text(dirty_bytes).text, logging == LOGGING_SERVER ? "s" : "a");
    if (logging == LOGGING_PEER)
        roll_back_to_last_checkpoint(run);
    drill_run_look(run);
    drill_run_note(run, "restart", "they start again");
    for (const char *node = victims[logging]; *node && !run->has_failed; node++)
        scratch_start(&run->scratch, (const char[]){*node, '\0'});
    if (logging == LOGGING_SERVER)
        drill_run_write_on(run, 1);
    if (logs_alone(run)) {
        drill_run_await(run, is_taken_over, "the takeover");
        give_up_the_log(run);
    }
    drill_run_await(run, logging == LOGGING_PEER ? is_taken_over : is_ok, "the recovery");
    drill_run_first_io(run, "b", true);
    drill_run_verify(run, "b");
}

static void parity(struct drill_run *run)
{
    static const char *const writers[] = {"a", "b", "c"};
    uint64_t unlogged_bytes, kept_bytes;

    for (size_t i = 0; i < COUNT_OF(writers); i++)
        drill_run_write_apart(run, writers[i], WRITE_COUNT / 3, true);
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        drill_run_write_apart(run, writers[i], WRITE_COUNT / 10, false);
    drill_run_look(run);
    unlogged_bytes = status_json_total(run->cluster, "unlogged_bytes");
    kept_bytes = status_json_total(run->cluster, "kept_bytes");
    if (kept_bytes >= unlogged_bytes)
        drill_run_fail(run, "no parity is in use, so the drill would show nothing");
    kill_together(run, "a");
    drill_run_note(run, "fault",
                   "a is killed while s keeps %s for the %s that three writers have not logged",
                   size_text(kept_bytes).text, size_text(unlogged_bytes).text);
    drill_run_await(run, is_taken_over, "the takeover");
    restart(run, "a starts again, as only its log has what it had logged");
    drill_run_first_io(run, "b", true);
    drill_run_verify(run, "b");
}

static uint64_t number_of_a(const struct drill_run *run, const char *key)
{
    return status_json_number(status_json_find(run->cluster, "nodes", "a"), key);
}

static bool has_written_its_cache(const struct drill_run *run)
{
    return number_of_a(run, "disk_cache_written_bytes") >= DRILL_RUN_VOLUME_BYTES;
}

static bool has_loaded_its_cache(const struct drill_run *run)
{
    const json_t *node = status_json_find(run->cluster, "nodes", "a");

    return strcmp(status_json_text(node, "disk_cache_state"), "loading") != 0;
}

static void cold_start(struct drill_run *run)
{
    uint64_t unchanged_bytes = DRILL_RUN_VOLUME_BYTES - DRILL_RUN_PART_BYTES, warm_bytes;

    run->promise = "a starts warm, and reads nothing stale";
    run->is_detected = true; /* a has no dirty data, so there is no recovery to report */
    drill_run_fill(run, "b");
    drill_run_warm(run, "a");
    drill_run_await(run, has_written_its_cache, "the disk cache to be written");
    kill_together(run, "a");
    drill_run_note(run, "fault", "a is killed with %s in its disk cache",
                   size_text(number_of_a(run, "disk_cache_used_bytes")).text);
    drill_run_write_apart(run, "b", WRITE_COUNT / 5, true);
    drill_run_note(run, "change", "b has written in %s of the volume",
                   size_text(DRILL_RUN_PART_BYTES).text);
    restart(run, "a starts again");
    drill_run_await(run, has_loaded_its_cache, "the disk cache to load");
    drill_run_verify(run, "a");
    drill_run_look(run);
    warm_bytes = number_of_a(run, "read_disk_cache_blocks") * BLOCK_BYTES;
    if (warm_bytes * 100 < unchanged_bytes * WARM_PERCENT_MIN)
        drill_run_fail(run,
                       "a has started cold: it read %s from its disk cache, but %s was unchanged",
                       size_text(warm_bytes).text, size_text(unchanged_bytes).text);
    drill_run_note(run, "warm", "a has read %s of the %s from its disk cache",
                   size_text(warm_bytes).text, size_text(DRILL_RUN_VOLUME_BYTES).text);
}

static void fence(struct drill_run *run)
{
    struct nbd_handle *old = drill_run_connect(run, "a"), *new;
    int64_t queued;

    run->promise = NOTHING_LOST ", and a cannot write once b has";
    drill_run_write_apart(run, "a", WRITE_COUNT / 2, true);
    drill_run_look(run);
    if (!run->has_failed)
        scratch_signal(&run->scratch, "a", SIGSTOP);
    queued = drill_run_send_stale_write(run, old);
    drill_run_note(run, "fault", "a is paused with a write queued");
    drill_run_write_apart(run, "b", WRITE_COUNT / 2, true);
    drill_run_note(run, "first I/O", "b has taken over as the writer");
    if (!run->has_failed)
        scratch_signal(&run->scratch, "a", SIGCONT);
    drill_run_note(run, "wake", "a runs again");
    drill_run_expect_refusal(run, old, queued);
    /* With b closed, nothing but the fence refuses a. */
    load_close(&run->load);
    nbd_close(old);
    new = drill_run_connect(run, "a");
    drill_run_expect_refusal(run, new, drill_run_send_stale_write(run, new));
    nbd_close(new);
    drill_run_note(run, "fenced", "a has refused the queued write, and one on a new connection");
    drill_run_verify(run, "a");
}

const struct scenario scenarios[] = {
    {"kill-writer", "a client is killed with dirty data", 2, kill_writer, PROTECTION_MIRROR,
     DRILL_PLAIN},
    {"lose-host", "a client is killed with dirty data, and its disk is deleted", 2, lose_host,
     PROTECTION_MIRROR, DRILL_PLAIN},
    {"kill-keeper", "a writer's keeper is killed, and then the writer", 3, kill_keeper,
     PROTECTION_MIRROR, DRILL_PLAIN},
    {"kill-server", "the server is killed under load, and starts again", 2, kill_server,
     PROTECTION_MIRROR, DRILL_PLAIN},
    {"kill-all", "all processes are killed at once", 2, kill_all, PROTECTION_MIRROR, DRILL_PLAIN},
    {"pause-writer", "a client is paused past its lease, and wakes", 2, pause_writer,
     PROTECTION_MIRROR, DRILL_PLAIN},
    {"kill-in-recovery", "a client is killed, and then its promoted keeper and the server", 2,
     kill_in_recovery, PROTECTION_MIRROR, DRILL_PLAIN},
    {"damage-log", "a log is damaged while its node is down", 2, damage_log, PROTECTION_MIRROR,
     DRILL_PLAIN},
    {"parity", "one of three writers that share parity is killed", 3, parity, PROTECTION_PARITY,
     DRILL_PLAIN},
    {"cold-start", "a client with a disk cache is killed, and another host writes", 2, cold_start,
     PROTECTION_MIRROR, DRILL_DISK_CACHES},
    {"fence", "the only writer is paused, another host takes over, and the first wakes", 2, fence,
     PROTECTION_MIRROR, DRILL_ONE_WRITER},
    {0},
};
