#include "client/read.h"

#include <errno.h>

static struct commons *commons_of(const struct client_volume *volume)
{
    return &volume->context->commons;
}

/* Reads that would fetch the same blocks wait for this one. */
static void stop_fetching(struct request *request)
{
    if (request->is_awaited)
        volume_wake(request->volume);
    request->is_awaited = false;
}

void read_restart(struct request *request)
{
    if (request->phase == PHASE_FETCHING || request->phase == PHASE_GATHERING) {
        fetch_cancel(&request->room->fetch);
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

    if (owner && request->sequence > owner->sequences.acknowledged)
        request_enter(request, PHASE_UNACKED);
    else
        read_answer(request);
}

static void install(struct request *request, size_t index)
{
    const struct request_room *room = request->room;
    struct whereabouts place = room->fetch.places[index];
    /* With the stream laid over it, it is no longer what that version names. */
    bool is_changed = room->gather.touched_blocks & bit(index);

    if (is_changed)
        place = (struct whereabouts){.block = room->part.offset / BLOCK_BYTES + index};
    commons_install(commons_of(request->volume), request->volume->key, place,
                    room->part.pages[index], is_changed || (room->fetch.masters & bit(index)),
                    request->op->flags);
}

static void gathered(struct gather *gather, int result)
{
    struct request_room *room = container_of(gather, struct request_room, gather);
    struct request *request = room->request;

    if (result < 0) {
        read_restart(request);
        request_rest(request);
        return;
    }
    EACH_BIT (i, ~gather->skipped_blocks) {
        if (!request->is_overtaken)
            install(request, i);
        request->op->pages[i] = room->part.pages[i];
        room->part.pages[i] = NULL;
    }
    stop_fetching(request);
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

static void fetched(struct fetch *fetch, int result)
{
    struct request *request = container_of(fetch, struct request_room, fetch)->request;
    struct client_volume *volume = request->volume;

    if (result == 0) {
        volume->first_fetched_order = min_u64(volume->first_fetched_order, request->order);
        request_note_progress(request);
        request_enter(request, PHASE_GATHERING);
        gather(request);
        return;
    }
    read_restart(request);
    if (result == -ENOTCONN)
        request_rest(request);
    else
        request_end(request, result);
}

static bool is_being_fetched(struct client_volume *volume, uint64_t first_block, uint64_t blocks)
{
    LIST_EACH (other, &volume->phases[PHASE_FETCHING], struct request, link) {
        uint64_t other_first = other->op->offset / BLOCK_BYTES,
                 theirs = ~other->room->gather.skipped_blocks;

        if (other->is_overtaken ||
            max_u64(first_block, other_first) - min_u64(first_block, other_first) >= OP_PAGES_MAX)
            continue;
        if (first_block < other_first ? blocks >> (other_first - first_block) & theirs
                                      : theirs >> (first_block - other_first) & blocks) {
            other->is_awaited = true;
            return true;
        }
    }
    return false;
}

/* `uncached` has a bit for each of the op's pages that it lacks. */
static void fetch(struct request *request, uint64_t uncached)
{
    struct client_volume *volume = request->volume;
    struct request_room *room = request->room;
    struct range span = op_blocks(request->op);
    uint64_t missing = uncached;

    span.end = min_u64(span.end, volume->info.size);
    EACH_BIT (i, volume->owner ? uncached : 0) {
        uint64_t start = span.start + i * BLOCK_BYTES;

        if (stream_covers(volume->owner->stream, (struct range){start, block_end(start, span.end)}))
            missing &= ~bit(i);
    }
    commons_of(volume)->counters->read_local_blocks +=
        (uint64_t)__builtin_popcountll(uncached & ~missing);
    room->request = request;
    room->part = (struct op){
        .kind = OP_READ, .offset = span.start, .length = (uint32_t)(span.end - span.start)};
    room->gather = (struct gather){.done = gathered,
                                   .op = &room->part,
                                   .pages = volume->context->pages,
                                   .skipped_blocks = ~uncached};
    gather_begin(&room->gather);
    room->fetch.done = fetched;
    room->fetch.commons = commons_of(volume);
    room->fetch.volume = volume->key;
    room->fetch.op = &room->part;
    room->fetch.missing = missing;
    request->is_overtaken = false;
    request_enter(request, PHASE_FETCHING);
    fetch_start(&room->fetch);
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

    if (!owner || owner->sequences.acknowledged >= owner->sequences.written)
        return 0;
    if (volume->failed_sequence > owner->sequences.acknowledged ||
        is_being_written(volume, op, PHASE_UNACKED) ||
        (volume->waiting_writes && is_being_written(volume, op, PHASE_WAITING)))
        return owner->sequences.written;
    return 0;
}

/* Reading ahead is no use of a block, and the first use after it is no hit. */
static void use(struct client_volume *volume, struct op *op, size_t index,
                struct cache_entry *entry)
{
    op->pages[index] = page_hold(entry->page);
    if (!(op->flags & OP_BACKGROUND))
        commons_use(commons_of(volume), entry);
}

void read_start(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct op *op = request->op;
    uint64_t first = op->offset / BLOCK_BYTES, all = first_bits(op_page_count(op)), uncached = 0;
    struct cache_entry *entries[OP_PAGES_MAX];

    if (!session_has_lease(volume_session(volume)) ||
        !tenure_covers(&volume->tenure, op_blocks(op), false)) {
        /* A guess is no reason to take a lease from somebody. */
        if (op->flags & OP_BACKGROUND)
            request_end(request, -EAGAIN);
        else
            tenure_ask(&volume->tenure, op_blocks(op), false);
        return;
    }
    EACH_BIT (i, all) {
        entries[i] = cache_find(&commons_of(volume)->blocks, volume->key, first + i);
        uncached |= entries[i] ? 0 : bit(i);
    }
    if (uncached && is_being_fetched(volume, first, uncached))
        return;
    EACH_BIT (i, all & ~uncached)
        use(volume, op, i, entries[i]);
    request->sequence = unanswered_sequence(volume, op);
    if (uncached)
        fetch(request, uncached);
    else if (request->sequence)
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

/* Blocks that it has taken from the cache need nothing of the stream. */
static bool needs_stream(const struct request *request, struct range range)
{
    struct range span = op_blocks(request->op);

    EACH_BIT (i, range_touches(span, range) ? ~request->room->gather.skipped_blocks : 0) {
        uint64_t start = span.start + i * BLOCK_BYTES;

        if (range_touches((struct range){start, start + BLOCK_BYTES}, range))
            return true;
    }
    return false;
}

void read_repeat(struct client_volume *volume, struct range range)
{
    for (enum request_phase phase = PHASE_FETCHING; phase <= PHASE_GATHERING; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            if ((phase != PHASE_FETCHING && !request->is_stalled) || !needs_stream(request, range))
                continue;
            volume->repeated_reads += !request->is_repeated;
            request->is_repeated = true;
            read_restart(request);
        }
    }
}

bool read_holds_release(struct client_volume *volume, struct range range)
{
    if (volume->repeated_reads == 0)
        return false;
    LIST_EACH (request, &volume->phases[PHASE_FETCHING], struct request, link) {
        if (request->is_repeated && needs_stream(request, range))
            return true;
    }
    return false;
}
