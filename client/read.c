#include "client/read.h"

#include <errno.h>

static struct coop_cache *coop_of(const struct client_volume *volume)
{
    return &volume->context->coop;
}

/* Wakes the reads that are waiting for this one to fetch the same blocks. */
static void stop_fetching(struct request *request)
{
    if (request->is_awaited)
        volume_wake(request->volume);
    request->is_awaited = false;
}

void read_restart(struct request *request)
{
    if (request->phase == PHASE_FETCHING || request->phase == PHASE_READING_STREAM) {
        fetch_cancel(&request->room->fetch);
        stream_reader_cancel(&request->room->reader);
        op_drop_pages(&request->room->part);
    }
    op_drop_pages(request->op);
    request_enter(request, PHASE_WAITING);
    volume_wake(request->volume);
}

void read_answer(struct request *request)
{
    /* If the lease has expired, as after a pause of the process, the data may be stale. */
    if (session_has_lease(volume_session(request->volume)))
        request_end(request, 0);
    else
        read_restart(request);
}

/* Data that the keeper lacks could still be lost, so a read does not return it before the keeper
 * has confirmed it. */
static void await_keeper(struct request *request)
{
    const struct primary *primary = request->volume->primary;

    if (primary && request->sequence > primary->sequences.acknowledged)
        request_enter(request, PHASE_UNACKED);
    else
        read_answer(request);
}

static void install(struct request *request, size_t index)
{
    const struct request_room *room = request->room;
    struct block_location location = room->fetch.locations[index];
    /* A block that has stream data overlaid no longer matches the fetched version. */
    bool is_changed = room->reader.touched_blocks & bit(index);

    if (is_changed)
        location = (struct block_location){.block = room->part.offset / BLOCK_BYTES + index};
    coop_cache_install(coop_of(request->volume), request->volume->key, location,
                       room->part.pages[index], is_changed || (room->fetch.masters & bit(index)),
                       request->op->flags |
                           (room->fetch.from_disks & bit(index) && !is_changed ? OP_FROM_DISK : 0));
    disk_volume_offer(request->volume->disk, room->part.offset / BLOCK_BYTES + index,
                      room->part.pages[index], request->op->flags);
}

static void stream_was_read(struct stream_reader *reader, int result)
{
    struct request_room *room = container_of(reader, struct request_room, reader);
    struct request *request = room->request;

    if (result < 0) {
        read_restart(request);
        request_back_off(request);
        return;
    }
    EACH_BIT (i, ~reader->skipped_blocks) {
        if (!request->is_overtaken)
            install(request, i);
        request->op->pages[i] = room->part.pages[i];
        room->part.pages[i] = NULL;
    }
    stop_fetching(request);
    request->sequence = max_u64(request->sequence, reader->newest_sequence);
    await_keeper(request);
}

static void read_stream(struct request *request)
{
    struct primary *primary = request->volume->primary;
    struct stream_reader *reader = &request->room->reader;

    request->is_stalled = false;
    if (!primary)
        stream_was_read(reader, 0);
    else if (!stream_reader_run(reader, primary->stream))
        request->is_stalled = true;
}

static void fetched(struct fetch *fetch, int result)
{
    struct request *request = container_of(fetch, struct request_room, fetch)->request;
    struct client_volume *volume = request->volume;

    if (result == 0) {
        volume->first_fetched_order = min_u64(volume->first_fetched_order, request->order);
        request_note_progress(request);
        request_enter(request, PHASE_READING_STREAM);
        read_stream(request);
        return;
    }
    read_restart(request);
    if (result == -ENOTCONN)
        request_back_off(request);
    else
        request_end(request, result);
}

static bool is_being_fetched(struct client_volume *volume, uint64_t first_block, uint64_t blocks)
{
    LIST_EACH (other, &volume->phases[PHASE_FETCHING], struct request, link) {
        uint64_t other_first = other->op->offset / BLOCK_BYTES,
                 theirs = ~other->room->reader.skipped_blocks;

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

/* `uncached` has a bit for each of the op's pages that is not in the cache. */
static void fetch(struct request *request, uint64_t uncached)
{
    struct client_volume *volume = request->volume;
    struct request_room *room = request->room;
    struct range span = op_blocks(request->op);
    uint64_t missing = uncached;

    span.end = min_u64(span.end, volume->info.size);
    EACH_BIT (i, volume->primary ? uncached : 0) {
        uint64_t start = span.start + i * BLOCK_BYTES;

        if (stream_covers(volume->primary->stream,
                          (struct range){start, block_end(start, span.end)}))
            missing &= ~bit(i);
    }
    coop_cache_count_reads(coop_of(volume), volume->key, COUNTER_READ_LOCAL_BLOCKS,
                           (uint64_t)__builtin_popcountll(uncached & ~missing));
    room->request = request;
    room->part = (struct op){
        .kind = OP_READ, .offset = span.start, .length = (uint32_t)(span.end - span.start)};
    room->reader = (struct stream_reader){.done = stream_was_read,
                                          .op = &room->part,
                                          .pages = volume->context->pages,
                                          .skipped_blocks = ~uncached};
    stream_reader_begin(&room->reader);
    room->fetch.done = fetched;
    room->fetch.coop = coop_of(volume);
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

/* The sequence number that the keeper must confirm before the op's cached blocks may be returned,
 * or 0 if they have no unacknowledged write. */
static uint64_t unacknowledged_sequence(struct client_volume *volume, const struct op *op)
{
    const struct primary *primary = volume->primary;

    if (!primary || primary->sequences.acknowledged >= primary->sequences.written)
        return 0;
    if (volume->failed_sequence > primary->sequences.acknowledged ||
        is_being_written(volume, op, PHASE_UNACKED) ||
        (volume->waiting_writes && is_being_written(volume, op, PHASE_WAITING)))
        return primary->sequences.written;
    return 0;
}

/* Read-ahead does not count as a use of a block. The first use after read-ahead does not count as a
 * hit. */
static void use(struct client_volume *volume, struct op *op, size_t index,
                struct cache_entry *entry)
{
    op->pages[index] = page_hold(entry->page);
    if (op->flags & OP_WARM)
        disk_volume_offer(volume->disk, entry->block, entry->page, op->flags);
    else if (!(op->flags & OP_BACKGROUND))
        coop_cache_use(coop_of(volume), entry);
}

void read_start(struct request *request)
{
    struct client_volume *volume = request->volume;
    struct op *op = request->op;
    uint64_t first = op->offset / BLOCK_BYTES, all = first_bits(op_page_count(op)), uncached = 0;
    struct cache_entry *entries[OP_PAGES_MAX];

    if (!session_has_lease(volume_session(volume)) ||
        !lease_table_covers(&volume->leases, op_blocks(op), false)) {
        /* Read-ahead is speculative, so it never takes a lease away from another client. */
        if (op->flags & OP_BACKGROUND)
            request_end(request, -EAGAIN);
        else
            lease_table_ask(&volume->leases, op_blocks(op), false);
        return;
    }
    EACH_BIT (i, all) {
        entries[i] = cache_find(&coop_of(volume)->blocks, volume->key, first + i);
        uncached |= entries[i] ? 0 : bit(i);
    }
    if (uncached && is_being_fetched(volume, first, uncached))
        return;
    EACH_BIT (i, all & ~uncached)
        use(volume, op, i, entries[i]);
    request->sequence = unacknowledged_sequence(volume, op);
    if (uncached)
        fetch(request, uncached);
    else if (request->sequence)
        await_keeper(request);
    else
        request_end(request, 0);
}

void read_resume(struct client_volume *volume)
{
    LIST_EACH (request, &volume->phases[PHASE_READING_STREAM], struct request, link) {
        if (request->is_stalled)
            read_stream(request);
    }
}

void read_overtake(struct client_volume *volume, struct range range)
{
    for (enum request_phase phase = PHASE_FETCHING; phase <= PHASE_READING_STREAM; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link)
            request->is_overtaken |= range_touches(op_blocks(request->op), range);
    }
}

/* Blocks that the read has taken from the cache do not need the stream. */
static bool needs_stream(const struct request *request, struct range range)
{
    struct range span = op_blocks(request->op);

    EACH_BIT (i, range_touches(span, range) ? ~request->room->reader.skipped_blocks : 0) {
        uint64_t start = span.start + i * BLOCK_BYTES;

        if (range_touches((struct range){start, start + BLOCK_BYTES}, range))
            return true;
    }
    return false;
}

void read_repeat(struct client_volume *volume, struct range range)
{
    for (enum request_phase phase = PHASE_FETCHING; phase <= PHASE_READING_STREAM; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            if ((phase != PHASE_FETCHING && !request->is_stalled) || !needs_stream(request, range))
                continue;
            volume->repeated_reads += !request->is_repeated;
            request->is_repeated = true;
            read_restart(request);
        }
    }
}

bool read_delays_cleaning(struct client_volume *volume, struct range range)
{
    if (volume->repeated_reads == 0)
        return false;
    LIST_EACH (request, &volume->phases[PHASE_FETCHING], struct request, link) {
        if (request->is_repeated && needs_stream(request, range))
            return true;
    }
    return false;
}
