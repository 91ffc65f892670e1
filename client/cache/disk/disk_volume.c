#include "client/cache/disk/disk_volume.h"

enum {
    REPORT_DELAY_MS = 50,
    SCAN_SHARE = 16, /* of the cache */
};

#define SCAN_BYTES_MAX (32 * MIB)

static struct cache_contents *contents_of(const struct disk_volume *volume)
{
    return volume->validator.reader->contents;
}

static struct cache_writer *writer_of(const struct disk_volume *volume)
{
    return volume->validator.reader->writer;
}

static bool is_loaded(const struct disk_volume *volume)
{
    return volume && *volume->validator.is_loaded;
}

/* Telling the coordinator. */

static void report(struct io_timer *timer)
{
    struct disk_volume *volume = container_of(timer, struct disk_volume, report_timer);
    struct disk_chunks_message message = {.volume_id = volume->validator.info->id,
                                          .map_id = volume->cached.map_id};
    bool has_blocks =
        is_loaded(volume) && volume->cached.block_count && volume->cached.id == message.volume_id;

    if (!cache_validator_can_ask(&volume->validator) || !(has_blocks || volume->has_reported))
        return;
    EACH_CACHE_CHUNK (chunk, &contents_of(volume)->chunks) {
        if (has_blocks && chunk->volume == &volume->cached && cache_chunk_is_live(chunk) &&
            chunk->block_count > 0)
            bitmap_add(message.chunks.bits, chunk->number % CHUNK_SET_BITS);
    }
    volume->has_reported = has_blocks;
    session_send(volume->validator.session, MESSAGE_FROM(disk_chunks, message));
}

static void report_soon(struct io_task *task)
{
    struct disk_volume *volume = container_of(task, struct disk_volume, holdings_changed);
    struct io *io = contents_of(volume)->io;

    if (volume->is_shared)
        io_timer_by(io, &volume->report_timer, io_now_ms(io) + REPORT_DELAY_MS);
}

/* Reading. */

void disk_volume_read(struct disk_volume *volume, struct cache_read *read)
{
    cache_read_prepare(read, &volume->cached);
    read->is_for_peer = false;
    cache_validator_read(&volume->validator, read);
}

void disk_volume_read_for_peer(struct disk_volume *volume, uint64_t map_id, struct cache_read *read)
{
    cache_read_prepare(read, &volume->cached);
    read->is_for_peer = true;
    if (!is_loaded(volume) || volume->cached.map_id != map_id ||
        volume->cached.id != volume->validator.info->id)
        read->wanted = 0;
    cache_reader_start(volume->validator.reader, read);
}

void disk_volume_note_server_read(struct disk_volume *volume, uint64_t duration_us)
{
    if (volume)
        cache_device_note_server_read(writer_of(volume)->device, duration_us);
}

/* Filling. */

static struct range range_of(uint64_t block)
{
    return (struct range){block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES};
}

/* Dirty data may yet be rolled back. A short last block changes when the volume grows. */
static bool is_cacheable(const struct disk_volume *volume, uint64_t block)
{
    struct range range = range_of(block);
    uint64_t end = range.end;

    return range.end <= volume->validator.info->size &&
           (!volume->stream ||
            (!stream_find(volume->stream, range.start, &end) && end == range.end));
}

static bool has_free_segment(const struct disk_volume *volume)
{
    return cache_segments_find_free(&contents_of(volume)->segments) != NO_SEGMENT &&
           !cache_device_is_full(writer_of(volume)->device);
}

void disk_volume_offer(struct disk_volume *volume, uint64_t block, const struct page *page,
                       unsigned op_flags)
{
    struct cache_chunk *chunk =
        is_loaded(volume) && volume->validator.is_map_confirmed
            ? cache_contents_chunk(contents_of(volume), &volume->cached, block)
            : NULL;

    /* If all the blocks come from RAM, no read has asked about their chunk. */
    if (is_loaded(volume) && (op_flags & OP_WARM))
        cache_validator_prepare(&volume->validator, block);
    if (!chunk || chunk->generation == 0 ||
        ((op_flags & OP_DISK_SCAN) && !has_free_segment(volume)) ||
        cache_contents_find(contents_of(volume), chunk, block) != NO_SLOT ||
        !is_cacheable(volume, block))
        return;
    cache_writer_add(writer_of(volume), chunk, block, page,
                     op_flags & OP_WARM ? QUEUE_MAIN
                                        : cache_eviction_queue_for(writer_of(volume)->eviction,
                                                                   &volume->cached, block));
}

bool disk_volume_is_warm(const struct disk_volume *volume, uint64_t block)
{
    const struct cache_chunk *chunk =
        is_loaded(volume) ? cache_contents_chunk(contents_of(volume), &volume->cached, block)
                          : NULL;

    return !is_cacheable(volume, block) ||
           (chunk && chunk->state == CHUNK_CURRENT &&
            cache_contents_find(contents_of(volume), chunk, block) != NO_SLOT);
}

bool disk_volume_is_usable(const struct disk_volume *volume)
{
    return is_loaded(volume) && volume->validator.is_map_confirmed &&
           cache_device_takes_writes(writer_of(volume)->device);
}

uint64_t disk_volume_scan_bytes(const struct disk_volume *volume)
{
    return is_loaded(volume)
               ? min_u64(contents_of(volume)->layout.bytes / SCAN_SHARE, SCAN_BYTES_MAX)
               : UINT64_MAX;
}

/* Writing. */

void disk_volume_note_write(struct disk_volume *volume, const struct record *record)
{
    struct cache_contents *contents = is_loaded(volume) ? contents_of(volume) : NULL;
    uint64_t block = record->offset / BLOCK_BYTES;
    uint32_t slot;

    if (!contents)
        return;
    if (record->kind != RECORD_DATA) {
        cache_contents_forget(contents, &volume->cached,
                              (struct range){record->offset, record->offset + record->length});
        return;
    }
    cache_validator_prepare(&volume->validator, block);
    slot = cache_contents_find(contents, cache_contents_chunk(contents, &volume->cached, block),
                               block);
    if (slot == NO_SLOT)
        return;
    cache_eviction_note_overwrite(writer_of(volume)->eviction, slot);
    cache_contents_remove(contents, slot);
}

void disk_volume_note_destage(struct disk_volume *volume, const struct op *op)
{
    struct range range = {op->offset, op_end(op)};

    if (!is_loaded(volume))
        return;
    cache_validator_note_destage(&volume->validator, range);
    for (size_t i = 0; i < op_page_count(op); i++) {
        uint64_t block = op->offset / BLOCK_BYTES + i;

        if (range_covers(range, range_of(block)) &&
            ranges_cover(volume->validator.leased, range_of(block)))
            disk_volume_offer(volume, block, op->pages[i], 0);
    }
}

/* Other events. */

/* The saved index knows nothing of the writes that this client has made since. */
static void forget_dirty(struct disk_volume *volume)
{
    for (uint64_t offset = 0, end; volume->stream && offset < RANGE_ALL.end; offset = end) {
        end = RANGE_ALL.end;
        if (stream_find(volume->stream, offset, &end))
            cache_contents_forget(contents_of(volume), &volume->cached,
                                  (struct range){offset, end});
    }
}

void disk_volume_note_loading(struct disk_volume *volume)
{
    if (is_loaded(volume))
        forget_dirty(volume);
    cache_validator_note_loading(&volume->validator);
    report_soon(&volume->holdings_changed);
}

void disk_volume_drop(struct disk_volume *volume)
{
    if (is_loaded(volume))
        cache_validator_drop_all(&volume->validator);
}

void disk_volume_set_stream(struct disk_volume *volume, const struct stream *stream)
{
    if (volume)
        volume->stream = stream;
}

void disk_volume_begin_session(struct disk_volume *volume)
{
    if (!volume)
        return;
    volume->has_reported = false;
    cache_validator_begin_session(&volume->validator);
}

void disk_volume_note_described(struct disk_volume *volume)
{
    if (volume)
        report_soon(&volume->holdings_changed);
}

void disk_volume_note_grant(struct disk_volume *volume, struct range range)
{
    if (volume)
        cache_validator_note_grant(&volume->validator, range);
}

enum handler_result disk_volume_take_message(struct disk_volume *volume,
                                             const struct message *message)
{
    if (volume)
        return cache_validator_take_message(&volume->validator, message);
    return message->type == MESSAGE_MAP_RETIRED ? HANDLER_DONE : HANDLER_INVALID;
}

void disk_volume_init(struct disk_volume *volume, const char *name, bool is_shared)
{
    volume->is_shared = is_shared;
    volume->holdings_changed.run = report_soon;
    volume->report_timer.fire = report;
    volume->validator.volume = &volume->cached;
    cache_validator_init(&volume->validator);
    cache_chunks_add_volume(&contents_of(volume)->chunks, &volume->cached, name,
                            &volume->holdings_changed);
}
