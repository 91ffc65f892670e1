#include "logging/replica/writeback.h"

static struct stream *stream_of(const struct writeback *writeback)
{
    return writeback->checkpointer->stream;
}

/* Clean records. */

static void clean(struct writeback *writeback, const struct record *record)
{
    struct primary_observer *observer = *writeback->observer;
    struct stream *stream = stream_of(writeback);

    writeback->sequences->cleaned = stream->last_sequence + 1;
    stream_advance(stream, writeback->sequences->cleaned);
    stream_mark_clean(stream, record);
    replicator_send(writeback->replicator, writeback->sequences->cleaned, record);
    checkpointer_note_clean(writeback->checkpointer);
    if (observer)
        observer->cleaned(observer,
                          (struct range){record->offset, record->offset + record->length});
}

/* Waits until nothing is unlogged, because the data that replaces a gap must be durable before the
 * gap is marked clean. */
static void clean_gaps(struct writeback *writeback)
{
    struct stream *stream = stream_of(writeback);
    struct gap_sweep *gaps = &writeback->gaps;
    const struct extent *extent;

    if (stream_unlogged_count(stream) > 0 || replicator_lags(writeback->replicator)) {
        checkpointer_want(writeback->checkpointer, writeback->sequences->written);
        return;
    }
    while (stream->damage_count == gaps->damage_count &&
           (extent = extent_map_from(&stream->logged, gaps->offset))) {
        struct record record = extent_record(extent);

        if (!checkpointer_takes_clean(writeback->checkpointer))
            return;
        gaps->offset = extent_end(extent);
        record.kind = RECORD_CLEAN;
        if (extent->kind == RECORD_GAP && extent->sequence <= gaps->sequence)
            clean(writeback, &record);
    }
    gaps->sequence = 0;
}

void writeback_mark_clean(struct writeback *writeback)
{
    struct primary_observer *observer = *writeback->observer;
    struct run *run;

    while (checkpointer_takes_clean(writeback->checkpointer) &&
           (run = destage_find_durable(&writeback->destage))) {
        clean(writeback, &(struct record){RECORD_CLEAN, run->sequence, run->op->offset,
                                          run->op->length, NULL});
        if (observer)
            observer->destaged(observer, run->op);
        destage_end_run(run);
    }
    if (writeback->gaps.sequence)
        clean_gaps(writeback);
}

void writeback_void_gaps(struct writeback *writeback, uint64_t sequence)
{
    const struct stream *stream = stream_of(writeback);

    writeback->gaps =
        (struct gap_sweep){.sequence = sequence, .damage_count = stream->damage_count};
    io_soon(stream->streams->io, stream->watcher);
}

/* Sweeps. */

/*
 * Only checkpoints that every replica has may reach the backing store. Otherwise a recovery from
 * the other log would mix two checkpoints.
 *
 * A primary without its keeper destages writes that are not acknowledged yet. If a takeover
 * follows, those writes are in doubt and must fail. So the primary first makes sure that the server
 * still hears it.
 */
bool writeback_is_allowed(struct writeback *writeback, bool is_deposed, uint64_t now_ms)
{
    struct session *session = writeback->context->session;
    bool has_orphans = writeback->replicator->state != REPLICATOR_CONFIRMED &&
                       writeback->replica_set->state == REPLICA_SET_ACTIVE &&
                       has_unacknowledged_writes(writeback->sequences);

    if (!has_orphans)
        writeback->orphaned_ms = 0;
    else if (writeback->orphaned_ms == 0)
        writeback->orphaned_ms = now_ms;
    return !replicator_lags(writeback->replicator) && !is_deposed && session->is_up &&
           session_has_lease(session) && session_was_heard_since(session, writeback->orphaned_ms);
}

uint64_t writeback_deadline_ms(const struct writeback *writeback)
{
    return writeback->dirty_since_ms
               ? writeback->dirty_since_ms + writeback->context->conf->log_interval_ms
               : 0;
}

void writeback_sweep(struct writeback *writeback, bool is_urgent, uint64_t now_ms)
{
    struct destage *destage = &writeback->destage;
    bool was_sweeping = destage->is_sweeping;
    bool is_old = writeback->dirty_since_ms && now_ms >= writeback_deadline_ms(writeback);

    destage_sweep(destage, is_urgent || is_old || writeback->replicator->is_crowded ||
                               stream_is_crowded(stream_of(writeback)));
    if (!was_sweeping && destage->is_sweeping)
        writeback->unswept_since_ms = checkpointer_unlogged_since_ms(writeback->checkpointer);
    if (was_sweeping && !destage->is_sweeping && !destage->sweep_has_skipped)
        writeback->dirty_since_ms = writeback->unswept_since_ms;
}

void writeback_note_dirty(struct writeback *writeback, uint64_t now_ms)
{
    if (writeback->dirty_since_ms == 0)
        writeback->dirty_since_ms = now_ms;
    if (writeback->unswept_since_ms == 0)
        writeback->unswept_since_ms = now_ms;
}

void writeback_note_empty(struct writeback *writeback)
{
    writeback->dirty_since_ms = 0;
}

/* Drains. */

void writeback_begin_drain(struct writeback *writeback, uint64_t drain_id)
{
    writeback->drain_id = drain_id;
    writeback->drain_sequence = writeback->sequences->written;
}

bool writeback_answer_drain(struct writeback *writeback)
{
    if (!writeback->drain_id || writeback->destage.swept_sequence < writeback->drain_sequence)
        return false;
    if (stream_is_empty(stream_of(writeback)))
        return true;
    session_send(writeback->context->session,
                 MESSAGE(drained, .stream_id = writeback->replica_set->stream_id,
                         .drain_id = writeback->drain_id));
    writeback->drain_id = 0;
    return false;
}

/* Starting and stopping. */

static struct primary_observer *observer_of(struct destage *destage)
{
    return *container_of(destage, struct writeback, destage)->observer;
}

static struct page *cached_block(struct destage *destage, uint64_t block)
{
    struct primary_observer *observer = observer_of(destage);

    return observer ? observer->cached(observer, block) : NULL;
}

static bool is_being_read(struct destage *destage, struct range range)
{
    struct primary_observer *observer = observer_of(destage);

    return observer && observer->needs(observer, range);
}

void writeback_start(struct writeback *writeback, const char *volume_name)
{
    const struct primary_context *context = writeback->context;

    destage_init(&writeback->destage, context->destage, context->session, stream_of(writeback),
                 writeback->replica_set, volume_name);
    writeback->destage.cached = cached_block;
    writeback->destage.is_being_read = is_being_read;
}

void writeback_stop(struct writeback *writeback)
{
    destage_stop(&writeback->destage);
}
