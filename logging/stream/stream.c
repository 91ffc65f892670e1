#include "logging/stream/stream.h"

#include "cluster/messages/replica_set.h"

enum {
    WINDOW_MIN = 8,
    /* For zeros and gaps, which take almost no log space. A process that opens a log needs as many
     * extents as the process that wrote it, so their number depends only on the size of the
     * ring. */
    SPARE_EXTENTS = 65536,
};

static struct stream *stream_of(const struct log_user *user)
{
    return container_of(user, struct stream, log_user);
}

static void credit_freed(struct credit_pool *pool)
{
    streams_wake(container_of(pool, struct streams, credit));
}

/* Each stream may exceed the limit by one. The total is doubled, because pages that a stream has
 * dropped can stay in a link's queue or in a commit. */
void streams_reserve_pages(struct page_pool *pages, uint64_t ram_pages)
{
    page_pool_reserve(pages, 2 * (ram_pages + STREAMS_MAX));
}

void streams_init(struct streams *streams, struct io *io, struct log *log, uint64_t ram_pages,
                  uint64_t expected, size_t limit)
{
    uint64_t live_blocks = log ? log->ring.plan.live_blocks : 0;
    uint64_t window = min_u64(ram_pages / (2 * expected), STREAM_WINDOW_MAX);
    /* Each stream may exceed the limit by one credit, which the ring's reserve must cover. */
    size_t capacity = min_u64(log ? log->ring.blocks / 64 : limit, min_u64(limit, STREAMS_MAX));

    if (log)
        window = min_u64(window,
                         min_u64(log->ring.plan.checkpoint_blocks, live_blocks / (4 * expected)));
    *streams = (struct streams){
        .io = io,
        .log = log,
        .credit = {.io = io,
                   .limit = {.pages = ram_pages,
                             .blocks = live_blocks,
                             .extents = live_blocks + SPARE_EXTENTS},
                   .window = max_u64(window, WINDOW_MIN),
                   .freed = credit_freed},
    };
    list_init(&streams->all);
    pool_init(&streams->pool, io, sizeof(struct stream), capacity);
    pool_init(&streams->usages, io, sizeof(struct volume_usage), capacity);
    pool_init(&streams->extents, io, sizeof(struct extent),
              2 * (streams->credit.limit.extents + ram_pages) +
                  capacity * 2 * (STREAM_CLEAN_RECORDS_MAX + WINDOW_MIN));
}

void streams_set_volume_count(struct streams *streams, size_t writable_count)
{
    streams->credit.has_several_volumes = writable_count > 1;
}

void streams_watch_ram(struct streams *streams, struct io_task *watcher)
{
    streams->credit.ram_watcher = watcher;
}

struct stream *streams_find(const struct streams *streams, uint64_t replica_id)
{
    LIST_EACH (stream, &streams->all, struct stream, link) {
        if (stream->replica_id == replica_id)
            return stream;
    }
    return NULL;
}

static void wake(struct stream *stream)
{
    if (stream->watcher)
        io_soon(stream->streams->io, stream->watcher);
}

void streams_wake(struct streams *streams)
{
    LIST_EACH (stream, &streams->all, struct stream, link)
        wake(stream);
}

/* Credit. */

static struct footprint footprint_of(const struct stream *stream)
{
    return (struct footprint){
        .medium = stream->medium,
        .unlogged = stream_unlogged_count(stream),
        .logged = stream->logged.count,
        .logged_data = stream->logged.data_count,
        .gaps = stream->logged.gap_count,
        .cleaned = stream->open.cleaned_extents + stream->frozen.cleaned_extents,
        .cleaned_data = stream->open.cleaned_data + stream->frozen.cleaned_data,
    };
}

static void update_credit(struct stream *stream)
{
    credit_update(&stream->account, footprint_of(stream));
}

uint64_t stream_top_up(struct stream *stream)
{
    return credit_top_up(&stream->account, footprint_of(stream));
}

void stream_withdraw_credit(struct stream *stream)
{
    credit_withdraw(&stream->account, footprint_of(stream));
}

bool stream_is_crowded(const struct stream *stream)
{
    return credit_is_crowded(&stream->account, footprint_of(stream));
}

/* Opening and dropping. */

static void checkpoint_init(struct checkpoint *checkpoint, struct pool *extents)
{
    *checkpoint = (struct checkpoint){.map.pool = extents};
    list_init(&checkpoint->clean_records);
}

static void checkpoint_clear(struct checkpoint *checkpoint)
{
    extent_map_clear(&checkpoint->map);
    LIST_EACH (clean, &checkpoint->clean_records, struct extent, place)
        extent_free(checkpoint->map.pool, clean);
    checkpoint_init(checkpoint, checkpoint->map.pool);
}

static void place(struct extent *extent)
{
    const struct stream *stream = stream_of(extent->user);

    if (stream->medium == MEDIUM_RAM)
        return;
    page_drop(extent->page);
    extent->page = NULL;
    ring_place(&stream->streams->log->ring, extent);
}

static bool add_checkpoint(struct log_user *user, struct commit *commit, uint64_t spare_blocks)
{
    struct stream *stream = stream_of(user);
    struct checkpoint *checkpoint = &stream->frozen;
    struct record record = {RECORD_CHECKPOINT, checkpoint->sequence, stream->volume_id,
                            checkpoint->is_final, NULL};

    if (!commit_has_room(commit, checkpoint->clean_count + checkpoint->map.count + 1,
                         checkpoint->map.data_count, spare_blocks))
        return false;
    /* Clean records go first. They have already been applied to this checkpoint's extents, so a
     * replay must not apply them to those again. */
    LIST_EACH (clean, &checkpoint->clean_records, struct extent, place)
        commit_add_extent(commit, clean, stream->replica_id);
    for (struct extent *extent = extent_map_from(&checkpoint->map, 0); extent;
         extent = extent_map_next(extent))
        commit_add_extent(commit, extent, stream->replica_id);
    checkpoint->block = commit_add(commit, stream->replica_id, &record);
    return true;
}

static void checkpoint_logged(struct log_user *user)
{
    struct stream *stream = stream_of(user);
    struct checkpoint *frozen = &stream->frozen;

    extent_map_merge(&stream->logged, &frozen->map, place);
    stream->marker.sequence = frozen->sequence;
    stream->marker.length = frozen->is_final;
    stream->marker.block = frozen->block;
    place(&stream->marker);
    checkpoint_clear(frozen);
    stream->checkpoint_state = CHECKPOINT_NONE;
    update_credit(stream);
    wake(stream);
}

static void data_lost(struct log_user *user, struct extent *extent)
{
    struct stream *stream = stream_of(user);

    extent_map_forget_data(&stream->logged, extent);
    stream->damage_count++;
    wake(stream);
}

static void join_volume(struct stream *stream, uint64_t volume_id)
{
    stream->volume_id = stream->marker.offset = volume_id;
    LIST_EACH (other, &stream->streams->all, struct stream, link) {
        if (other->volume_id == volume_id && other->usage)
            stream->usage = other->usage;
    }
    if (!stream->usage)
        stream->usage = pool_take(&stream->streams->usages);
    stream->usage->stream_count++;
    stream->account.volume_charge = &stream->usage->charge;
}

/* The stream must have no charge. */
static void leave_volume(struct stream *stream)
{
    if (--stream->usage->stream_count == 0)
        pool_give(&stream->streams->usages, stream->usage);
    stream->usage = NULL;
}

struct stream *stream_new(struct streams *streams, uint64_t replica_id, uint64_t volume_id,
                          enum medium medium)
{
    static const struct log_user_handler handler = {add_checkpoint, checkpoint_logged, data_lost};
    struct stream *stream = pool_try(&streams->pool);

    if (!stream)
        return NULL;
    ASSERT(streams->log || medium == MEDIUM_RAM);
    stream->streams = streams;
    stream->replica_id = replica_id;
    stream->log_user = (struct log_user){.handler = &handler, .replica_id = replica_id};
    stream->account.pool = &streams->credit;
    stream->medium = medium;
    checkpoint_init(&stream->open, &streams->extents);
    checkpoint_init(&stream->frozen, &streams->extents);
    stream->logged.pool = &streams->extents;
    stream->marker = (struct extent){.user = &stream->log_user, .kind = RECORD_CHECKPOINT};
    join_volume(stream, volume_id);
    list_init(&stream->log_user.unplaced);
    list_append(&streams->all, &stream->link);
    return stream;
}

void stream_drop(struct stream *stream)
{
    struct streams *streams = stream->streams;

    list_remove(&stream->link);
    if (streams->log)
        log_drop(streams->log, &stream->log_user);
    checkpoint_clear(&stream->open);
    checkpoint_clear(&stream->frozen);
    extent_map_clear(&stream->logged);
    list_remove(&stream->marker.place);
    stream_withdraw_credit(stream);
    leave_volume(stream);
    pool_give(&streams->pool, stream);
}

/* Records and checkpoints. */

void stream_advance(struct stream *stream, uint64_t sequence)
{
    stream->last_sequence = max_u64(stream->last_sequence, sequence);
}

void stream_write(struct stream *stream, const struct record *record)
{
    struct extent *extent = extent_new(&stream->streams->extents, &stream->log_user, record);

    ASSERT(stream->account.credit > 0 &&
           (record->kind < RECORD_CLEAN || record->kind == RECORD_TRIM));
    stream->account.credit--;
    stream_advance(stream, record->sequence);
    /* Compute the checksum while the page is still in the CPU cache. */
    if (record->kind == RECORD_DATA)
        extent->crc = crc32c(record->page->bytes, BLOCK_BYTES);
    extent_map_put(&stream->open.map, extent);
}

static void clean_from(struct extent_map *map, const struct record *clean)
{
    extent_map_carve(map, (struct range){clean->offset, clean->offset + clean->length},
                     clean->sequence);
}

void stream_mark_clean(struct stream *stream, const struct record *clean)
{
    struct checkpoint *open = &stream->open;
    struct extent_map *maps[] = {&open->map, &stream->frozen.map, &stream->logged};

    for (size_t i = 0; i < COUNT_OF(maps); i++) {
        uint64_t count = maps[i]->count, data_count = maps[i]->data_count;

        clean_from(maps[i], clean);
        if (stream->medium == MEDIUM_LOG) {
            open->cleaned_extents += count - min_u64(count, maps[i]->count);
            open->cleaned_data += data_count - min_u64(data_count, maps[i]->data_count);
        }
    }
    if (stream->medium == MEDIUM_LOG) {
        ASSERT(open->clean_count < STREAM_CLEAN_RECORDS_MAX);
        open->clean_count++;
        list_append(&open->clean_records,
                    &extent_new(open->map.pool, &stream->log_user, clean)->place);
        log_note_clean(stream->streams->log);
    }
    update_credit(stream);
}

void stream_freeze(struct stream *stream, bool is_final)
{
    struct checkpoint *open = &stream->open, *frozen = &stream->frozen;

    ASSERT(!stream_is_checkpointing(stream) && stream->medium != MEDIUM_GAPS);
    *frozen = *open;
    list_init(&frozen->clean_records);
    list_splice(&frozen->clean_records, &open->clean_records);
    checkpoint_init(open, frozen->map.pool);
    frozen->sequence = stream->last_sequence;
    frozen->is_final = is_final || stream_is_final(stream);
    stream->checkpoint_state = CHECKPOINT_HELD;
}

void stream_log_frozen(struct stream *stream)
{
    ASSERT(stream->checkpoint_state == CHECKPOINT_HELD);
    stream->checkpoint_state = CHECKPOINT_LOGGING;
    if (stream->medium == MEDIUM_RAM) {
        checkpoint_logged(&stream->log_user);
        return;
    }
    stream->log_user.is_in_log = true;
    log_add_checkpoint(stream->streams->log, &stream->log_user);
}

void stream_checkpoint(struct stream *stream, bool is_final)
{
    stream_freeze(stream, is_final);
    stream_log_frozen(stream);
}

void stream_forget_data(struct stream *stream, uint64_t sequence)
{
    struct extent_map *open = &stream->open.map;

    ASSERT(stream->medium == MEDIUM_GAPS);
    for (struct extent *extent = extent_map_from(open, 0), *next; extent; extent = next) {
        next = extent_map_next(extent);
        if (extent->sequence > sequence)
            continue;
        if (extent->kind == RECORD_DATA)
            extent_map_forget_data(open, extent);
        extent_map_take(open, extent);
        extent_map_put(&stream->logged, extent);
    }
    update_credit(stream);
}

bool stream_seal(struct stream *stream)
{
    stream_withdraw_credit(stream);
    if (stream->absent_count > 0)
        return false;
    if (stream->medium == MEDIUM_GAPS) {
        stream->medium = MEDIUM_LOG;
        for (struct extent *at = extent_map_from(&stream->logged, 0); at; at = extent_map_next(at))
            list_append(&stream->log_user.unplaced, &at->place);
    }
    if (stream->checkpoint_state == CHECKPOINT_HELD)
        stream_log_frozen(stream);
    if (stream_is_checkpointing(stream))
        return false;
    if (stream_is_final(stream) && stream_logged_sequence(stream) == stream->last_sequence)
        return true;
    stream_checkpoint(stream, true);
    return !stream_is_checkpointing(stream);
}

void stream_note_absent(struct stream *stream)
{
    stream->absent_count++;
}

void stream_note_present(struct stream *stream)
{
    stream->absent_count--;
}

void stream_note_unrecoverable(struct stream *stream)
{
    stream->is_unrecoverable = true;
}

/* For the scan. */

void stream_replay(struct stream *stream, const struct entry *entry, uint32_t block)
{
    const struct record *record = &entry->record;
    struct extent *extent = &stream->marker;

    stream->log_user.is_in_log = true;
    if (record->kind == RECORD_CLEAN) {
        clean_from(&stream->logged, record);
        return;
    }
    if (record->kind == RECORD_CHECKPOINT) {
        stream->last_sequence = extent->sequence = record->sequence;
        /* A scan learns the volume only here. The stream has no charge until the scan ends. */
        if (stream->volume_id != record->offset) {
            leave_volume(stream);
            join_volume(stream, record->offset);
        }
        extent->length = record->length;
    } else {
        extent = extent_new(&stream->streams->extents, &stream->log_user, record);
        extent->crc = entry->crc;
        extent_map_put(&stream->logged, extent);
    }
    extent->block = block;
    place(extent);
}

void stream_end_replay(struct stream *stream)
{
    update_credit(stream);
}

void stream_forget(struct stream *stream)
{
    stream->log_user.is_in_log = false;
    stream_drop(stream);
}

void stream_unplace(struct extent *extent)
{
    struct extent_map *logged = &stream_of(extent->user)->logged;

    list_remove(&extent->place);
    if (extent->kind != RECORD_CHECKPOINT) {
        extent_map_take(logged, extent);
        extent_free(logged->pool, extent);
    }
}

/* Queries. */

const struct extent *stream_find(const struct stream *stream, uint64_t offset, uint64_t *end)
{
    const struct extent_map *maps[] = {&stream->open.map, &stream->frozen.map, &stream->logged};

    for (size_t i = 0; i < COUNT_OF(maps); i++) {
        const struct extent *extent = extent_map_from(maps[i], offset);

        if (!extent)
            continue;
        *end = min_u64(*end, extent->offset <= offset ? extent_end(extent) : extent->offset);
        if (extent->offset <= offset)
            return extent;
    }
    return NULL;
}

bool stream_covers(const struct stream *stream, struct range range)
{
    for (uint64_t at = range.start, end; at < range.end; at = end) {
        end = range.end;
        if (!stream_find(stream, at, &end))
            return false;
    }
    return true;
}

bool stream_has_unlogged(const struct stream *stream, struct range range)
{
    return extent_map_touches(&stream->open.map, range) ||
           extent_map_touches(&stream->frozen.map, range);
}
