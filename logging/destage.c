#include "logging/destage.h"

#include <errno.h>

enum {
    PAUSE_MS = 200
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
    gather_cancel(&run->gather);
    session_cancel(&run->call);
    run->destage->durable_count -= run->is_durable;
    budget_give(&lane_of(run)->supply->budget, &lane_of(run)->held, run->op);
    op_free(run->op);
    run->op = NULL;
}

static void run_failed(struct run *run)
{
    struct destage *destage = run->destage;

    destage->sweep_has_skipped = true;
    io_timer_by(io_of(destage), &destage->pause, io_now_ms(io_of(destage)) + PAUSE_MS);
    run_free(run);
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
    if (result != -ENOTCONN && result != -ESTALE &&
        diag_is_due(io_of(destage), &destage->pool->complaints))
        diag(io_of(destage), DIAG_WARNING,
             "volume %s: cannot destage: %s; the data is kept; check the backing store",
             destage->volume_name, strerror(-result));
    run_failed(run);
}

static void run_gathered(struct gather *gather, int result)
{
    struct run *run = container_of(gather, struct run, gather);
    struct destage *destage = run->destage;

    if (result < 0 || !destage->session->is_up) {
        run_failed(run);
        return;
    }
    destage->sent_sequence = max_u64(destage->sent_sequence, run->sequence);
    run->call = (struct call){
        .op = run->op, .volume_id = destage->roster->volume_id, .epoch = destage->roster->epoch};
    session_call(destage->session, &run->call);
}

/* A cached block saves reading the log, unless it has moved on since the last cut. */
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
    budget_take(&lane_of(run)->supply->budget, &lane_of(run)->held, op);
    if (kind != RECORD_DATA) {
        run_gathered(&run->gather, 0);
        return;
    }
    run->gather = (struct gather){.done = run_gathered,
                                  .op = op,
                                  .pages = destage->pool->pages,
                                  .skipped_blocks = take_cached(destage, op),
                                  .only_logged = true};
    gather_begin(&run->gather);
    ASSERT(gather_run(&run->gather, destage->stream));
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

/* How far a run from `first` goes, short of `limit`. Sets the newest sequence number in it. */
static uint64_t run_end(const struct extent *first, uint64_t limit, uint64_t *sequence)
{
    uint64_t end = extent_end(first);
    const struct extent *next = first;

    *sequence = first->sequence;
    limit = min_u64(limit, first->offset + op_longest(OP_WRITE, first->offset, UINT32_MAX));
    for (size_t count = 1; first->kind == RECORD_DATA && count < OP_PAGES_MAX; count++) {
        next = layer_next(next);
        if (!next || next->kind != RECORD_DATA || next->offset != end || extent_end(next) > limit)
            break;
        end = extent_end(next);
        *sequence = max_u64(*sequence, next->sequence);
    }
    return end;
}

/* Starts a run at `first`, and returns where it ends; or 0 if something is short. */
static uint64_t try_run(struct destage *destage, struct destage_lane *lane,
                        const struct extent *first, uint64_t limit)
{
    enum op_kind kind = first->kind == RECORD_DATA ? OP_WRITE : OP_ZERO;
    const struct log *log = destage->stream->streams->log;
    struct op_load room = budget_allowance(&lane->supply->budget, lane->held);
    struct run *run = destage->runs;
    uint64_t sequence, end;

    if (room.ops == 0 ||
        lane->held.ops ==
            (lane == &destage->sweep ? DESTAGE_SWEEP_RUNS : DESTAGE_RUNS - DESTAGE_SWEEP_RUNS))
        return 0;
    /* All of a run's reads start at once, so that it holds one cut's data. */
    if (destage->pause.order || (log && ring_reads_left(&log->ring) < OP_PAGES_MAX))
        return 0;
    /* With another in flight, it is better to wait for that than to cut this one short. */
    if (lane->held.ops == 0)
        limit = min_u64(limit, round_down(first->offset, BLOCK_BYTES) + room.pages * BLOCK_BYTES);
    end = run_end(first, limit, &sequence);
    if (op_pages_needed(kind, first->offset, end - first->offset) > room.pages)
        return 0;
    while (run->op)
        run++;
    *run = (struct run){
        .destage = destage,
        .op = op_new(&lane->supply->ops, kind, first->offset, (uint32_t)(end - first->offset)),
        .sequence = sequence,
    };
    run->op->flags = lane == &destage->sweep ? OP_BACKGROUND : 0;
    run_start(run, first->kind);
    return end;
}

void destage_range(struct destage *destage, struct range range)
{
    const struct extent *extent;

    while ((extent = layer_from(&destage->stream->logged, range.start)) &&
           extent->offset < range.end) {
        struct range busy = next_busy(destage, extent->offset);

        if (extent->kind == RECORD_GAP || busy.start < extent_end(extent))
            range.start = extent_end(extent);
        else
            range.start =
                try_run(destage, &destage->urgent, extent, min_u64(range.end, busy.start));
        if (range.start == 0)
            return;
    }
}

static void sweep_on(struct destage *destage)
{
    const struct extent *extent;

    while ((extent = layer_from(&destage->stream->logged, destage->sweep_offset))) {
        struct range busy = next_busy(destage, extent->offset);
        uint64_t end = extent_end(extent);

        if (extent->kind == RECORD_GAP)
            destage->sweep_has_skipped = true;
        else
            end = busy.start < end ? 0 : try_run(destage, &destage->sweep, extent, busy.start);
        if (end == 0)
            return;
        destage->sweep_offset = end;
    }
    if (destage->sweep.held.ops > 0)
        return;
    destage->is_sweeping = false;
    if (!destage->sweep_has_skipped)
        destage->swept_sequence = destage->sweep_sequence;
    wake(destage);
}

void destage_sweep(struct destage *destage, bool may_begin)
{
    const struct layer *logged = &destage->stream->logged;

    if (!destage->is_sweeping && logged->count == logged->gap_count) {
        if (logged->count == 0)
            destage->swept_sequence = stream_logged_sequence(destage->stream);
    } else if (!destage->is_sweeping && may_begin && !destage->pause.order) {
        destage->is_sweeping = true;
        destage->sweep_has_skipped = false;
        destage->sweep_offset = 0;
        destage->sweep_sequence = stream_logged_sequence(destage->stream);
    }
    if (destage->is_sweeping)
        sweep_on(destage);
}

bool destage_take_release(struct destage *destage, struct record *release)
{
    for (struct run *run = destage->runs; destage->durable_count > 0; run++) {
        if (!run->op || !run->is_durable)
            continue;
        *release =
            (struct record){RECORD_RELEASE, run->sequence, run->op->offset, run->op->length, NULL};
        run_free(run);
        return true;
    }
    return false;
}

static void pause_ended(struct io_timer *timer)
{
    wake(container_of(timer, struct destage, pause));
}

void destage_init(struct destage *destage, struct destage_pool *pool, struct session *session,
                  struct stream *stream, const struct roster *roster, const char *volume_name)
{
    destage->pool = pool;
    destage->session = session;
    destage->stream = stream;
    destage->roster = roster;
    destage->volume_name = volume_name;
    destage->pause.fire = pause_ended;
    destage->sweep = (struct destage_lane){.supply = &pool->sweep};
    destage->urgent = (struct destage_lane){.supply = &pool->urgent};
}

void destage_stop(struct destage *destage)
{
    io_timer_cancel(io_of(destage), &destage->pause);
    for (struct run *run = destage->runs; run < destage->runs + DESTAGE_RUNS; run++) {
        if (run->op)
            run_free(run);
    }
}

void destage_pool_init(struct destage_pool *pool, struct io *io, struct page_pool *pages,
                       struct counters *counters)
{
    *pool = (struct destage_pool){.pages = pages,
                                  .counters = counters,
                                  .sweep.budget = {{1, 1}, {256, DESTAGE_SWEEP_PAGES}},
                                  .urgent.budget = {{1, 1}, {128, DESTAGE_URGENT_PAGES}}};
    budget_init_pool(&pool->sweep.budget, &pool->sweep.ops, io, ROSTERS_MAX);
    budget_init_pool(&pool->urgent.budget, &pool->urgent.ops, io, ROSTERS_MAX);
}
