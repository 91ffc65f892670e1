#include "client/volume.h"

#include "base/units.h"
#include "client/block_status.h"
#include "client/read.h"
#include "client/write.h"

#include <errno.h>

enum {
    TICK_MS = 100,
    OPEN_AGAIN_MS = 1000,
};

static struct io *io_of(const struct client_volume *volume)
{
    return volume->context->io;
}

void volume_wake(struct client_volume *volume)
{
    io_soon(io_of(volume), &volume->pump);
}

/* Requests. */

static void leave_phase(struct request *request)
{
    if (request->phase == PHASE_WAITING && op_changes_data(request->op))
        request->volume->waiting_writes--;
    if (request->phase == PHASE_FETCHING && request->is_repeated && request->volume->owner)
        owner_wake(request->volume->owner);
    list_remove(&request->link);
}

/* Each list is in the order in which its requests can go on. New ones nearly always belong last. */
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

void request_enter(struct request *request, enum request_phase phase)
{
    leave_phase(request);
    join_phase(request, phase);
}

void request_rest(struct request *request)
{
    request->is_resting = true;
}

void request_end(struct request *request, int result)
{
    struct op *op = request->op;

    leave_phase(request);
    request->volume->repeated_reads -= request->is_repeated;
    bulk_end(&request->volume->bulk, &request->volume->context->conf->bulk, op);
    pool_give(&request->volume->context->requests, request);
    op->done(op, result);
}

void request_note_progress(struct request *request)
{
    request->since_ms = max_u64(request->since_ms, io_recent_ms(io_of(request->volume)));
    request->is_refused = false;
}

static bool is_read(const struct request *request)
{
    return request->op->kind == OP_READ || request->op->kind == OP_STATUS;
}

uint64_t request_deadline_ms(const struct request *request)
{
    const struct client_volume *volume = request->volume;
    uint64_t progress_ms = volume->write_progress_ms;

    /* Others that succeed say nothing for a blocked range, nor reads for a write that is stuck. */
    if (request->is_refused || is_read(request))
        progress_ms = 0;
    else if (volume->owner && request->phase != PHASE_WAITING)
        progress_ms = max_u64(progress_ms, volume->owner->progress_ms);
    return max_u64(request->since_ms, progress_ms) + volume->context->conf->io_timeout_ms;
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

static void take_op(struct client_volume *volume, struct op *op)
{
    struct client_context *context = volume->context;
    struct request *request = pool_take(&context->requests);

    request->volume = volume;
    request->op = op;
    request->order = ++volume->last_order;
    request->offset = op->offset;
    request->room = &context->rooms[pool_index(&context->requests, request)];
    /* Under the other rule, it could reach a disk before writes that were flushed ahead of it. */
    request->is_bulk =
        bulk_begin(&volume->bulk, &context->conf->bulk, op,
                   volume->owner ? volume->owner->stream : NULL, io_recent_ms(context->io)) &&
        volume->conf->mode.flush == FLUSH_DISK;
    join_phase(request, PHASE_WAITING);
    if (volume->tick.order == 0)
        io_timer_set(context->io, &volume->tick, io_now_ms(context->io) + TICK_MS);
    /* It errs late. The tick is overdue after a pause of the process. */
    request->since_ms = max_u64(volume->tick.due_ms, io_recent_ms(context->io));
    /* A turn's writes start together, and behind those that wait for credit. */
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
    /* It must fit well into the part of the cache that is on probation. */
    uint64_t pages = min_u64(READ_AHEAD_PAGES / 3, volume->context->commons.blocks.limit / 8);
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
        take_op(volume, op);
    }
}

static void submit(struct nbd_export *export, struct op *op)
{
    struct client_volume *volume = container_of(export, struct client_volume, export);
    struct sequential_run *run = op->kind == OP_READ && volume->context->conf->reads_ahead
                                     ? read_ahead_note(&volume->read_ahead, op)
                                     : NULL;
    unsigned flags =
        run && run->end - run->start > volume->context->commons.cluster_bytes ? OP_SCAN : 0;

    op->flags |= flags;
    take_op(volume, op);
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

static void pump(struct io_task *task)
{
    struct client_volume *volume = container_of(task, struct client_volume, pump);

    volume->knows_rosters |= volume_session(volume)->is_up;
    if (volume->owner) {
        /* What the logs do for other requests brings a write that waits for a lease no nearer. */
        if (io_recent_ms(io_of(volume)) < volume_session(volume)->lease_until_ms)
            volume->write_progress_ms =
                max_u64(volume->write_progress_ms, volume->owner->progress_ms);
        answer_up_to(volume, PHASE_UNACKED, volume->owner->answered_sequence);
        answer_up_to(volume, PHASE_UNLOGGED, volume->owner->complete_sequence);
        read_resume(volume);
    }
    write_prefetch(volume);
    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (!request->is_resting)
            start(request);
    }
}

/* What has been numbered stays in the stream, behind older writes and ahead of newer ones. What has
 * gone to the server does not start there after its deadline. */
static void fail(struct request *request)
{
    struct client_volume *volume = request->volume;

    if (request->op->kind == OP_READ)
        read_restart(request);
    else if (request->phase == PHASE_THROUGH)
        call_cancel(&request->room->call);
    else if (volume->owner)
        volume->failed_sequence = max_u64(volume->failed_sequence, request->sequence);
    request_end(request, -EIO);
}

static void tick(struct io_timer *timer)
{
    struct client_volume *volume = container_of(timer, struct client_volume, tick);
    uint64_t now_ms = io_now_ms(io_of(volume));

    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            request->is_resting = false;
            /* Later reads that succeed may come from a cache, and say nothing for this one. */
            if (is_read(request) && !request->is_refused &&
                request->order > volume->first_fetched_order)
                request_note_progress(request);
            if (now_ms < request_deadline_ms(request)) {
                io_timer_by(io_of(volume), timer, now_ms + TICK_MS);
                continue;
            }
            if (diag_is_due(io_of(volume), &volume->complaints))
                diag(io_of(volume), DIAG_ERROR,
                     "volume %s: failing I/O after %s without progress; see `deferctl status`",
                     volume->conf->name, duration_text(volume->context->conf->io_timeout_ms).text);
            fail(request);
        }
    }
    volume->first_fetched_order = UINT64_MAX;
    volume_wake(volume);
}

/* The stream. */

static struct client_volume *observed(struct owner_observer *observer)
{
    return container_of(observer, struct client_volume, observer);
}

static void stream_changed(struct owner_observer *observer)
{
    volume_wake(observed(observer));
}

static void stream_released(struct owner_observer *observer, struct range range)
{
    read_repeat(observed(observer), range);
}

static bool stream_needed(struct owner_observer *observer, struct range range)
{
    return read_holds_release(observed(observer), range);
}

static uint64_t stream_surrender(struct owner_observer *observer, struct range core,
                                 struct range *room)
{
    return tenure_surrender(&observed(observer)->tenure, core, room);
}

static struct page *stream_cached(struct owner_observer *observer, uint64_t block)
{
    struct client_volume *volume = observed(observer);
    const struct cache_entry *entry =
        cache_find(&volume->context->commons.blocks, volume->index, block);

    return entry ? entry->page : NULL;
}

/* Writes go through meanwhile. The pause varies, so that two nodes do not try in step. */
static void delay_opening(struct client_volume *volume)
{
    struct io *io = io_of(volume);

    volume->open_again_ms = io_now_ms(io) + OPEN_AGAIN_MS / 2 + io_random(io) % OPEN_AGAIN_MS;
}

static void stream_ended(struct owner_observer *observer, const struct stream_ending *ending)
{
    static const enum request_phase phases[] = {PHASE_WAITING, PHASE_FETCHING, PHASE_GATHERING,
                                                PHASE_UNACKED, PHASE_UNLOGGED};
    struct client_volume *volume = observed(observer);

    volume->write_progress_ms = max_u64(volume->write_progress_ms, volume->owner->progress_ms);
    /* It never took a write, as when it found no keeper. Two nodes that each have room for one more
     * stream could go on so for ever. */
    if (volume->owner->write_sequence == 0)
        delay_opening(volume);
    volume->owner = NULL;
    volume->context->commons.volumes[volume->index].stream = NULL;
    volume->failed_sequence = 0;
    /* Unless it was destaged, what the cache showed is with a heir now, or nowhere. */
    tenure_drop(&volume->tenure, ending->kept_sequence != UINT64_MAX);
    for (size_t i = 0; i < COUNT_OF(phases); i++) {
        LIST_EACH (request, &volume->phases[phases[i]], struct request, link) {
            request->sequence = 0;
            if (request->op->kind == OP_READ)
                read_restart(request);
            else
                write_take_ending(request, ending);
        }
    }
    volume_wake(volume);
}

void volume_take_stream(struct client_volume *volume, struct owner *owner)
{
    volume->is_opening = false;
    if (!owner) {
        delay_opening(volume);
        return;
    }
    if (volume->owner) { /* only a confused server opens two */
        owner_finish(owner);
        return;
    }
    volume->owner = owner;
    volume->context->commons.volumes[volume->index].stream = owner->stream;
    if (volume->first_stream_id == 0)
        volume->first_stream_id = owner->roster.stream_id;
    owner->observer = &volume->observer;
}

/* The server. */

static void leases_lost(struct tenure *tenure, struct range range)
{
    read_overtake(container_of(tenure, struct client_volume, tenure), range);
}

void volume_begin_session(struct client_volume *volume)
{
    volume->is_opening = volume->knows_rosters = false;
    tenure_begin_session(&volume->tenure);
    commons_begin_session(&volume->context->commons, volume->index);
}

static void disconnect(struct client_volume *volume, const char *reason)
{
    diag(io_of(volume), DIAG_ERROR, "volume %s: closing its NBD connections, because %s",
         volume->conf->name, reason);
    nbd_server_disconnect(volume->context->nbd, &volume->export);
    tenure_drop(&volume->tenure, true);
    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            /* This one could land after it had failed, so it is left to end by itself. */
            if (phase != PHASE_THROUGH)
                fail(request);
        }
    }
}

void volume_describe(struct client_volume *volume, const struct volume_info *info, bool read_only)
{
    const struct volume_info *old = &volume->info;
    uint64_t losses = info->loss_count - old->loss_count;
    bool was_mine = info->lost_stream_id >= volume->first_stream_id &&
                    strcmp(info->lost_writer, volume->context->holder->hello.from) == 0;

    read_only |= volume->conf->read_only;
    if (old->id &&
        (old->id != info->id || old->size > info->size || (read_only && !volume->export.read_only)))
        disconnect(volume, "the server has changed its backing store");
    else if (volume->first_stream_id && (losses > 1 || (losses == 1 && was_mine)))
        disconnect(volume, "writes that they were answered for may be lost");
    volume->info = *info;
    /* Guests of another image would be sent on in the name of this one. */
    if (volume->tenure.volume_id != info->id)
        commons_forget(&volume->context->commons, volume->index | GUEST_KEY, RANGE_ALL);
    volume->tenure.volume_id = volume->context->commons.volumes[volume->index].id = info->id;
    volume->export.read_only = read_only;
    nbd_server_set_size(volume->context->nbd, &volume->export, info->size);
}

void request_take_refusal(struct request *request, struct refusal refusal)
{
    uint64_t now_ms = io_now_ms(io_of(request->volume));

    if (refusal.result == -EAGAIN)
        request->since_ms = max_u64(request->since_ms, now_ms - min_u64(now_ms, refusal.stall_ms));
    else if (!request->is_refused)
        request->since_ms = max_u64(request->since_ms, refusal.asked_ms);
    request->is_refused = true;
}

static void take_answer(struct client_volume *volume, const struct wish *wish, int result,
                        uint32_t stall_ms)
{

    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (!range_touches(op_blocks(request->op), wish->range) || result == -ESTALE)
            continue;
        if (result < 0)
            request_take_refusal(request, (struct refusal){result, wish->asked_ms, stall_ms});
        else if (range_covers(wish->range, op_blocks(request->op)))
            request_note_progress(request);
        /* Those that wait for a blocked range let others ask meanwhile. */
        if (result == -ENODATA)
            request_rest(request);
    }
}

/* Returns false if it answers nothing that was asked. */
static bool take_grant(struct client_volume *volume, const struct grant_message *grant)
{
    struct wish wish;

    if (!tenure_take_grant(&volume->tenure, grant,
                           volume->owner ? volume->owner->roster.stream_id : 0, &wish))
        return false;
    take_answer(volume, &wish, 0, 0);
    return true;
}

static bool take_denial(struct client_volume *volume, const struct deny_message *deny)
{
    struct wish wish;

    if (deny->request_id == 0)
        volume_take_stream(volume, NULL);
    else if (tenure_end_wish(&volume->tenure, deny->request_id, &wish))
        take_answer(volume, &wish, deny->result, deny->stall_ms);
    else
        return false;
    return true;
}

enum verdict volume_take_message(struct client_volume *volume, const struct message *message)
{
    if (message->type == MESSAGE_RECALL) {
        tenure_take_recall(&volume->tenure, &message->recall);
        return VERDICT_TAKEN;
    }
    if (message->type != MESSAGE_GRANT && message->type != MESSAGE_DENY)
        return commons_take_message(&volume->context->commons, volume->index, message);
    if (message->type == MESSAGE_GRANT ? !take_grant(volume, &message->grant)
                                       : !take_denial(volume, &message->deny))
        return VERDICT_INVALID;
    /* At once: the next message may recall the lease, and nobody must starve. */
    pump(&volume->pump);
    return VERDICT_TAKEN;
}

void volume_init(struct client_volume *volume, struct client_context *context, size_t index)
{
    volume->context = context;
    volume->conf = &context->conf->volumes[index];
    volume->export = (struct nbd_export){
        .name = volume->conf->name, .allow = &volume->conf->allow, .submit = submit};
    volume->observer = (struct owner_observer){stream_changed,   stream_released, stream_needed,
                                               stream_surrender, stream_cached,   stream_ended};
    volume->read_ahead_account = (struct budget_account){.budget = &context->read_ahead_budget,
                                                         .volume_load = &volume->read_ahead_load};
    volume->pump.run = pump;
    volume->tick.fire = tick;
    volume->first_fetched_order = UINT64_MAX;
    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++)
        list_init(&volume->phases[phase]);
    volume->index = (uint32_t)index;
    context->commons.volumes[index].session =
        &holder_membership(context->holder, volume->conf)->session;
    tenure_init(&volume->tenure, &context->commons, volume->index);
    volume->tenure.lost = leases_lost;
    context->commons.volumes[index].connection_count = &volume->export.connection_count;
    nbd_server_add(context->nbd, &volume->export);
}
