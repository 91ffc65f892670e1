#include "client/cache/disk/reader.h"

enum {
    CALLS_MAX = 128,
    BUFFERS_MAX = 384,
};

/* Reads adjacent blocks that are in adjacent slots. It has its own buffers, so that the read can
 * end while a hung disk keeps the call. */
struct read_call {
    struct cache_call data_call;
    struct cache_call summary_call; /* runs beside it, if the checksums are not in RAM */
    size_t pending_count;           /* of those two */
    bool is_rejected;               /* the blocks cannot be used, whatever their data */
    struct cache_reader *reader;
    struct cache_read *read; /* NULL if that has ended */
    struct list link;
    struct segment_ref segment;
    struct block_identity first;
    size_t first_slot, count;
    uint64_t checksums[CACHE_SEGMENT_SLOTS]; /* from the first slot on */
    struct page *summary_buffer, *buffers[CACHE_SEGMENT_SLOTS];
    struct iovec parts[CACHE_SEGMENT_SLOTS];
};

static void start_queued(struct cache_reader *reader);

void cache_read_cancel(struct cache_read *read)
{
    if (!list_is_linked(&read->link))
        return;
    list_remove(&read->link);
    LIST_EACH (call, &read->calls, struct read_call, link) {
        call->read = NULL;
        list_remove(&call->link);
    }
}

static void end(struct cache_read *read)
{
    cache_read_cancel(read);
    read->done(read);
}

/* Results. */

static void deliver(struct cache_read *read, size_t index, struct page *page)
{
    read->pages[index] = page;
    read->found |= bit(index);
}

/* A segment that has been reused since the call began says nothing about the disk. */
static void report_damage(const struct read_call *call)
{
    if (cache_segments_hold(&call->reader->contents->segments, call->segment))
        cache_device_complain(call->reader->device, CACHE_DAMAGED,
                              "has blocks with wrong checksums, which are dropped; unless this "
                              "host has just lost power, check the disk");
}

static void reject(const struct read_call *call, size_t at)
{
    struct cache_contents *contents = call->reader->contents;
    uint32_t slot = call->segment.number * CACHE_SEGMENT_SLOTS + (uint32_t)(call->first_slot + at);

    if (cache_segments_hold(&contents->segments, call->segment) && contents->index.slots[slot].key)
        cache_contents_remove(contents, slot);
}

static void take_block(const struct read_call *call, size_t at)
{
    const uint8_t *data = call->buffers[at]->bytes;
    struct block_identity identity = call->first;
    struct page *page;

    identity.block += at;
    if (cache_block_checksum(&identity, data) != call->checksums[at]) {
        report_damage(call);
        reject(call, at);
        return;
    }
    page = page_new(call->reader->pages);
    memcpy(page->bytes, data, BLOCK_BYTES);
    deliver(call->read, identity.block - call->read->first_block, page);
}

static void part_ended(struct read_call *call, bool is_good)
{
    struct cache_reader *reader = call->reader;
    struct cache_read *read = call->read;

    call->is_rejected |= !is_good;
    if (--call->pending_count > 0)
        return;
    for (size_t at = 0; at < call->count; at++) {
        if (call->is_rejected)
            reject(call, at);
        else if (read)
            take_block(call, at);
        page_drop(call->buffers[at]);
    }
    list_remove(&call->link);
    pool_give(&reader->calls, call);
    if (read && !read->wanted && list_is_empty(&read->calls))
        end(read);
    start_queued(reader);
}

static void data_ended(struct cache_call *ended, int result)
{
    part_ended(container_of(ended, struct read_call, data_call), result == 0);
}

static void copy_checksums(struct read_call *call, const uint64_t *of_segment)
{
    memcpy(call->checksums, of_segment + call->first_slot, call->count * sizeof *of_segment);
}

static bool take_summary(struct read_call *call)
{
    struct segment_summary summary;
    enum cache_summary_check check =
        cache_summary_decode(&summary, call->segment.nonce, call->summary_buffer->bytes);

    if (check == CACHE_SUMMARY_DAMAGED)
        report_damage(call);
    if (check != CACHE_SUMMARY_GOOD)
        return false;
    copy_checksums(call, summary.checksums);
    checksum_table_put(&call->reader->contents->checksums, call->segment, summary.checksums);
    return true;
}

static void summary_ended(struct cache_call *ended, int result)
{
    struct read_call *call = container_of(ended, struct read_call, summary_call);
    bool is_good = result == 0 && take_summary(call);

    page_drop(call->summary_buffer);
    part_ended(call, is_good);
}

/* Starting. */

static uint32_t find(const struct cache_reader *reader, const struct cache_read *read, size_t index)
{
    const struct cache_chunk *chunk =
        cache_contents_chunk(reader->contents, read->volume, read->first_block + index);

    if (!chunk || (read->is_for_peer ? chunk->generation <= read->newest_mark
                                     : chunk->state != CHUNK_CURRENT))
        return NO_SLOT;
    return cache_contents_find(reader->contents, chunk, read->first_block + index);
}

static void get_checksums(struct read_call *call, uint64_t segment_offset)
{
    struct cache_reader *reader = call->reader;
    const uint64_t *known = checksum_table_find(&reader->contents->checksums, call->segment);

    if (known) {
        copy_checksums(call, known);
        return;
    }
    call->pending_count++;
    call->summary_buffer = page_new(&reader->buffers);
    call->summary_call = (struct cache_call){.done = summary_ended};
    cache_device_transfer(reader->device, &call->summary_call, IO_READ,
                          (struct iovec){call->summary_buffer->bytes, BLOCK_BYTES}, segment_offset);
}

static void submit(struct cache_reader *reader, struct cache_read *read, size_t index,
                   uint32_t slot, size_t count)
{
    const struct cache_contents *contents = reader->contents;
    struct read_call *call = pool_take_unzeroed(&reader->calls);
    uint32_t number = slot / CACHE_SEGMENT_SLOTS;
    uint64_t segment_offset = cache_segment_offset(&contents->layout, number);

    call->pending_count = 1;
    call->is_rejected = false;
    call->reader = reader;
    call->read = read;
    call->link = (struct list){0};
    call->segment = (struct segment_ref){number, contents->segments.all[number].nonce};
    call->first =
        (struct block_identity){read->volume->id, read->volume->map_id, read->first_block + index};
    call->first_slot = slot % CACHE_SEGMENT_SLOTS;
    call->count = count;
    for (size_t at = 0; at < count; at++) {
        call->buffers[at] = page_new(&reader->buffers);
        call->parts[at] = (struct iovec){call->buffers[at]->bytes, BLOCK_BYTES};
    }
    call->data_call = (struct cache_call){
        .done = data_ended,
        .request = {.action = IO_READ,
                    .parts = call->parts,
                    .part_count = count,
                    .offset = segment_offset + cache_slot_offset(call->first_slot)}};
    list_append(&read->calls, &call->link);
    get_checksums(call, segment_offset);
    cache_device_submit(reader->device, &call->data_call);
}

/* How many of the wanted blocks from `index` on lie in the slots from `slot` on. */
static size_t run_length(const struct cache_reader *reader, const struct cache_read *read,
                         size_t index, uint32_t slot)
{
    size_t count = 1;

    while ((slot + count) % CACHE_SEGMENT_SLOTS != 0 && index + count < 64 &&
           (read->wanted & bit(index + count)) && find(reader, read, index + count) == slot + count)
        count++;
    return count;
}

/* Deals with the first of the wanted blocks, and any that follow it on the disk. Returns how many
 * that were, or 0 if it has to wait for a call or for buffers. */
static size_t start_run(struct cache_reader *reader, struct cache_read *read, size_t index)
{
    struct cache_contents *contents = reader->contents;
    uint32_t slot = find(reader, read, index);
    size_t count = 1;

    if (slot == NO_SLOT)
        return 1;
    if (contents->segments.all[slot / CACHE_SEGMENT_SLOTS].state == SEGMENT_BUFFERED) {
        deliver(read, index, page_new(reader->pages));
        memcpy(read->pages[index]->bytes, cache_writer_data(reader->writer, slot), BLOCK_BYTES);
    } else if (cache_device_takes_reads(reader->device)) {
        count = run_length(reader, read, index, slot);
        if (reader->calls.used == CALLS_MAX || reader->buffers.headers.used + count >= BUFFERS_MAX)
            return 0;
        submit(reader, read, index, slot, count);
    }
    for (size_t at = 0; at < count; at++)
        cache_index_set_hit(&contents->index, slot + (uint32_t)at, true);
    return count;
}

/* Returns false if the read has to wait for a call or for buffers. */
static bool advance(struct cache_reader *reader, struct cache_read *read)
{
    while (read->wanted) {
        size_t index = (size_t)__builtin_ctzll(read->wanted),
               count = start_run(reader, read, index);

        if (count == 0)
            return false;
        read->wanted &= ~(first_bits(count) << index);
    }
    list_move(&reader->started, &read->link);
    if (list_is_empty(&read->calls))
        end(read);
    return true;
}

static void start_queued(struct cache_reader *reader)
{
    struct cache_read *read;

    while ((read = LIST_FRONT(&reader->queued, struct cache_read, link)) && advance(reader, read))
        continue;
}

void cache_reader_start(struct cache_reader *reader, struct cache_read *read)
{
    bool is_first = list_is_empty(&reader->queued);

    list_move(&reader->queued, &read->link);
    /* Only a read that needs the disk waits its turn. */
    EACH_BIT (i, is_first ? 0 : read->wanted) {
        if (find(reader, read, i) != NO_SLOT)
            return;
    }
    advance(reader, read);
}

void cache_read_prepare(struct cache_read *read, struct cached_volume *volume)
{
    read->volume = volume;
    read->found = 0;
    read->link = (struct list){0};
    list_init(&read->calls);
}

void cache_reader_give_up(struct cache_reader *reader)
{
    struct cache_read *read;

    list_splice(&reader->started, &reader->queued);
    while ((read = LIST_FRONT(&reader->started, struct cache_read, link)))
        end(read);
}

void cache_reader_init(struct cache_reader *reader, struct cache_writer *writer,
                       struct page_pool *pages)
{
    struct io *io = writer->contents->io;

    *reader = (struct cache_reader){
        .contents = writer->contents, .writer = writer, .device = writer->device, .pages = pages};
    page_pool_init(&reader->buffers, io, BUFFERS_MAX);
    pool_init(&reader->calls, io, sizeof(struct read_call), CALLS_MAX);
    list_init(&reader->queued);
    list_init(&reader->started);
}
