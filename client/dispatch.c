#include "client/dispatch.h"

#include "base/units.h"
#include "client/block_status.h"
#include "client/read.h"
#include "client/write.h"

#include <errno.h>

enum {
    TICK_MS = 100
};

static struct io *io_of(const struct client_volume *volume)
{
    return volume->context->io;
}

static void start(struct request *request)
{
    if (request->op->kind == OP_READ)
        read_start(request);
    else if (request->op->kind == OP_STATUS)
        block_status_start(request);
    else
        write_start(request);
}

void dispatch_take(struct client_volume *volume, struct op *op)
{
    struct client_context *context = volume->context;
    struct request *request = request_new(volume, op);
    if (volume->tick.order == 0)
        io_timer_set(context->io, &volume->tick, io_now_ms(context->io) + TICK_MS);
    /* The timeout counts from the next tick, so it never expires early. That tick is in the past if
     * the process was paused. */
    request->since_ms = max_u64(volume->tick.due_ms, io_recent_ms(context->io));
    /* The writes of one loop iteration start together, after those that are waiting for credit. */
    if (op_changes_data(op))
        volume_wake(volume);
    else
        start(request);
}

static void read_ahead_done(struct op *op, int result)
{
    (void)result;
    budget_give(op->submitter, op_load_of(op));
    op_free(op);
}

static void read_ahead(struct client_volume *volume, struct sequential_run *run, unsigned flags)
{
    struct op_pool *ops = &volume->context->read_ahead_ops;
    /* The window must fit easily into the probation part of the cache. */
    uint64_t pages = min_u64(READ_AHEAD_PAGES / 3, volume->context->coop.blocks.limit / 8);
    uint64_t goal = min_u64(read_ahead_goal(run, pages * BLOCK_BYTES), volume->info.size);

    while (run->ahead < goal && op_load_fits((struct op_load){1, OP_PAGES_MAX},
                                             budget_allowance(&volume->read_ahead_account))) {
        struct op *op =
            op_new(ops, OP_READ, run->ahead, op_longest(OP_READ, run->ahead, goal - run->ahead));

        op->flags = OP_BACKGROUND | flags;
        op->done = read_ahead_done;
        op->submitter = &volume->read_ahead_account;
        budget_take(&volume->read_ahead_account, op_load_of(op));
        run->ahead = op_end(op);
        dispatch_take(volume, op);
    }
}

static void submit(struct nbd_export *export, struct op *op)
{
    struct client_volume *volume = container_of(export, struct client_volume, export);
    struct sequential_run *run = op->kind == OP_READ && volume->context->conf->reads_ahead
                                     ? read_ahead_note(&volume->read_ahead, op)
                                     : NULL;
    uint64_t run_bytes = run ? run->end - run->start : 0;
    unsigned flags = (run_bytes > volume->context->coop.cluster_bytes ? OP_SCAN : 0) |
                     (run_bytes > disk_volume_scan_bytes(volume->disk) ? OP_DISK_SCAN : 0);

    op->flags |= flags;
    dispatch_take(volume, op);
    if (run)
        read_ahead(volume, run, flags);
}

static void answer_up_to(struct client_volume *volume, enum request_phase phase, uint64_t sequence)
{
    struct request *request;

    while ((request = LIST_FRONT(&volume->phases[phase], struct request, link)) &&
           request->sequence <= sequence) {
        if (phase == PHASE_UNLOGGED)
            request_end(request, 0);
        else if (request->op->kind == OP_READ)
            read_answer(request);
        else
            write_answer(request);
    }
}

void dispatch_run(struct client_volume *volume)
{
    volume->knows_replica_sets |= volume_session(volume)->is_up;
    if (volume->primary) {
        /* While the node's lease has expired, the stream's progress on other requests does not help
         * a waiting write, so it does not count. */
        if (io_recent_ms(io_of(volume)) < volume_session(volume)->lease_until_ms)
            volume->write_progress_ms =
                max_u64(volume->write_progress_ms, volume->primary->progress_ms);
        answer_up_to(volume, PHASE_UNACKED, volume->primary->sequences.acknowledged);
        answer_up_to(volume, PHASE_UNLOGGED, volume->primary->sequences.complete);
        read_resume(volume);
    }
    write_prefetch(volume);
    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (!request->is_backing_off)
            start(request);
    }
    if (volume->permission.is_needed || volume->permission.is_recalled)
        write_permission_review(&volume->permission);
}

/* Failing a write cannot reorder it. Blocks that have sequence numbers stay in the stream, after
 * older writes and before newer ones. The server does not start a write-through after its
 * deadline. */
void dispatch_fail(struct request *request, int result)
{
    struct client_volume *volume = request->volume;

    if (request->op->kind == OP_READ)
        read_restart(request);
    else if (request->phase == PHASE_THROUGH)
        call_cancel(&request->room->call);
    else if (volume->primary)
        volume->failed_sequence = max_u64(volume->failed_sequence, request->sequence);
    request_end(request, result);
}

static void tick(struct io_timer *timer)
{
    struct client_volume *volume = container_of(timer, struct client_volume, tick);
    uint64_t now_ms = io_now_ms(io_of(volume));

    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            request->is_backing_off = false;
            /* Only the fetch of an earlier read counts as progress for this one. Later reads may
             * have been served from a cache. */
            if (request_is_read(request) && !request->is_refused &&
                request->order > volume->first_fetched_order)
                request_note_progress(request);
            if (now_ms < request_deadline_ms(request)) {
                io_timer_by(io_of(volume), timer, now_ms + TICK_MS);
                continue;
            }
            if (diag_is_due(io_of(volume), &volume->warning_limit))
                diag(io_of(volume), DIAG_ERROR,
                     "volume %s: failing I/O after %s without progress; see `deferctl status`",
                     volume->conf->name, duration_text(volume->context->conf->io_timeout_ms).text);
            dispatch_fail(request, -EIO);
        }
    }
    volume->first_fetched_order = UINT64_MAX;
    volume_wake(volume);
}

static void pump(struct io_task *task)
{
    dispatch_run(container_of(task, struct client_volume, pump));
}

void dispatch_init(struct client_volume *volume)
{
    volume->export.submit = submit;
    volume->read_ahead_account = (struct budget_account){
        .budget = &volume->context->read_ahead_budget, .volume_load = &volume->read_ahead_load};
    volume->pump.run = pump;
    volume->tick.fire = tick;
    volume->first_fetched_order = UINT64_MAX;
    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++)
        list_init(&volume->phases[phase]);
}

void dispatch_init_context(struct client_context *context)
{
    context->read_ahead_budget.spare = (struct op_load){READ_AHEAD_OPS, READ_AHEAD_PAGES};
    op_pool_init(&context->read_ahead_ops, context->io, READ_AHEAD_OPS, READ_AHEAD_PAGES);
    page_pool_reserve(context->pages, READ_AHEAD_PAGES);
    requests_init(context, NBD_OPS_MAX + READ_AHEAD_OPS + context->own_op_count);
}
