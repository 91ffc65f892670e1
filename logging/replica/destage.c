#include "logging/replica/destage.h"

#include <errno.h>
#include <inttypes.h>

enum {
    PAUSE_MS = 200,
    SWEEP_PAGES = 1600, /* spare pages in a pool */
    URGENT_PAGES = 800,
    SUSPECT_PIECES = OP_PAGES_MAX,
    /* Marking the middle of a zeroed range clean adds an extent that no credit covers. */
    SPLIT_EXTENTS_MAX = 256,
};

static struct io *io_of(const struct destage *destage)
{
    return destage->stream->streams->io;
}

static void wake(struct destage *destage)
{
    io_soon(io_of(destage), destage->stream->watcher);
}

static struct destage_lane *lane_of(struct run *run)
{
    return run->op->flags & OP_BACKGROUND ? &run->destage->sweep : &run->destage->urgent;
}

static void run_free(struct run *run)
{
    stream_reader_cancel(&run->reader);
    call_cancel(&run->call);
    run->destage->durable_count -= run->is_durable;
    budget_give(&lane_of(run)->account, op_load_of(run->op));
    op_free(run->op);
    run->op = NULL;
}

static void run_failed(struct run *run)
{
    struct destage *destage = run->destage;

    destage->sweep_has_skipped = true;
    io_timer_by(io_of(destage), &lane_of(run)->pause, io_now_ms(io_of(destage)) + PAUSE_MS);
    run_free(run);
    wake(destage); /* the other lane may be waiting for that range */
}

/* Picks the next suspect round-robin by offset. The unsigned subtraction provides the
 * wrap-around. */
static void note_suspect(struct destage *destage, const struct op *op)
{
    struct range *next = &destage->next_suspect;

    if (next->end == 0 || op->offset - destage->suspect.end < next->start - destage->suspect.end)
        *next = (struct range){op->offset, op_end(op)};
}

static void run_refused(struct run *run, int result)
{
    struct destage *destage = run->destage;
    struct destage_pool *pool = destage->pool;
    const struct op *op = run->op;
    bool is_one_block = block_end(op->offset, op_end(op)) == op_end(op);

    destage->is_refused = true;
    if (!is_one_block)
        note_suspect(destage, op);
    if (diag_is_due(io_of(destage), is_one_block ? &pool->block_complaints : &pool->run_complaints))
        diag(io_of(destage), DIAG_WARNING,
             "volume %s: cannot destage %" PRIu32 " bytes at offset %" PRIu64
             ": %s; the data is kept; check the backing store",
             destage->volume_name, op->length, op->offset, strerror(-result));
}

static void run_written(struct op *op, int result)
{
    struct run *run = op->submitter;
    struct destage *destage = run->destage;

    if (result == 0) {
        run->is_durable = true;
        destage->durable_count++;
        destage->progress_ms = io_now_ms(io_of(destage));
        destage->pool->counters->destaged_bytes += op->length;
        wake(destage);
        return;
    }
    if (result != -ENOTCONN && result != -ESTALE)
        run_refused(run, result);
    run_failed(run);
}

static void run_was_read(struct stream_reader *reader, int result)
{
    struct run *run = container_of(reader, struct run, reader);
    struct destage *destage = run->destage;

    if (result < 0 || !destage->session->is_up) {
        run_failed(run);
        return;
    }
    destage->sent_sequence = max_u64(destage->sent_sequence, run->sequence);
    run->call = (struct call){.op = run->op,
                              .volume_id = destage->replica_set->volume_id,
                              .epoch = destage->replica_set->epoch};
    session_call(destage->session, &run->call);
}

/* A cached block saves a read from the log, unless it was written after the last logged
 * checkpoint. */
static uint64_t take_cached(struct destage *destage, struct op *op)
{
    uint64_t taken = 0, first = op->offset / BLOCK_BYTES;

    for (size_t i = 0; destage->cached && i < op_page_count(op); i++) {
        struct range block = {(first + i) * BLOCK_BYTES, (first + i + 1) * BLOCK_BYTES};
        struct page *page = destage->cached(destage, first + i);

        if (page && !stream_has_unlogged(destage->stream, block)) {
            op->pages[i] = page_hold(page);
            taken |= bit(i);
        }
    }
    return taken;
}

static void run_start(struct run *run, enum record_kind kind)
{
    struct destage *destage = run->destage;
    struct op *op = run->op;

    op->flags |= OP_DURABLE | (kind == RECORD_ZERO_ALLOCATED ? OP_KEEP_ALLOCATED : 0) |
                 (kind == RECORD_TRIM ? OP_AS_TRIM : 0);
    op->done = run_written;
    op->submitter = run;
    budget_take(&lane_of(run)->account, op_load_of(op));
    if (kind != RECORD_DATA) {
        run_was_read(&run->reader, 0);
        return;
    }
    run->reader = (struct stream_reader){.done = run_was_read,
                                         .op = op,
                                         .pages = destage->pool->pages,
                                         .skipped_blocks = take_cached(destage, op),
                                         .only_logged = true};
    stream_reader_begin(&run->reader);
    ASSERT(stream_reader_run(&run->reader, destage->stream));
}

/* The first run in flight that ends after `offset`, as a range. */
static struct range next_busy(const struct destage *destage, uint64_t offset)
{
    struct range busy = {RANGE_ALL.end, RANGE_ALL.end};

    for (const struct run *run = destage->runs; run < destage->runs + DESTAGE_RUNS; run++) {
        if (run->op && op_end(run->op) > offset && run->op->offset < busy.start)
            busy = (struct range){run->op->offset, op_end(run->op)};
    }
    return busy;
}

/* Where a run from `first` ends, within `limit`. Sets `*sequence` to the newest number in it. */
static uint64_t run_end(const struct extent *first, uint64_t limit, uint64_t *sequence)
{
    uint64_t end = extent_end(first);
    const struct extent *next = first;

    *sequence = first->sequence;
    limit = min_u64(limit, first->offset + op_longest(OP_WRITE, first->offset, UINT32_MAX));
    for (size_t count = 1; first->kind == RECORD_DATA && count < OP_PAGES_MAX; count++) {
        next = extent_map_next(next);
        if (!next || next->kind != RECORD_DATA || next->offset != end || extent_end(next) > limit)
            break;
        end = extent_end(next);
        *sequence = max_u64(*sequence, next->sequence);
    }
    return end;
}

/* Starts a run at `part`, which is all of `first`, or a part if that is a zeroed range. Returns
 * where the run ends, or 0 if the lane is paused or a resource is short. */
static uint64_t try_run(struct destage *destage, struct destage_lane *lane,
                        const struct extent *first, struct range part, uint64_t limit)
{
    enum op_kind kind = first->kind == RECORD_DATA ? OP_WRITE : OP_ZERO;
    const struct log *log = destage->stream->streams->log;
    struct op_load room = budget_allowance(&lane->account);
    struct run *run = destage->runs;
    uint64_t sequence, end;

    if (room.ops == 0 ||
        lane->account.held.ops ==
            (lane == &destage->sweep ? DESTAGE_SWEEP_RUNS : DESTAGE_RUNS - DESTAGE_SWEEP_RUNS))
        return 0;
    /* All of a run's reads start at once, so that its data is from a single checkpoint. */
    if (lane->pause.order || (log && ring_reads_left(&log->ring) < OP_PAGES_MAX))
        return 0;
    /* Shorten the run only if no other is in flight. Otherwise it is better to wait for pages. */
    if (lane->account.held.ops == 0)
        limit = min_u64(limit, round_down(first->offset, BLOCK_BYTES) + room.pages * BLOCK_BYTES);
    end = run_end(first, limit, &sequence);
    end = kind == OP_WRITE ? end : part.end;
    if (op_pages_needed(kind, part.start, end - part.start) > room.pages)
        return 0;
    while (run->op)
        run++;
    *run = (struct run){
        .destage = destage,
        .op = op_new(&lane->pool->ops, kind, part.start, (uint32_t)(end - part.start)),
        .sequence = sequence,
    };
    run->op->flags = lane == &destage->sweep ? OP_BACKGROUND : 0;
    run_start(run, first->kind);
    return end;
}

void destage_range(struct destage *destage, struct range range)
{
    const struct extent *extent;

    while ((extent = extent_map_from(&destage->stream->logged, range.start)) &&
           extent->offset < range.end) {
        struct range busy = next_busy(destage, extent->offset);

        if (extent->kind == RECORD_GAP || busy.start < extent_end(extent))
            range.start = extent_end(extent);
        else
            range.start = try_run(destage, &destage->urgent, extent, extent_range(extent),
                                  min_u64(range.end, busy.start));
        if (range.start == 0)
            return;
    }
}

/* Where a sweep's run from `offset` must end, so that the suspect is written in small pieces. */
static uint64_t piece_end(const struct destage *destage, uint64_t offset)
{
    struct range suspect = range_widen(destage->suspect, BLOCK_BYTES);
    uint64_t piece_bytes = round_up((suspect.end - suspect.start) / SUSPECT_PIECES, BLOCK_BYTES);

    if (offset >= suspect.end)
        return RANGE_ALL.end;
    if (offset < suspect.start)
        return suspect.start;
    return min_u64(suspect.end, round_down(offset, BLOCK_BYTES) + piece_bytes);
}

static struct range next_part(const struct destage *destage, const struct extent *extent)
{
    const struct extent_map *logged = &destage->stream->logged;
    struct range part = extent_range(extent);

    if (extent->kind == RECORD_DATA || extent->kind == RECORD_GAP ||
        !range_touches(part, destage->suspect))
        return part;
    part.start = max_u64(part.start, destage->sweep_offset);
    if (logged->count - logged->data_count < SPLIT_EXTENTS_MAX)
        part.end = min_u64(part.end, piece_end(destage, part.start));
    return part;
}

static void sweep_on(struct destage *destage)
{
    const struct extent *extent;

    while ((extent = extent_map_from(&destage->stream->logged, destage->sweep_offset))) {
        struct range part = next_part(destage, extent), busy = next_busy(destage, part.start);
        uint64_t end = part.end;

        if (extent->kind == RECORD_GAP)
            destage->sweep_has_skipped = true;
        else if (busy.start < end)
            return;
        else
            end = try_run(destage, &destage->sweep, extent, part,
                          min_u64(busy.start, piece_end(destage, part.start)));
        if (end == 0)
            return;
        destage->sweep_offset = end;
    }
    if (destage->sweep.account.held.ops > 0)
        return;
    destage->is_sweeping = false;
    if (!destage->sweep_has_skipped) {
        destage->swept_sequence = destage->sweep_sequence;
        destage->is_refused = false;
    }
    wake(destage);
}

void destage_sweep(struct destage *destage, bool may_begin)
{
    const struct extent_map *logged = &destage->stream->logged;

    /* Retry a refused run without delay: somebody may be waiting for its good blocks. */
    may_begin |= destage->next_suspect.end != 0;
    if (!destage->is_sweeping && logged->count == logged->gap_count) {
        destage->next_suspect = (struct range){0};
        destage->is_refused = false;
        if (logged->count == 0)
            destage->swept_sequence = stream_logged_sequence(destage->stream);
    } else if (!destage->is_sweeping && may_begin && !destage->sweep.pause.order) {
        destage->suspect = destage->next_suspect;
        destage->next_suspect = (struct range){0};
        destage->is_sweeping = true;
        destage->sweep_has_skipped = false;
        destage->sweep_offset = 0;
        destage->sweep_sequence = stream_logged_sequence(destage->stream);
    }
    if (destage->is_sweeping)
        sweep_on(destage);
}

struct run *destage_find_durable(struct destage *destage)
{
    size_t left = destage->durable_count;

    for (struct run *run = destage->runs; left > 0; run++) {
        if (!run->op || !run->is_durable)
            continue;
        left--;
        if (!destage->is_being_read || !destage->is_being_read(destage, op_blocks(run->op)))
            return run;
    }
    return NULL;
}

void destage_end_run(struct run *run)
{
    run_free(run);
}

static void pause_ended(struct io_timer *timer)
{
    wake(container_of(timer, struct destage_lane, pause)->destage);
}

static void lane_init(struct destage_lane *lane, struct destage *destage, struct destage_ops *pool,
                      struct op_load *volume_load)
{
    *lane = (struct destage_lane){.destage = destage,
                                  .pool = pool,
                                  .account = {.budget = &pool->budget, .volume_load = volume_load},
                                  .pause.fire = pause_ended};
}

void destage_init(struct destage *destage, struct destage_pool *pool, struct session *session,
                  struct stream *stream, const struct replica_set *replica_set,
                  const char *volume_name)
{
    destage->pool = pool;
    destage->session = session;
    destage->stream = stream;
    destage->replica_set = replica_set;
    destage->volume_name = volume_name;
    lane_init(&destage->sweep, destage, &pool->sweep, &stream->usage->sweep_load);
    lane_init(&destage->urgent, destage, &pool->urgent, &stream->usage->urgent_load);
}

void destage_stop(struct destage *destage)
{
    io_timer_cancel(io_of(destage), &destage->sweep.pause);
    io_timer_cancel(io_of(destage), &destage->urgent.pause);
    for (struct run *run = destage->runs; run < destage->runs + DESTAGE_RUNS; run++) {
        if (run->op)
            run_free(run);
    }
}

static void ops_init(struct destage_ops *pool, struct io *io, struct page_pool *pages,
                     struct op_load spare)
{
    struct op_load capacity;

    pool->budget = (struct budget){.user_reserve = {1, 1}, .spare = spare};
    capacity = budget_capacity(&pool->budget, 0, STREAMS_MAX);
    op_pool_init(&pool->ops, io, capacity.ops, capacity.pages);
    /* A cancelled run's pages stay in its link's queue until they are sent. */
    page_pool_reserve(pages, 2 * capacity.pages);
}

void destage_pool_init(struct destage_pool *pool, struct io *io, struct page_pool *pages,
                       struct counters *counters, uint64_t spare_percent)
{
    *pool = (struct destage_pool){.pages = pages, .counters = counters};
    ops_init(&pool->sweep, io, pages,
             op_load_percent((struct op_load){256, SWEEP_PAGES}, spare_percent));
    ops_init(&pool->urgent, io, pages,
             op_load_percent((struct op_load){128, URGENT_PAGES}, spare_percent));
}
