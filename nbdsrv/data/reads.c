#include "nbdsrv/data/reads.h"

enum {
    DIRECTORY_ENTRIES_MIN = 65536,
    /* One read across all missing blocks is quicker than one for each run if there are more than
     * RUNS_MAX runs, or at most BLOCKS_BETWEEN_MAX blocks between them. */
    RUNS_MAX = 4,
    BLOCKS_BETWEEN_MAX = 2,
    /* The server is busy once its cache serves at about the rate of a gigabit link. */
    SLICE_MS = 10,
    BUSY_BLOCKS = 256,
};

struct read {
    struct volume_reads *volume;
    struct list link;
    struct op *op;
    struct client_read *client;
    uint64_t missing;  /* a bit for each page of the op */
    bool is_overtaken; /* by a write, so its data may be returned but not cached */
    bool is_filling;
    bool is_exact;        /* a cache fill failed, perhaps on a block that it does not need */
    uint64_t progress_ms; /* when it arrived, or last got blocks */
    struct read *awaited;
    struct op fill;
};

/* The directory has a quarter of the cache's RAM. */
size_t reads_cache_pages(uint64_t cache_bytes)
{
    return cache_bytes / 4 * 3 / (BLOCK_BYTES + CACHE_ENTRY_BYTES + sizeof(struct page));
}

void reads_init(struct reads *reads, struct io *io, struct page_pool *pages, uint64_t cache_bytes,
                struct op_load capacity, size_t directory_limit)
{
    reads->has_cache = cache_bytes > 0;
    cache_init(&reads->cache, io, max_u64(reads_cache_pages(cache_bytes), 1));
    directory_init(
        &reads->directory, io,
        min_u64(DIRECTORY_ENTRIES_MIN + cache_bytes / 4 / CACHE_ENTRY_BYTES, directory_limit));
    pool_init(&reads->pool, io, sizeof(struct read), capacity.ops);
    /* Each read may have a cache fill of its own size, and one more page may be entering the
     * cache. */
    page_pool_reserve(pages, reads->cache.entries.capacity + capacity.pages + 1);
}

void volume_reads_init(struct volume_reads *volume, struct reads *reads, struct store *store,
                       const struct change_map *changes)
{
    *volume = (struct volume_reads){
        .shared = reads, .store = store, .changes = changes, .key = reads->volume_count++};
    list_init(&volume->pending);
}

static uint64_t block_of(const struct read *read, size_t index)
{
    return read->op->offset / BLOCK_BYTES + index;
}

static bool cooperates(const struct read *read)
{
    return read->client && (read->client->flags & READ_SHARED);
}

/* Redirects the reader to a client that should have the block. Returns whether there is one. */
static bool redirect(struct read *read, size_t index)
{
    struct directory *directory = &read->volume->shared->directory;
    struct client_read *client = read->client;
    uint64_t block = block_of(read, index);
    struct member *holder;

    if (!cooperates(read) || (client->flags & READ_LAST_RESORT))
        return false;
    holder = directory_locate(directory, read->volume->key, block, client->member, client->flags);
    if (holder)
        client->locations[index] = (struct block_location){
            block,
            directory_add(directory, read->volume->key, block,
                          client->flags & READ_BORROWED ? NULL : client->member),
            (uint16_t)holder->index};
    return holder != NULL;
}

/* Sends the reader to other clients' disk caches for all missing blocks, if any has their chunk. */
static void redirect_to_disks(struct read *read)
{
    const struct change_map *changes = read->volume->changes;
    struct range range = op_blocks(read->op);
    struct disk_redirect_message *redirect = &read->client->on_disks;

    /* No client's copy can be newer than a mark that is not settled. */
    if (marks_newest(&changes->marks, range) >= changes->generations.settled ||
        !disk_holders_find(&read->volume->disk_holders, change_map_id(changes),
                           range.start / changes->marks.limits->chunk_bytes, read->client->member,
                           redirect->holders))
        return;
    redirect->map_id = change_map_id(changes);
    redirect->newest_mark = marks_newest(&changes->marks, range);
    redirect->blocks = read->missing;
    read->missing = 0;
}

static bool prefers_holders(const struct read *read)
{
    const struct reads *reads = read->volume->shared;
    unsigned flags = read->client ? read->client->flags : 0;

    return (flags & READ_PEERS_FIRST) ||
           ((flags & READ_IN_TURN) && reads->slice_blocks >= BUSY_BLOCKS);
}

/* If readers offer evicted blocks back, the protected tier is for blocks that no client has. */
static void note_hit(const struct read *read, struct cache_entry *entry)
{
    struct cache *cache = &read->volume->shared->cache;

    if (!read->client || !(read->client->flags & READ_RETURNS))
        cache_touch(cache, entry);
    else if (entry->tier == TIER_PROTECTED)
        cache_remove(cache, entry);
}

static void look_up(struct read *read)
{
    struct reads *reads = read->volume->shared;
    uint64_t slice = io_recent_ms(reads->cache.io) / SLICE_MS;

    if (slice != reads->slice)
        reads->slice_blocks = 0;
    reads->slice = slice;
    reads->directory.turn++;
    EACH_BIT (i, read->missing) {
        struct cache_entry *entry = cache_find(&reads->cache, read->volume->key, block_of(read, i));

        if ((!entry || prefers_holders(read)) && redirect(read, i)) {
            read->missing &= ~bit(i);
        } else if (entry) {
            read->op->pages[i] = page_hold(entry->page);
            note_hit(read, entry);
            reads->slice_blocks++;
            read->missing &= ~bit(i);
        }
    }
    if (read->missing && cooperates(read) && (read->client->flags & READ_DISKS) &&
        change_map_id(read->volume->changes))
        redirect_to_disks(read);
}

static void name_blocks(struct read *read)
{
    struct directory *directory = &read->volume->shared->directory;
    struct client_read *client = read->client;
    uint32_t key = read->volume->key;

    EACH_BIT (i, client->wanted) {
        struct member *holder =
            directory_locate(directory, key, block_of(read, i), client->member, 0);

        if (!read->op->pages[i])
            continue;
        /* The reader is asking again because that holder did not have the block. */
        if (holder && (client->flags & READ_LAST_RESORT))
            directory_drop(directory, key, block_of(read, i), holder);
        if (!holder || (client->flags & READ_LAST_RESORT))
            client->masters |= bit(i);
        client->locations[i].version = directory_add(
            directory, key, block_of(read, i),
            (client->flags & READ_BORROWED) && !(client->masters & bit(i)) ? NULL : client->member);
    }
}

static void end(struct read *read, int result)
{
    struct op *op = read->op;

    if (result == 0 && cooperates(read) && !read->is_overtaken)
        name_blocks(read);
    list_remove(&read->link);
    pool_give(&read->volume->shared->pool, read);
    op->done(op, result);
}

static bool spans_its_runs(const struct read *read)
{
    uint64_t missing = read->missing;
    int run_count = __builtin_popcountll(missing & ~(missing << 1));

    return run_count > RUNS_MAX ||
           (run_count > 1 && 64 - __builtin_clzll(missing) - __builtin_ctzll(missing) -
                                     __builtin_popcountll(missing) <=
                                 BLOCKS_BETWEEN_MAX);
}

static struct range choose_fill(const struct read *read)
{
    uint64_t missing = read->missing;
    size_t first = (size_t)__builtin_ctzll(missing), end = first;

    while (end < OP_PAGES_MAX && (missing & bit(end)))
        end++;
    if (spans_its_runs(read) && !read->is_exact)
        end = 64 - (size_t)__builtin_clzll(missing);
    return (struct range){block_of(read, first) * BLOCK_BYTES,
                          min_u64(block_of(read, end) * BLOCK_BYTES, read->volume->size)};
}

static void filled(struct op *fill, int result);

static void advance(struct read *read)
{
    struct range range;

    read->awaited = NULL;
    look_up(read);
    if (read->missing == 0) {
        end(read, 0);
        return;
    }
    range = choose_fill(read);
    LIST_EACH (other, &read->volume->pending, struct read, link) {
        if (other->is_filling && !other->is_overtaken &&
            range_touches(op_blocks(&other->fill), range)) {
            read->awaited = other;
            return;
        }
    }
    read->is_filling = true;
    read->fill = (struct op){.kind = OP_READ,
                             .offset = range.start,
                             .length = (uint32_t)(range.end - range.start),
                             .done = filled};
    store_submit_since(read->volume->store, &read->fill, read->progress_ms);
}

/* Waiting reads get the pages directly, as a small cache might not keep them long enough. */
static void take_pages(struct read *read, const struct op *fill)
{
    EACH_BIT (i, read->missing) {
        uint64_t offset = block_of(read, i) * BLOCK_BYTES;

        if (offset < fill->offset || offset >= op_end(fill))
            continue;
        read->op->pages[i] = page_hold(fill->pages[op_page_index(fill, offset)]);
        read->missing &= ~bit(i);
    }
}

static void filled(struct op *fill, int result)
{
    struct read *read = container_of(fill, struct read, fill);
    struct volume_reads *volume = read->volume;
    bool is_current = result == 0 && !read->is_overtaken;
    uint64_t now_ms = io_recent_ms(volume->store->io);

    read->is_filling = false;
    for (size_t i = 0; is_current && i < op_page_count(fill); i++)
        cache_set_page(cache_enter(&volume->shared->cache, volume->key,
                                   fill->offset / BLOCK_BYTES + i, TIER_PROBATION),
                       fill->pages[i]);
    LIST_EACH (other, &volume->pending, struct read, link) {
        if (other->awaited != read)
            continue;
        if (is_current)
            take_pages(other, fill);
        if (result == 0)
            other->progress_ms = now_ms;
        advance(other);
    }
    if (result == 0) {
        take_pages(read, fill);
        read->progress_ms = now_ms;
    }
    op_drop_pages(fill);
    if (result < 0 && (read->is_exact || !spans_its_runs(read))) {
        end(read, result);
        return;
    }
    read->is_exact |= result < 0;
    advance(read);
}

void reads_submit(struct volume_reads *volume, struct op *op, struct client_read *client)
{
    struct read *read;

    if (!volume->shared->has_cache && !client) {
        store_submit(volume->store, op);
        return;
    }
    read = pool_take(&volume->shared->pool);
    read->volume = volume;
    read->op = op;
    read->client = client;
    read->progress_ms = io_recent_ms(volume->store->io);
    read->missing = client ? client->wanted : first_bits(op_page_count(op));
    list_append(&volume->pending, &read->link);
    advance(read);
}

void reads_forget(struct volume_reads *volume, struct range range)
{
    cache_forget(&volume->shared->cache, volume->key, range);
    cache_forget(&volume->shared->directory.entries, volume->key, range);
    LIST_EACH (read, &volume->pending, struct read, link)
        read->is_overtaken |= range_touches(op_blocks(read->op), range);
}

void reads_take_offer(struct volume_reads *volume, const struct forward_message *message)
{
    struct reads *reads = volume->shared;
    uint64_t block = message->offset / BLOCK_BYTES;
    const struct cache_entry *known = cache_find(&reads->directory.entries, volume->key, block);
    struct page *page;

    if (!known || known->version != message->version)
        return;
    /* Keep it longer than blocks that the server has only served, which some client has anyway. */
    page = payload_to_page(message->data, 0, volume->store->pages);
    cache_set_page(cache_enter(&reads->cache, volume->key, block, TIER_PROTECTED), page);
    page_drop(page);
}
