#include "logging/wal/log.h"

#include "base/units.h"

#include <errno.h>

enum {
    RETRY_MS = 200,
    /* A scan cannot tell damage in the last commit from a torn write. So an empty commit follows
     * after this much idle time. */
    IDLE_MS = 500,
};

static void wake(struct log *log)
{
    io_soon(log->ring.io, &log->pump);
}

void log_note_clean(struct log *log)
{
    if (!log->is_writing &&
        (!list_is_empty(&log->waiting) || log->drop_count > 0 || log->wants_commit))
        wake(log);
}

static void await_idle(struct log *log)
{
    io_timer_set(log->ring.io, &log->idle, io_now_ms(log->ring.io) + IDLE_MS);
}

static void became_idle(struct io_timer *timer)
{
    struct log *log = container_of(timer, struct log, idle);

    log->wants_commit = true;
    wake(log);
}

static void note_error(struct log *log, const char *action, int result)
{
    if (diag_is_due(log->ring.io, &log->warning_limit))
        diag(log->ring.io, DIAG_ERROR, "cannot %s the log %s: %s; check its disk; trying again",
             action, log->path, strerror(-result));
    if (!log->is_failing)
        io_soon(log->ring.io, log->watcher);
    log->is_failing = true;
    log->error = result;
}

void log_check_health(const struct log *log, struct health *health)
{
    if (log->is_hung)
        health_set(health, HEALTH_HUNG,
                   "the log %s has not answered a write for %s; check its disk", log->path,
                   duration_text(round_down(io_now_ms(log->ring.io) - log->attempt_ms, 100)).text);
    else if (log->is_failing && health_of_write_error(log->error) == HEALTH_FULL)
        health_set(health, HEALTH_FULL, "the disk of the log %s is full (%s); make room there",
                   log->path, strerror(-log->error));
    else if (log->is_failing)
        health_set(health, HEALTH_FAILING, "the log %s fails with \"%s\"; check its disk",
                   log->path, strerror(-log->error));
}

/* The timer is not moved for each commit, so it may find a later write in flight. */
static void check_for_hang(struct io_timer *timer)
{
    struct log *log = container_of(timer, struct log, watchdog);
    struct io *io = log->ring.io;
    struct health health;

    if (!log->is_writing || log->retry.order)
        return;
    log->is_hung = io_now_ms(io) >= log->attempt_ms + log->hang_ms;
    if (!log->is_hung) {
        io_timer_set(io, timer, log->attempt_ms + log->hang_ms);
        return;
    }
    if (!log->is_failing)
        io_soon(io, log->watcher);
    log->is_failing = true;
    log_check_health(log, &health);
    diag(io, DIAG_ERROR, "%s", health.advice.text);
}

static void attempt_write(struct log *log)
{
    log->attempt_ms = io_recent_ms(log->ring.io);
    io_timer_by(log->ring.io, &log->watchdog, log->attempt_ms + log->hang_ms);
    commit_write(&log->commit);
}

static void note_damage(struct log *log, uint32_t block)
{
    if (diag_is_due(log->ring.io, &log->warning_limit))
        diag(log->ring.io, DIAG_ERROR, "the log %s has a damaged block; replace its disk",
             log->path);
    log->has_found_damage = true;
    LIST_EACH (extent, &ring_segment(&log->ring, block)->extents, struct extent, place) {
        if (extent->kind == RECORD_DATA && extent->block == block)
            extent->user->handler->data_lost(extent->user, extent);
    }
}

static void read_ended(struct ring *ring, uint32_t block, int result)
{
    struct log *log = container_of(ring, struct log, ring);

    if (result == -EBADMSG) {
        note_damage(log, block);
    } else if (result < 0) {
        note_error(log, "read", result);
        io_timer_by(ring->io, &log->idle, io_now_ms(ring->io) + IDLE_MS);
    }
    /* A reader may be waiting for as many free reads as one op needs. */
    if (ring_reads_left(ring) <= OP_PAGES_MAX)
        io_soon(ring->io, log->watcher);
    log_note_clean(log);
}

static bool add_drops(struct log *log)
{
    if (!commit_has_room(&log->commit, log->drop_count, 0, log->ring.plan.reserve_blocks))
        return false;
    for (size_t i = 0; i < log->drop_count; i++)
        commit_add(&log->commit, log->drops[i], &(struct record){.kind = RECORD_DROP});
    log->drop_count = 0;
    return true;
}

/* Adds the user's unplaced extents, and returns whether none is left. They precede the checkpoint,
 * and may take several commits. */
static bool add_unplaced(struct log *log, struct log_user *user)
{
    LIST_EACH (extent, &user->unplaced, struct extent, place) {
        if (!commit_has_room(&log->commit, 1, 0, log->ring.plan.reserve_blocks))
            return false;
        collector_move(extent, &log->commit, &log->moved);
    }
    return true;
}

static bool add_checkpoint(struct log *log, struct log_user *user)
{
    if (!add_unplaced(log, user) ||
        !user->handler->add_checkpoint(user, &log->commit, log->ring.plan.reserve_blocks))
        return false;
    list_move(&log->committing, &user->link);
    return true;
}

/* Returns whether all that was waiting found room. */
static bool add_waiting(struct log *log)
{
    if (!add_drops(log))
        return false;
    LIST_EACH (user, &log->waiting, struct log_user, link) {
        if (!add_checkpoint(log, user))
            return false;
    }
    return true;
}

static void write_commit(struct log *log)
{
    uint64_t start = log->ring.head, end;

    log->is_last_commit_empty = log->commit.entry_count == 0;
    if (!log->is_last_commit_empty)
        await_idle(log);
    log->wants_commit = false;
    log->is_writing = true;
    commit_seal(&log->commit);
    end = start + log->commit.block_count;
    log->counters->log_bytes += (end - start) * BLOCK_BYTES;
    log->counters->segments_written +=
        (round_up(end, SEGMENT_BLOCKS) - round_up(start, SEGMENT_BLOCKS)) / SEGMENT_BLOCKS;
    attempt_write(log);
}

/* When the ring is full, empty commits advance the head to the next segment start, which updates
 * `safe_tail`. They are not written while a garbage collection step is pending. That step gets
 * there too, and wastes none of the reserve. */
static bool must_pad(const struct log *log)
{
    return log->ring.safe_tail < log->ring.tail && !log->collector.is_loaded;
}

static void pump(struct io_task *task)
{
    struct log *log = container_of(task, struct log, pump);
    bool has_work = log->wants_commit || log->drop_count > 0 || !list_is_empty(&log->waiting);
    bool has_room;

    if (log->is_writing || !log->has_begun)
        return;
    log->counters->segments_collected += ring_advance_tail(&log->ring);
    /* The idle timer paces the reads of a failing disk. */
    if (has_work && (!log->is_failing || log->wants_commit))
        collector_load(&log->collector);
    collector_copy(&log->collector, &log->commit, &log->moved);
    has_room = add_waiting(log);
    if (log->commit.entry_count > 0 || (has_room ? log->wants_commit : has_work && must_pad(log))) {
        write_commit(log);
    } else if (log->is_failing) {
        log->wants_commit = false;
        io_timer_by(log->ring.io, &log->idle, io_now_ms(log->ring.io) + IDLE_MS);
    }
}

static void retry(struct io_timer *timer)
{
    attempt_write(container_of(timer, struct log, retry));
}

static void commit_ended(struct commit *commit, int result)
{
    struct log *log = container_of(commit, struct log, commit);
    struct io *io = log->ring.io;
    bool was_hung = log->is_hung;

    log->is_hung = false;
    if (result < 0) {
        note_error(log, "write", result);
        log->has_write_error = true;
        io_timer_set(io, &log->retry, io_now_ms(io) + RETRY_MS);
        return;
    }
    if (log->has_write_error || was_hung)
        diag(io, DIAG_INFO, "the log %s takes writes again", log->path);
    if (log->is_failing)
        io_soon(io, log->watcher);
    log->is_failing = log->has_write_error = log->is_writing = false;
    LIST_EACH (extent, &log->moved, struct extent, place) {
        page_drop(extent->page);
        extent->page = NULL;
        ring_place(&log->ring, extent);
    }
    LIST_EACH (user, &log->committing, struct log_user, link) {
        list_remove(&user->link);
        user->handler->checkpoint_logged(user);
    }
    wake(log);
}

void log_add_checkpoint(struct log *log, struct log_user *user)
{
    list_append(&log->waiting, &user->link);
    wake(log);
}

void log_drop(struct log *log, struct log_user *user)
{
    list_remove(&user->link);
    /* `drops` overflows only if the log has been failing for a long time. The next scan then finds
     * a stream that no replica set names, and the stream is dropped again. */
    if (user->is_in_log && log->drop_count < LOG_DROPS_MAX)
        log->drops[log->drop_count++] = user->replica_id;
    wake(log);
}

bool log_settle(struct log *log)
{
    /* A log that was never accepted by the server has nothing new to write. */
    if (!log->has_begun)
        return true;
    if (log->is_writing || log->drop_count > 0)
        return false;
    if (log->is_last_commit_empty || log->ring.head == 0)
        return true;
    log->wants_commit = true;
    wake(log);
    return false;
}

void log_set_chain(struct log *log, uint64_t salt, uint32_t previous_crc)
{
    log->commit.frame.salt = salt;
    log->commit.frame.previous_crc = previous_crc;
}

void log_begin(struct log *log, uint64_t cluster_id)
{
    /* An empty commit must follow the previous process's last commit. */
    if (!log->has_begun && log->ring.head > 0)
        await_idle(log);
    log->has_begun = true;
    log->commit.frame.cluster_id = cluster_id;
    wake(log);
}

void log_reserve_pages(struct page_pool *pages)
{
    page_pool_reserve(pages, COMMIT_BLOCKS_MAX + RING_READS_MAX + 2 * RING_STEP_BLOCKS_MAX);
}

void log_init(struct log *log, const char *path, uint64_t hang_ms, struct counters *counters,
              struct io_task *watcher)
{
    log->ring.read_ended = read_ended;
    log->path = path;
    log->hang_ms = hang_ms;
    log->counters = counters;
    log->watcher = watcher;
    log->pump.run = pump;
    log->retry.fire = retry;
    log->idle.fire = became_idle;
    log->watchdog.fire = check_for_hang;
    list_init(&log->waiting);
    list_init(&log->committing);
    list_init(&log->moved);
    collector_init(&log->collector, &log->ring, &log->pump);
    log->commit.ended = commit_ended;
    log->commit.ring = &log->ring;
    log->commit.frame.incarnation = io_random(log->ring.io);
}
