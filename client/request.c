#include "client/request.h"

#include <errno.h>

void requests_init(struct client_context *context, size_t capacity)
{
    context->rooms = io_reserve(context->io, capacity * sizeof(struct request_room));
    pool_init(&context->requests, context->io, sizeof(struct request), capacity);
}

static void leave_phase(struct request *request)
{
    if (request->phase == PHASE_WAITING && op_changes_data(request->op))
        request->volume->waiting_writes--;
    if (request->phase == PHASE_FETCHING && request->is_repeated && request->volume->primary)
        primary_wake(request->volume->primary);
    list_remove(&request->link);
}

/* Each list is sorted in the order in which its requests can proceed. The search starts at the
 * tail, because a new request nearly always belongs there. */
static void join_phase(struct request *request, enum request_phase phase)
{
    struct list *list = &request->volume->phases[phase], *after = list->previous;
    bool by_sequence = phase == PHASE_UNACKED || phase == PHASE_UNLOGGED;

    for (; after != list && (by_sequence || phase == PHASE_WAITING); after = after->previous) {
        const struct request *other = container_of(after, struct request, link);

        if (by_sequence ? other->sequence <= request->sequence : other->order < request->order)
            break;
    }
    request->phase = phase;
    list_insert_after(after, &request->link);
    if (phase == PHASE_WAITING && op_changes_data(request->op))
        request->volume->waiting_writes++;
}

struct request *request_new(struct client_volume *volume, struct op *op)
{
    struct client_context *context = volume->context;
    struct request *request = pool_take(&context->requests);

    request->volume = volume;
    request->op = op;
    request->order = ++volume->last_order;
    request->offset = op->offset;
    request->room = &context->rooms[pool_index(&context->requests, request)];
    /* With `flush = memory`, a bypassing write could reach a disk before writes that were flushed
     * ahead of it. */
    request->bypasses_log = write_bypass_begin(&volume->bypass, &context->conf->bypass, op,
                                               volume->primary ? volume->primary->stream : NULL,
                                               io_recent_ms(context->io)) &&
                            volume->conf->mode.flush == FLUSH_DISK;
    join_phase(request, PHASE_WAITING);
    return request;
}

void request_enter(struct request *request, enum request_phase phase)
{
    leave_phase(request);
    join_phase(request, phase);
}

void request_back_off(struct request *request)
{
    request->is_backing_off = true;
}

void request_end(struct request *request, int result)
{
    struct op *op = request->op;

    leave_phase(request);
    request->volume->repeated_reads -= request->is_repeated;
    write_bypass_end(&request->volume->bypass, &request->volume->context->conf->bypass, op);
    pool_give(&request->volume->context->requests, request);
    op->done(op, result);
}

void request_note_progress(struct request *request)
{
    request->since_ms = max_u64(request->since_ms, io_recent_ms(request->volume->context->io));
    request->is_refused = false;
}

void request_take_refusal(struct request *request, struct refusal refusal)
{
    uint64_t now_ms = io_now_ms(request->volume->context->io);

    if (refusal.result == -EAGAIN)
        request->since_ms = max_u64(request->since_ms, now_ms - min_u64(now_ms, refusal.stall_ms));
    else if (!request->is_refused)
        request->since_ms = max_u64(request->since_ms, refusal.asked_ms);
    request->is_refused = true;
}

uint64_t request_deadline_ms(const struct request *request)
{
    const struct client_volume *volume = request->volume;
    uint64_t progress_ms = volume->write_progress_ms;

    /* The progress of other writes does not extend the deadline of a read, or of a refused request,
     * whose range may be blocked. Reads never extend the deadline of a write. */
    if (request->is_refused || request_is_read(request))
        progress_ms = 0;
    else if (volume->primary && request->phase != PHASE_WAITING)
        progress_ms = max_u64(progress_ms, volume->primary->progress_ms);
    return max_u64(request->since_ms, progress_ms) + volume->context->conf->io_timeout_ms;
}
