#include "client/read.h"

#include <errno.h>

static struct cache *cache_of(const struct client_volume *volume)
{
    return &volume->context->cache;
}

static struct range range_of(const struct op *op)
{
    return (struct range){op->offset, op_end(op)};
}

void read_restart(struct request *request)
{
    if (request->phase == PHASE_FETCHING || request->phase == PHASE_GATHERING) {
        session_cancel(&request->room->call);
        gather_cancel(&request->room->gather);
        op_drop_pages(&request->room->part);
    }
    op_drop_pages(request->op);
    request_enter(request, PHASE_WAITING);
    volume_wake(request->volume);
}

void read_answer(struct request *request)
{
    /* A process that was paused may hold data that is long out of date. */
    if (session_has_lease(volume_session(request->volume)))
        request_end(request, 0);
    else
        read_restart(request);
}

/* Data that the keeper lacks could still vanish, so it is not shown before its write is answered.
 */
static void await_keeper(struct request *request)
{
    const struct owner *owner = request->volume->owner;

    if (owner && request->sequence > owner->answered_sequence)
        request_enter(request, PHASE_UNACKED);
    else
        read_answer(request);
}

static void gathered(struct gather *gather, int result)
{
    struct request *request = gather->op->submitter;
    struct client_volume *volume = request->volume;
    struct op *op = request->op, *part = gather->op;
    size_t first = op_page_index(op, max_u64(part->offset, op->offset));

    if (result < 0) {
        read_restart(request);
        request_rest(request);
        return;
    }
    for (size_t i = 0; i < op_page_count(part); i++) {
        if (!request->is_overtaken)
            cache_put(cache_of(volume), volume->tenure.cache_key, part->offset / BLOCK_BYTES + i,
                      part->pages[i]);
        op->pages[first + i] = part->pages[i];
        part->pages[i] = NULL;
    }
    request->sequence = max_u64(request->sequence, gather->newest_sequence);
    await_keeper(request);
}

static void gather(struct request *request)
{
    struct owner *owner = request->volume->owner;
    struct gather *gather = &request->room->gather;

    request->is_stalled = false;
    if (!owner)
        gathered(gather, 0);
    else if (!gather_run(gather, owner->stream))
        request->is_stalled = true;
}

static void fetched(struct op *part, int result)
{
    struct request *request = part->submitter;
    struct client_volume *volume = request->volume;

    if (result == 0) {
        volume->read_progress_ms = io_now_ms(volume->context->io);
        request_enter(request, PHASE_GATHERING);
        gather(request);
    } else if (result == -ENOTCONN) {
        read_restart(request);
    } else {
        read_restart(request);
        request_end(request, result);
    }
}

/* One op takes all from the first missing block to the last. */
static void fetch(struct request *request, size_t first, size_t end)
{
    struct client_volume *volume = request->volume;
    struct counters *counters = &volume->context->holder->counters;
    struct request_room *room = request->room;
    struct op *op = request->op;
    uint64_t base = op_blocks(op).start;
    struct range span = {base + first * BLOCK_BYTES,
                         min_u64(base + end * BLOCK_BYTES, volume->info.size)};
    bool is_local = volume->owner && stream_covers(volume->owner->stream, span);

    if (!is_local && !volume_session(volume)->is_up) {
        op_drop_pages(op);
        return;
    }
    for (size_t i = first; i < end; i++) {
        page_drop(op->pages[i]);
        op->pages[i] = NULL;
    }
    counters->read_local_blocks += op_page_count(op) - (is_local ? 0 : end - first);
    room->part = (struct op){.kind = OP_READ,
                             .offset = span.start,
                             .length = (uint32_t)(span.end - span.start),
                             .done = fetched,
                             .submitter = request};
    room->call = (struct call){.op = &room->part, .volume_id = volume->info.id};
    room->gather =
        (struct gather){.done = gathered, .op = &room->part, .pages = volume->context->pages};
    gather_begin(&room->gather);
    if (is_local) {
        request_enter(request, PHASE_GATHERING);
        gather(request);
        return;
    }
    counters->read_server_blocks += end - first;
    request_enter(request, PHASE_FETCHING);
    session_call(volume_session(volume), &room->call);
}

static bool is_being_written(struct client_volume *volume, const struct op *op,
                             enum request_phase phase)
{
    LIST_EACH (other, &volume->phases[phase], struct request, link) {
        if (op_changes_data(other->op) && range_touches(op_blocks(other->op), op_blocks(op)))
            return true;
    }
    return false;
}

/* The newest write that a cached block of the op may show, if that is not answered yet. */
static uint64_t unanswered_sequence(struct client_volume *volume, const struct op *op)
{
    const struct owner *owner = volume->owner;

    if (!owner || owner->answered_sequence >= owner->write_sequence)
        return 0;
    if (volume->failed_sequence > owner->answered_sequence ||
        is_being_written(volume, op, PHASE_UNACKED) ||
        (volume->waiting_writes && is_being_written(volume, op, PHASE_WAITING)))
        return owner->write_sequence;
    return 0;
}

void read_start(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct op *op = request->op;
    size_t count = op_page_count(op), first = count, end = 0;

    if (!session_has_lease(volume_session(volume)))
        return;
    if (!tenure_covers(&volume->tenure, op_blocks(op), false)) {
        tenure_ask(&volume->tenure, op_blocks(op), false);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        op->pages[i] = page_hold(
            cache_use(cache_of(volume), volume->tenure.cache_key, op->offset / BLOCK_BYTES + i));
        if (!op->pages[i]) {
            first = min_u64(first, i);
            end = i + 1;
        }
    }
    request->sequence = unanswered_sequence(volume, op);
    if (end > 0) {
        request->is_overtaken = is_being_written(volume, op, PHASE_THROUGH);
        fetch(request, first, end);
        return;
    }
    volume->context->holder->counters.read_local_blocks += count;
    if (request->sequence)
        await_keeper(request);
    else
        request_end(request, 0);
}

void read_resume(struct client_volume *volume)
{
    LIST_EACH (request, &volume->phases[PHASE_GATHERING], struct request, link) {
        if (request->is_stalled)
            gather(request);
    }
}

void read_overtake(struct client_volume *volume, struct range range)
{
    for (enum request_phase phase = PHASE_FETCHING; phase <= PHASE_GATHERING; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link)
            request->is_overtaken |= range_touches(op_blocks(request->op), range);
    }
}

void read_repeat(struct client_volume *volume, struct range range)
{
    for (enum request_phase phase = PHASE_FETCHING; phase <= PHASE_GATHERING; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            if ((phase == PHASE_FETCHING || request->is_stalled) &&
                range_touches(range_of(&request->room->part), range))
                read_restart(request);
        }
    }
}
