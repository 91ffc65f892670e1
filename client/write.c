#include "client/write.h"

#include "client/read.h"

#include <errno.h>

static bool needs_logs(const struct request *request)
{
    const struct op *op = request->op;

    return request->volume->conf->mode.flush == FLUSH_DISK &&
           (op->kind == OP_FLUSH || (op->flags & OP_DURABLE));
}

void write_answer(struct request *request)
{
    struct primary *primary = request->volume->primary;

    if (!needs_logs(request) || request->sequence <= primary->sequences.complete) {
        request_end(request, 0);
        return;
    }
    request_enter(request, PHASE_UNLOGGED);
    primary_want_complete(primary, request->sequence);
}

/* Also completes a FUA write whose stream was taken over. */
static void start_flush(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct primary *primary = volume->primary;

    if (!needs_logs(request)) {
        request_end(request, 0);
        return;
    }
    flush_predictor_note_flush(&volume->flush_predictor);
    /* The writes of an earlier stream or incarnation are known to be in a log only after its
     * takeover. */
    if (!volume->knows_replica_sets || member_volume_awaits_takeover(volume->member))
        return;
    request->sequence =
        primary ? min_u64(primary->sequences.written, primary->sequences.acknowledged) : 0;
    if (primary)
        write_answer(request);
    else
        request_end(request, 0);
}

/* Writing to the stream. */

/* Keeps the cache current. A partial write to an uncached block leaves it uncached, so that the
 * write does not have to wait for a read. */
static void update_cache(struct client_volume *volume, const struct record *record)
{
    struct coop_cache *coop = &volume->context->coop;
    uint64_t block = record->offset / BLOCK_BYTES, start = record->offset % BLOCK_BYTES;
    uint64_t end = start + record->length;

    if (record->length < BLOCK_BYTES) {
        const struct cache_entry *old = cache_find(&coop->blocks, volume->key, block);

        if (!old) {
            coop_cache_forget(coop, volume->key,
                              (struct range){record->offset, record->offset + 1});
            return;
        }
        memcpy(record->page->bytes, old->page->bytes, start);
        memcpy(record->page->bytes + end, old->page->bytes + end, BLOCK_BYTES - end);
    }
    coop_cache_put(coop, volume->key, (struct block_location){.block = block}, record->page, true);
}

static struct record next_record(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct op *op = request->op;
    struct record record = {.offset = request->offset};
    struct page **page;

    if (op->kind != OP_WRITE) {
        /* A trimmed range also reads as zeros, so that all hosts read the same data. */
        record.kind = op->kind == OP_TRIM             ? RECORD_TRIM
                      : op->flags & OP_KEEP_ALLOCATED ? RECORD_ZERO_ALLOCATED
                                                      : RECORD_ZERO;
        record.length = op->length;
        coop_cache_forget(&volume->context->coop, volume->key, op_blocks(op));
        return record;
    }
    page = &op->pages[op_page_index(op, record.offset)];
    record.kind = RECORD_DATA;
    record.length = (uint32_t)(block_end(record.offset, op_end(op)) - record.offset);
    /* update_cache() fills in the rest of a partial page in place, and an earlier attempt may have
     * shared that page. */
    if (record.length < BLOCK_BYTES)
        *page = page_unshare(*page, volume->context->pages);
    record.page = *page;
    update_cache(volume, &record);
    return record;
}

static size_t block_index(const struct request *request, uint64_t offset)
{
    return request->op->kind == OP_WRITE ? op_page_index(request->op, offset) : 0;
}

static void write_to_stream(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct op *op = request->op;
    struct range rest = range_widen((struct range){request->offset, op_end(op)}, BLOCK_BYTES);

    if (!primary_can_write(volume->primary))
        return;
    if (!lease_table_covers(&volume->leases, rest, true)) {
        lease_table_ask(&volume->leases, rest, true);
        return;
    }
    read_overtake(volume, rest);
    do {
        struct record record = next_record(request);

        disk_volume_note_write(volume->disk, &record);
        request->sequence = primary_write(volume->primary, record);
        request->room->sequences[block_index(request, record.offset)] = request->sequence;
        request->offset += record.length;
    } while (request->offset < op_end(op) && primary_has_credit(volume->primary));
    if (request->offset < op_end(op)) {
        request_note_progress(request);
        return;
    }
    request->is_refused = false;
    request_enter(request, PHASE_UNACKED);
    if (needs_logs(request) || flush_predictor_note_write(&volume->flush_predictor))
        primary_want_complete(volume->primary, request->sequence);
}

void write_prefetch(struct client_volume *volume)
{
    const struct coop_cache *coop = &volume->context->coop;
    uint64_t offsets[PREFETCHES_MAX];
    size_t count = 0;

    if (volume->waiting_writes < 2 || !volume->primary)
        return;
    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        offsets[count++] = request->offset;
        if (count == PREFETCHES_MAX)
            break;
    }
    for (enum cache_prefetch step = 0; step < PREFETCH_STEPS; step++) {
        for (size_t i = 0; i < count; i++) {
            cache_prefetch(&coop->blocks, volume->key, offsets[i] / BLOCK_BYTES, step);
            cache_prefetch(&coop->hints, volume->key, offsets[i] / BLOCK_BYTES, step);
        }
    }
    extent_map_prefetch(&volume->primary->stream->open.map, offsets, count);
}

/* Write-through. */

static void written_through(struct op *part, int result)
{
    struct request *request = part->submitter;
    struct client_volume *volume = request->volume;
    /* After -ENOTWRITER, the request for a new permission says whether this host may write. */
    bool is_put_off =
        result == -ENOTCONN || result == -EAGAIN || result == -ETIMEDOUT || result == -ENOTWRITER;
    bool was_freeing = request->is_freeing;

    request->is_freeing = false;
    if (result == 0)
        volume->write_progress_ms = io_now_ms(volume->context->io);
    if (result == -EAGAIN || result == -ETIMEDOUT)
        request_take_refusal(request, (struct refusal){result,
                                                       request->room->sent_deadline_ms -
                                                           volume->context->conf->io_timeout_ms,
                                                       part->stall_ms});
    volume_wake(volume);
    /* A trim that has bypassed a full log only in part, or has failed to, can still go into the log
     * once there is room. */
    if (was_freeing ? result == 0 && part->length == request->op->length : !is_put_off) {
        request_end(request, result);
        return;
    }
    request_enter(request, PHASE_WAITING);
    if (result == 0)
        request->freed_offset = op_end(part);
    else
        request_back_off(request);
}

static uint64_t deadline_for_server(struct call *call)
{
    struct request *request = call->op->submitter;

    return request->room->sent_deadline_ms = request_deadline_ms(request);
}

static void write_range_through(struct request *request, struct range range)
{
    struct client_volume *volume = request->volume;
    struct request_room *room = request->room;
    const struct op *op = request->op;
    size_t skipped = block_index(request, range.start);

    room->part = (struct op){.kind = op->kind == OP_TRIM ? OP_ZERO : op->kind,
                             .flags = op->flags | (op->kind == OP_TRIM ? OP_AS_TRIM : 0) |
                                      (request->bypasses_log ? OP_BACKGROUND | OP_RETRY : 0),
                             .offset = range.start,
                             .length = (uint32_t)(range.end - range.start),
                             .done = written_through,
                             .submitter = request};
    for (size_t i = 0; i < op_page_count(&room->part); i++)
        room->part.pages[i] = op->pages[skipped + i]; /* borrowed */
    /* The server recalls this client's lease like any other, and that clears its cache. */
    room->call = (struct call){
        .op = &room->part, .volume_id = volume->info.id, .deadline_ms = deadline_for_server};
    request_enter(request, PHASE_THROUGH);
    session_call(volume_session(volume), &room->call);
}

static bool can_write_through(const struct client_volume *volume)
{
    return membership_can_write_through(volume->member->membership);
}

static void write_through(struct request *request)
{
    if (can_write_through(request->volume))
        write_range_through(request, (struct range){request->offset, op_end(request->op)});
}

/* Choosing the path for a write. */

/* Whether an earlier, overlapping write is still in that phase. It may come from a connection that
 * has died, and must not overwrite this one. */
static bool follows_unsettled_write(const struct request *request, enum request_phase phase)
{
    LIST_EACH (other, &request->volume->phases[phase], struct request, link) {
        if (other->order < request->order && op_changes_data(other->op) &&
            (other->offset < op_end(other->op) || phase == PHASE_UNACKED) &&
            ops_overlap(other->op, request->op))
            return true;
    }
    return false;
}

static void write_without_stream(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct mode mode = volume->conf->mode;

    if (!volume_session(volume)->is_up || volume->is_opening)
        return;
    if (!replica_node_can_open(volume->context->replica_node, volume->member) ||
        io_now_ms(volume->context->io) < volume->open_again_ms) {
        write_through(request);
    } else {
        volume->is_opening = true;
        session_send(volume_session(volume),
                     MESSAGE(open, .volume_id = volume->info.id, .logging = mode.logging,
                             .protection = mode.protection));
    }
}

/* The server first makes the stream hand the range over. That is not enough for an earlier write
 * that the keeper lacks: a takeover may void it, and its retry would then overwrite this write. */
static void write_past_the_log(struct request *request)
{
    if (!follows_unsettled_write(request, PHASE_UNACKED))
        write_through(request);
}

/* The first part of the range whose blocks have no dirty byte. It may be empty. */
static struct range first_clean_part(const struct stream *stream, struct range range)
{
    while (range.start < range.end) {
        uint64_t start = round_down(range.start, BLOCK_BYTES);
        uint64_t end = round_up(range.end, BLOCK_BYTES);

        if (!stream_find(stream, start, &end) && end >= start + BLOCK_BYTES)
            return (struct range){range.start, min_u64(range.end, round_down(end, BLOCK_BYTES))};
        range.start = round_up(end, BLOCK_BYTES);
    }
    return (struct range){range.end, range.end};
}

/*
 * If the log is full of data that a full store refuses, only a trim can make room. The trim's clean
 * parts therefore go straight to the store. If it also has dirty parts, it then waits for the log
 * like any write.
 */
static void trim_past_the_log(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct primary *primary = volume->primary;
    uint64_t acknowledged = min_u64(primary->sequences.written, primary->sequences.acknowledged);
    struct range part = first_clean_part(
        primary->stream,
        (struct range){max_u64(request->offset, request->freed_offset), op_end(request->op)});

    request->freed_offset = part.start;
    if (part.start == part.end || follows_unsettled_write(request, PHASE_UNACKED) ||
        !can_write_through(volume))
        return;
    /* The trim must not reach a disk before the writes that were flushed ahead of it. */
    if (volume->conf->mode.flush == FLUSH_MEMORY && primary->sequences.complete < acknowledged) {
        primary_want_complete(primary, acknowledged);
        return;
    }
    request->is_freeing = true;
    write_range_through(request, part);
}

void write_start(struct request *request)
{
    struct client_volume *volume = request->volume;
    bool is_held_up;

    if (request->offset == op_end(request->op)) {
        start_flush(request);
        return;
    }
    if (!session_has_lease(volume_session(volume)) ||
        !write_permission_allows(&volume->permission, volume->last_order))
        return;
    is_held_up = volume->primary && !request->bypasses_log && !primary_can_write(volume->primary);
    /* Skip the searches below while all writes are held up anyway. */
    if (is_held_up &&
        !(request->op->kind == OP_TRIM && volume->primary->writeback.destage.is_refused))
        return;
    if ((volume->waiting_writes > 1 && follows_unsettled_write(request, PHASE_WAITING)) ||
        follows_unsettled_write(request, PHASE_THROUGH))
        return;
    if (is_held_up)
        trim_past_the_log(request);
    else if (request->bypasses_log)
        write_past_the_log(request);
    else if (volume->primary)
        write_to_stream(request);
    else
        write_without_stream(request);
}

/*
 * Blocks that the takeover kept are done, and blocks that had no effect are written again. Any
 * other block fails the write, because repeating it could overwrite a newer write from another
 * host.
 */
void write_take_ending(struct request *request, const struct stream_ending *ending)
{
    const struct op *op = request->op;
    uint64_t *sequences = request->room->sequences, numbered_end = request->offset;

    request_enter(request, PHASE_WAITING);
    for (uint64_t at = op->offset, end; at < numbered_end; at = end) {
        uint64_t *sequence = &sequences[block_index(request, at)];

        end = op->kind == OP_WRITE ? block_end(at, op_end(op)) : op_end(op);
        if (*sequence > ending->void_sequence) {
            request->offset = at;
            return;
        }
        if (*sequence > ending->kept_sequence) {
            request_end(request, -EIO);
            return;
        }
        *sequence = 0; /* this number means nothing in the next stream */
    }
}
