#include "client/cache/disk/saver.h"

enum {
    /* A checkpoint is written only once the segments since the last one are this many times its
     * size. That bounds both the extra writes, and what a start after a crash has to read. */
    SEGMENT_BYTES_PER_SAVED_BYTE = 16,
    CHECKPOINTS_IN_CREDIT_MAX = 4,
    CHECKPOINT_MS = 1000,
    SYNC_MS = 5000,
    RETRY_MS = 1000,
};

static struct io *io_of(const struct cache_saver *saver)
{
    return saver->contents->io;
}

static void start_call(struct cache_saver *saver, enum saver_state state, size_t length,
                       uint64_t offset)
{
    saver->state = state;
    if (length == 0)
        saver->synced_bytes = saver->writer->written_bytes;
    saver->call.is_durable = state == SAVER_COMMITTING;
    cache_device_transfer(saver->device, &saver->call, length ? IO_WRITE : IO_SYNC,
                          (struct iovec){saver->buffer, length}, offset);
}

/* Filling the blocks. */

static void take_chunks(struct cache_saver *saver, struct saved_block *saved)
{
    const struct cache_chunks *chunks = &saver->contents->chunks;

    saved->kind = SAVED_CHUNKS;
    while (saved->count < SAVED_CHUNKS_PER_BLOCK && saver->next_chunk < chunks->last_id) {
        const struct cache_chunk *chunk = &chunks->all[++saver->next_chunk];

        if (cache_chunk_is_live(chunk) && chunk->block_count > 0)
            saved->chunks[saved->count++] =
                (struct saved_chunk){saver->next_chunk, chunk->generation, chunk->volume->id,
                                     chunk->volume->map_id, chunk->number};
    }
    if (saver->next_chunk < chunks->last_id)
        return;
    saver->part = PART_PROBATION;
    cache_segments_rewind(&saver->contents->segments, QUEUE_PROBATION);
}

static void describe(const struct cache_contents *contents, uint32_t number,
                     struct saved_segment *saved)
{
    const struct cache_segment *segment = &contents->segments.all[number];

    saved->ref = (struct segment_ref){number, segment->nonce};
    saved->queue = segment->state;
    for (uint32_t i = 0, slot = number * CACHE_SEGMENT_SLOTS; i < CACHE_SEGMENT_SLOTS;
         i++, slot++) {
        uint64_t block;

        saved->keys[i] =
            cache_contents_at(contents, slot, &block) ? contents->index.slots[slot].key : 0;
    }
}

static void take_segments(struct cache_saver *saver, struct saved_block *saved)
{
    struct cache_segments *segments = &saver->contents->segments;

    saved->kind = SAVED_SEGMENTS;
    while (saved->count < SAVED_SEGMENTS_PER_BLOCK && saver->part != PART_NOTHING) {
        uint32_t number = cache_segments_next(segments);

        if (number != NO_SEGMENT)
            describe(saver->contents, number, &saved->segments[saved->count++]);
        else if (++saver->part == PART_MAIN)
            cache_segments_rewind(segments, QUEUE_MAIN);
    }
}

/* Segments that are promoted meanwhile come twice, so the area can run out. Any prefix of a
 * checkpoint is valid. */
static void write_more(struct cache_saver *saver)
{
    const struct cache_layout *layout = &saver->contents->layout;
    struct cache_header *header = &saver->next_header;
    uint64_t offset = (uint64_t)header->checkpoint_blocks * BLOCK_BYTES;
    size_t length = 0;

    while (length < CACHE_SEGMENT_BYTES && offset + length < layout->area_bytes &&
           saver->part != PART_NOTHING) {
        struct saved_block saved;

        saved.count = 0;
        (saver->part == PART_CHUNKS ? take_chunks : take_segments)(saver, &saved);
        if (saved.count == 0)
            continue;
        saved_block_encode(&saved, header->checkpoint_nonce, saver->buffer + length);
        length += BLOCK_BYTES;
        header->checkpoint_blocks++;
    }
    start_call(saver, length ? SAVER_WRITING : SAVER_SYNCING, length,
               cache_area_offset(layout, header->checkpoint_area) + offset);
}

/* Steps. */

static void prepare_header(struct cache_saver *saver)
{
    saver->next_header = saver->header;
    saver->next_header.sequence++;
    for (enum cache_queue_kind queue = 0; queue < QUEUE_KINDS; queue++)
        saver->next_header.next[queue] = cache_writer_unwritten(saver->writer, queue);
}

static void commit(struct cache_saver *saver)
{
    cache_header_encode(&saver->next_header, saver->buffer);
    start_call(saver, SAVER_COMMITTING, BLOCK_BYTES,
               saver->next_header.sequence % CACHE_HEADER_COPIES * CACHE_HEADER_STRIDE_BYTES);
}

static void begin_checkpoint(struct cache_saver *saver)
{
    prepare_header(saver);
    saver->next_header.checkpoint_area ^= 1;
    saver->next_header.checkpoint_blocks = 0;
    saver->next_header.checkpoint_nonce = io_random(io_of(saver));
    saver->saving_changes = saver->contents->change_count;
    saver->part = PART_CHUNKS;
    saver->next_chunk = 0;
    write_more(saver);
}

static void call_ended(struct cache_call *call, int result)
{
    struct cache_saver *saver = container_of(call, struct cache_saver, call);
    uint64_t now_ms = io_now_ms(io_of(saver));

    if (result == 0 && saver->state == SAVER_WRITING) {
        write_more(saver);
        return;
    }
    if (result == 0 && saver->state == SAVER_SYNCING) {
        commit(saver);
        return;
    }
    if (result == 0 && saver->state == SAVER_COMMITTING) {
        saver->header = saver->next_header;
        saver->saved_changes = saver->saving_changes;
    }
    saver->has_failed = result < 0;
    if (saver->state != SAVER_SYNCING_SEGMENTS)
        saver->saved_ms = now_ms;
    saver->synced_ms = now_ms;
    saver->state = SAVER_IDLE;
    io_soon(io_of(saver), &saver->review);
}

/* When to save. */

/* What a checkpoint costs now, in bytes of segments. */
static uint64_t price_bytes(const struct cache_contents *contents)
{
    const struct segment_list *lists = contents->segments.lists;
    uint64_t blocks = cache_checkpoint_blocks(
        contents->chunks.last_id, (uint64_t)lists[QUEUE_PROBATION].count + lists[QUEUE_MAIN].count);

    return (1 + blocks) * BLOCK_BYTES * SEGMENT_BYTES_PER_SAVED_BYTE;
}

static void decide(struct io_timer *timer)
{
    struct cache_saver *saver = container_of(timer, struct cache_saver, timer);
    uint64_t now_ms = io_now_ms(io_of(saver)), written = saver->writer->written_bytes;
    uint64_t price = price_bytes(saver->contents);
    uint64_t credit = min_u64(written - saver->spent_bytes, CHECKPOINTS_IN_CREDIT_MAX * price);
    bool is_requested = saver->saved_changes < saver->requested_changes;
    bool is_affordable = saver->saved_changes < saver->contents->change_count && credit >= price;

    if (saver->state != SAVER_IDLE ||
        (!is_requested && !is_affordable && saver->synced_bytes == written))
        return;
    if (!cache_device_takes_writes(saver->device) ||
        (saver->has_failed && now_ms < saver->saved_ms + RETRY_MS)) {
        io_timer_set(io_of(saver), timer, now_ms + RETRY_MS);
    } else if (is_requested || (is_affordable && now_ms >= saver->saved_ms + CHECKPOINT_MS)) {
        saver->spent_bytes = written - (credit - min_u64(credit, price));
        begin_checkpoint(saver);
    } else if (saver->synced_bytes < written && now_ms >= saver->synced_ms + SYNC_MS) {
        start_call(saver, SAVER_SYNCING_SEGMENTS, 0, 0);
    } else {
        io_timer_set(io_of(saver), timer, now_ms + CHECKPOINT_MS / 4);
    }
}

/* It runs with nearly every change, so it leaves the work to the timer. */
static void review(struct io_task *task)
{
    struct cache_saver *saver = container_of(task, struct cache_saver, review);

    if (saver->timer.order == 0 && saver->state == SAVER_IDLE)
        io_timer_set(io_of(saver), &saver->timer, io_recent_ms(io_of(saver)) + CHECKPOINT_MS / 4);
}

bool cache_saver_catch_up(struct cache_saver *saver, uint64_t change_count)
{
    saver->requested_changes = max_u64(saver->requested_changes, change_count);
    decide(&saver->timer);
    return saver->saved_changes >= change_count;
}

/* The writer starts new segments, which only a new header can lead to. */
void cache_saver_start(struct cache_saver *saver, const struct cache_header *header,
                       bool is_outdated)
{
    saver->header = *header;
    saver->saved_changes = saver->saving_changes = saver->requested_changes = 0;
    saver->spent_bytes = saver->synced_bytes = saver->writer->written_bytes;
    if (is_outdated) {
        saver->requested_changes = saver->contents->change_count;
        begin_checkpoint(saver);
        return;
    }
    saver->saved_changes = saver->saving_changes = saver->contents->change_count;
    prepare_header(saver);
    commit(saver);
}

void cache_saver_stop(struct cache_saver *saver)
{
    saver->state = SAVER_STOPPED;
}

void cache_saver_init(struct cache_saver *saver, struct cache_writer *writer, uint8_t *buffer)
{
    *saver = (struct cache_saver){.review.run = review,
                                  .contents = writer->contents,
                                  .writer = writer,
                                  .device = writer->device,
                                  .call.done = call_ended,
                                  .timer.fire = decide};
    saver->buffer = buffer;
}
