#include "client/cache/disk/chunks.h"

#include "cluster/messages/volume_info.h"

enum {
    VICTIM_CANDIDATES = 8,
    DROPPED_SHARE = 16, /* at most this part of a full table waits for its slots to be freed */
};

void cache_chunks_init(struct cache_chunks *chunks, struct io *io, struct io_task *sweeper)
{
    *chunks = (struct cache_chunks){.io = io, .sweeper = sweeper};
    list_init(&chunks->volumes);
}

void cache_chunks_add_volume(struct cache_chunks *chunks, struct cached_volume *volume,
                             const char *name, struct io_task *watcher)
{
    volume->name_hash = (uint32_t)(volume_id_make(name, 0) >> 32);
    volume->watcher = watcher;
    list_append(&chunks->volumes, &volume->link);
}

void cache_chunks_allocate(struct cache_chunks *chunks, uint32_t capacity)
{
    struct io *io = chunks->io;

    chunks->capacity = capacity;
    chunks->all = io_allocate(io, (1 + (size_t)capacity) * sizeof *chunks->all);
    chunks->buckets = io_allocate(io, capacity * sizeof *chunks->buckets);
}

static uint32_t *bucket_of(const struct cache_chunks *chunks, const struct cached_volume *volume,
                           uint64_t number)
{
    return &chunks->buckets[(volume->name_hash + number) % chunks->capacity];
}

struct cache_chunk *cache_chunks_find(const struct cache_chunks *chunks,
                                      const struct cached_volume *volume, uint64_t number)
{
    uint32_t id = volume->chunk_count ? *bucket_of(chunks, volume, number) : 0;

    while (id && (chunks->all[id].number != number || chunks->all[id].volume != volume))
        id = chunks->all[id].next;
    return id ? &chunks->all[id] : NULL;
}

static void set_free(struct cache_chunks *chunks, struct cache_chunk *chunk)
{
    *chunk = (struct cache_chunk){.state = CHUNK_FREE, .next = chunks->first_free};
    chunks->first_free = cache_chunk_id(chunks, chunk);
    chunks->dropped_count--;
}

void cache_chunks_drop(struct cache_chunks *chunks, struct cache_chunk *chunk)
{
    struct cached_volume *volume = chunk->volume;
    uint32_t *at = bucket_of(chunks, volume, chunk->number);

    while (&chunks->all[*at] != chunk)
        at = &chunks->all[*at].next;
    *at = chunk->next;
    list_remove(&chunk->link);
    chunk->state = CHUNK_DROPPED;
    chunks->dropped_count++;
    chunks->block_count -= chunk->block_count;
    volume->block_count -= chunk->block_count;
    volume->chunk_count--;
    if (chunk->block_count == 0) {
        set_free(chunks, chunk);
        return;
    }
    io_soon(chunks->io, volume->watcher);
    io_soon(chunks->io, chunks->sweeper);
}

static void make_room(struct cache_chunks *chunks)
{
    struct cache_chunk *victim = NULL;

    for (size_t i = 0; i < VICTIM_CANDIDATES; i++) {
        struct cache_chunk *chunk = &chunks->all[1 + chunks->hand++ % chunks->capacity];

        if (cache_chunk_is_live(chunk) && chunk->query < QUERY_DUE &&
            (!victim || chunk->block_count < victim->block_count))
            victim = chunk;
    }
    if (victim &&
        (victim->block_count == 0 || chunks->dropped_count <= chunks->capacity / DROPPED_SHARE))
        cache_chunks_drop(chunks, victim);
}

struct cache_chunk *cache_chunks_enter(struct cache_chunks *chunks, struct cached_volume *volume,
                                       uint64_t number)
{
    struct cache_chunk *chunk = cache_chunks_find(chunks, volume, number);
    uint32_t *bucket = bucket_of(chunks, volume, number), id;

    if (chunk)
        return chunk;
    if (!cache_chunks_have_room(chunks))
        make_room(chunks);
    if (!cache_chunks_have_room(chunks))
        return NULL;
    id = chunks->first_free ? chunks->first_free : ++chunks->last_id;
    chunk = &chunks->all[id];
    chunks->first_free = chunks->first_free ? chunk->next : 0;
    *chunk = (struct cache_chunk){
        .volume = volume, .number = number, .next = *bucket, .state = CHUNK_UNCHECKED};
    *bucket = id;
    volume->chunk_count++;
    return chunk;
}

void cache_chunks_set_map(struct cache_chunks *chunks, struct cached_volume *volume, uint64_t id,
                          uint64_t map_id)
{
    if (volume->id == id && volume->map_id == map_id)
        return;
    volume->id = id;
    volume->map_id = map_id;
    if (volume->chunk_count == 0)
        return;
    EACH_CACHE_CHUNK (chunk, chunks) {
        if (cache_chunk_is_live(chunk) && chunk->volume == volume && chunk->generation)
            cache_chunks_drop(chunks, chunk);
    }
}

void cache_chunks_count_block(struct cache_chunks *chunks, struct cache_chunk *chunk, int change)
{
    chunk->block_count = (uint16_t)(chunk->block_count + change);
    if (chunk->state == CHUNK_DROPPED) {
        if (chunk->block_count == 0)
            set_free(chunks, chunk);
        return;
    }
    chunks->block_count += (uint64_t)change;
    chunk->volume->block_count += (uint64_t)change;
    if (chunk->block_count == (change > 0))
        io_soon(chunks->io, chunk->volume->watcher);
}

void cache_chunks_clear(struct cache_chunks *chunks)
{
    EACH_CACHE_CHUNK (chunk, chunks) {
        if (cache_chunk_is_live(chunk))
            cache_chunks_drop(chunks, chunk);
    }
    chunks->last_id = chunks->first_free = chunks->dropped_count = 0;
    LIST_EACH (volume, &chunks->volumes, struct cached_volume, link)
        volume->id = volume->map_id = 0;
}
