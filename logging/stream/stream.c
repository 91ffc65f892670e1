#include "logging/stream/stream.h"

#include "cluster/messages/replica_set.h"

enum {
    WINDOW_MIN = 8,
    /* For zeros and gaps, which take next to no log space. Whoever opens a log must have as many
     * extents as its writer had, so their number depends on the size of the ring alone. */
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

/* Each stream may overdraw by one. Twice all that, since what they drop can stay in a link's queue
 * or in a commit. */
void streams_reserve_pages(struct page_pool *pages, uint64_t ram_pages)
{
    page_pool_reserve(pages, 2 * (ram_pages + ROSTERS_MAX));
}

void streams_init(struct streams *streams, struct io *io, struct log *log, uint64_t ram_pages,
                  uint64_t expected, size_t limit)
{
    uint64_t live_blocks = log ? log->ring.plan.live_blocks : 0;
    uint64_t window = min_u64(ram_pages / (2 * expected), STREAM_WINDOW_MAX);
    /* Each may overdraw by one credit, which the ring's reserve must cover. */
    size_t capacity = min_u64(log ? log->ring.blocks / 64 : limit, min_u64(limit, ROSTERS_MAX));

    if (log)
        window = min_u64(window, min_u64(log->ring.plan.cut_blocks, live_blocks / (4 * expected)));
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
                  capacity * 2 * (STREAM_RELEASES_MAX + WINDOW_MIN));
}

void streams_set_volume_count(struct streams *streams, size_t writable_count)
{
    streams->credit.has_several_volumes = writable_count > 1;
}

void streams_watch_ram(struct streams *streams, struct io_task *watcher)
{
    streams->credit.ram_watcher = watcher;
}

struct stream *streams_find(const struct streams *streams, uint64_t epoch)
{
    LIST_EACH (stream, &streams->all, struct stream, link) {
        if (stream->epoch == epoch)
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
        .released = stream->open.released_extents + stream->frozen.released_extents,
        .released_data = stream->open.released_data + stream->frozen.released_data,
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

static void cut_init(struct cut *cut, struct pool *extents)
{
    *cut = (struct cut){.layer.pool = extents};
    list_init(&cut->releases);
}

static void cut_clear(struct cut *cut)
{
    layer_clear(&cut->layer);
    LIST_EACH (release, &cut->releases, struct extent, place)
        extent_free(cut->layer.pool, release);
    cut_init(cut, cut->layer.pool);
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

static bool add_cut(struct log_user *user, struct commit *commit, uint64_t spare_blocks)
{
    struct stream *stream = stream_of(user);
    struct cut *cut = &stream->frozen;
    struct record record = {RECORD_CUT, cut->sequence, stream->volume_id, cut->is_final, NULL};

    if (!commit_has_room(commit, cut->release_count + cut->layer.count + 1, cut->layer.data_count,
                         spare_blocks))
        return false;
    /* Releases first: they cover nothing of this cut, which they have been applied to already. */
    LIST_EACH (release, &cut->releases, struct extent, place)
        commit_add_extent(commit, release, stream->epoch);
    for (struct extent *extent = layer_from(&cut->layer, 0); extent; extent = layer_next(extent))
        commit_add_extent(commit, extent, stream->epoch);
    cut->block = commit_add(commit, stream->epoch, &record);
    return true;
}

static void cut_logged(struct log_user *user)
{
    struct stream *stream = stream_of(user);
    struct cut *frozen = &stream->frozen;

    layer_merge(&stream->logged, &frozen->layer, place);
    stream->marker.sequence = frozen->sequence;
    stream->marker.length = frozen->is_final;
    stream->marker.block = frozen->block;
    place(&stream->marker);
    cut_clear(frozen);
    stream->cut_state = CUT_NONE;
    update_credit(stream);
    wake(stream);
}

static void data_lost(struct log_user *user, struct extent *extent)
{
    struct stream *stream = stream_of(user);

    layer_forget_data(&stream->logged, extent);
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

struct stream *stream_new(struct streams *streams, uint64_t epoch, uint64_t volume_id,
                          enum medium medium)
{
    static const struct log_user_handler handler = {add_cut, cut_logged, data_lost};
    struct stream *stream = pool_try(&streams->pool);

    if (!stream)
        return NULL;
    ASSERT(streams->log || medium == MEDIUM_RAM);
    stream->streams = streams;
    stream->epoch = epoch;
    stream->log_user = (struct log_user){.handler = &handler, .epoch = epoch};
    stream->account.pool = &streams->credit;
    stream->medium = medium;
    cut_init(&stream->open, &streams->extents);
    cut_init(&stream->frozen, &streams->extents);
    stream->logged.pool = &streams->extents;
    stream->marker = (struct extent){.user = &stream->log_user, .kind = RECORD_CUT};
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
    cut_clear(&stream->open);
    cut_clear(&stream->frozen);
    layer_clear(&stream->logged);
    list_remove(&stream->marker.place);
    stream_withdraw_credit(stream);
    leave_volume(stream);
    pool_give(&streams->pool, stream);
}

/* Records and cuts. */

void stream_advance(struct stream *stream, uint64_t sequence)
{
    stream->last_sequence = max_u64(stream->last_sequence, sequence);
}

void stream_write(struct stream *stream, const struct record *record)
{
    struct extent *extent = extent_new(&stream->streams->extents, &stream->log_user, record);

    ASSERT(stream->account.credit > 0 &&
           (record->kind < RECORD_RELEASE || record->kind == RECORD_TRIM));
    stream->account.credit--;
    stream_advance(stream, record->sequence);
    /* Now, while the processor still has the page in its cache. */
    if (record->kind == RECORD_DATA)
        extent->crc = crc32c(record->page->bytes, BLOCK_BYTES);
    layer_put(&stream->open.layer, extent);
}

static void release_from(struct layer *layer, const struct record *release)
{
    layer_carve(layer, (struct range){release->offset, release->offset + release->length},
                release->sequence);
}

void stream_release(struct stream *stream, const struct record *release)
{
    struct cut *open = &stream->open;
    struct layer *layers[] = {&open->layer, &stream->frozen.layer, &stream->logged};

    for (size_t i = 0; i < COUNT_OF(layers); i++) {
        uint64_t count = layers[i]->count, data_count = layers[i]->data_count;

        release_from(layers[i], release);
        if (stream->medium == MEDIUM_LOG) {
            open->released_extents += count - min_u64(count, layers[i]->count);
            open->released_data += data_count - min_u64(data_count, layers[i]->data_count);
        }
    }
    if (stream->medium == MEDIUM_LOG) {
        ASSERT(open->release_count < STREAM_RELEASES_MAX);
        open->release_count++;
        list_append(&open->releases,
                    &extent_new(open->layer.pool, &stream->log_user, release)->place);
        log_note_release(stream->streams->log);
    }
    update_credit(stream);
}

void stream_freeze(struct stream *stream, bool is_final)
{
    struct cut *open = &stream->open, *frozen = &stream->frozen;

    ASSERT(!stream_is_cutting(stream) && stream->medium != MEDIUM_GAPS);
    *frozen = *open;
    list_init(&frozen->releases);
    list_splice(&frozen->releases, &open->releases);
    cut_init(open, frozen->layer.pool);
    frozen->sequence = stream->last_sequence;
    frozen->is_final = is_final || stream_is_final(stream);
    stream->cut_state = CUT_HELD;
}

void stream_log_frozen(struct stream *stream)
{
    ASSERT(stream->cut_state == CUT_HELD);
    stream->cut_state = CUT_LOGGING;
    if (stream->medium == MEDIUM_RAM) {
        cut_logged(&stream->log_user);
        return;
    }
    stream->log_user.is_in_log = true;
    log_add_cut(stream->streams->log, &stream->log_user);
}

void stream_cut(struct stream *stream, bool is_final)
{
    stream_freeze(stream, is_final);
    stream_log_frozen(stream);
}

void stream_forget_data(struct stream *stream, uint64_t sequence)
{
    struct layer *open = &stream->open.layer;

    ASSERT(stream->medium == MEDIUM_GAPS);
    for (struct extent *extent = layer_from(open, 0), *next; extent; extent = next) {
        next = layer_next(extent);
        if (extent->sequence > sequence)
            continue;
        if (extent->kind == RECORD_DATA)
            layer_forget_data(open, extent);
        layer_take(open, extent);
        layer_put(&stream->logged, extent);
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
        for (struct extent *at = layer_from(&stream->logged, 0); at; at = layer_next(at))
            list_append(&stream->log_user.unplaced, &at->place);
    }
    if (stream->cut_state == CUT_HELD)
        stream_log_frozen(stream);
    if (stream_is_cutting(stream))
        return false;
    if (stream_is_final(stream) && stream_logged_sequence(stream) == stream->last_sequence)
        return true;
    stream_cut(stream, true);
    return !stream_is_cutting(stream);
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
    stream->is_beyond_repair = true;
}

/* For the scan. */

void stream_replay(struct stream *stream, const struct entry *entry, uint32_t block)
{
    const struct record *record = &entry->record;
    struct extent *extent = &stream->marker;

    stream->log_user.is_in_log = true;
    if (record->kind == RECORD_RELEASE) {
        release_from(&stream->logged, record);
        return;
    }
    if (record->kind == RECORD_CUT) {
        stream->last_sequence = extent->sequence = record->sequence;
        /* A scan learns the volume only here, and books the stream at its end. */
        if (stream->volume_id != record->offset) {
            leave_volume(stream);
            join_volume(stream, record->offset);
        }
        extent->length = record->length;
    } else {
        extent = extent_new(&stream->streams->extents, &stream->log_user, record);
        extent->crc = entry->crc;
        layer_put(&stream->logged, extent);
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
    struct layer *logged = &stream_of(extent->user)->logged;

    list_remove(&extent->place);
    if (extent->kind != RECORD_CUT) {
        layer_take(logged, extent);
        extent_free(logged->pool, extent);
    }
}

/* Queries. */

const struct extent *stream_find(const struct stream *stream, uint64_t offset, uint64_t *end)
{
    const struct layer *layers[] = {&stream->open.layer, &stream->frozen.layer, &stream->logged};

    for (size_t i = 0; i < COUNT_OF(layers); i++) {
        const struct extent *extent = layer_from(layers[i], offset);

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
    return layer_touches(&stream->open.layer, range) || layer_touches(&stream->frozen.layer, range);
}
