/*
 * Tracks the chunks (cluster/messages/changes.h) of which the disk cache has blocks.
 *
 * Each chunk has one *generation* for all its blocks. Every block in the index matches the backing
 * store, unless the change map has a mark of that generation or later for its region. That
 * statement stays true for ever, so any saved copy of it is safe to use, however old.
 */
#pragma once

#include "base/io/io.h"
#include "client/cache/disk/format.h"

/* The disk cache's record of a volume. */
struct cached_volume {
    uint32_t name_hash;  /* the upper half of each id that the volume has had */
    uint64_t id, map_id; /* that its chunks' generations belong to; both 0 if there are none */
    uint64_t block_count;
    uint32_t chunk_count;
    struct io_task *watcher; /* runs when a chunk has got its first block, or lost its last */
    struct list link;
};

enum chunk_state {
    CHUNK_FREE,
    CHUNK_UNCHECKED, /* other hosts may have written it since its generation */
    /* The change map was consulted after the last grant that added to the leases on this chunk. So
     * every block of it that is under a lease matches the store. */
    CHUNK_CURRENT,
    CHUNK_DROPPED, /* it can no longer be found, and its blocks wait to leave the index */
};

/* Where the chunk is in its validator's queues. */
enum chunk_query {
    QUERY_NONE,
    QUERY_LATER,
    QUERY_DUE,
    QUERY_SENT,
    QUERY_SENT_EARLY, /* the chunk has been written since, so it needs another */
};

struct cache_chunk {
    struct cached_volume *volume;
    uint64_t number;
    uint32_t generation; /* 0 until its first query is answered; it has no blocks until then */
    uint32_t next;       /* the id of the next chunk in its bucket, or in the free list */
    uint16_t block_count;
    uint8_t state;

    /* These two belong to the validator. A chunk leaves its queue when it is dropped. */
    uint8_t query;
    struct list link;
};

struct cache_chunks {
    struct io *io;
    struct io_task *sweeper; /* runs when a chunk with blocks has been dropped */
    struct list volumes;
    struct cache_chunk *all; /* by id, from 1 */
    uint32_t *buckets;
    uint32_t capacity, last_id, first_free, dropped_count, hand;
    uint64_t block_count; /* without the blocks of dropped chunks */
};

#define EACH_CACHE_CHUNK(at, chunks)                                                               \
    for (struct cache_chunk * (at) = (chunks)->all;                                                \
         (chunks)->last_id > 0 && ++(at) <= (chunks)->all + (chunks)->last_id;)

/* It has no room for a chunk until cache_chunks_allocate(). */
void cache_chunks_init(struct cache_chunks *chunks, struct io *io, struct io_task *sweeper);
void cache_chunks_allocate(struct cache_chunks *chunks, uint32_t capacity);

/* `volume` must be zeroed. */
void cache_chunks_add_volume(struct cache_chunks *chunks, struct cached_volume *volume,
                             const char *name, struct io_task *watcher);

static inline bool cache_chunks_have_room(const struct cache_chunks *chunks)
{
    return chunks->first_free || chunks->last_id < chunks->capacity;
}

/* Forgets all chunks. The caller must clear the index too. */
void cache_chunks_clear(struct cache_chunks *chunks);

struct cache_chunk *cache_chunks_find(const struct cache_chunks *chunks,
                                      const struct cached_volume *volume, uint64_t number);

/* Finds the chunk, or else adds it as CHUNK_UNCHECKED. If the table is full, drops a chunk with few
 * blocks, and returns NULL until their slots are free. */
struct cache_chunk *cache_chunks_enter(struct cache_chunks *chunks, struct cached_volume *volume,
                                       uint64_t number);

void cache_chunks_drop(struct cache_chunks *chunks, struct cache_chunk *chunk);

/* Unless the volume has those ids already, drops its chunks that have a generation. */
void cache_chunks_set_map(struct cache_chunks *chunks, struct cached_volume *volume, uint64_t id,
                          uint64_t map_id);

/* `change` is 1 or -1. A dropped chunk becomes free with its last block. */
void cache_chunks_count_block(struct cache_chunks *chunks, struct cache_chunk *chunk, int change);

static inline uint32_t cache_chunk_id(const struct cache_chunks *chunks,
                                      const struct cache_chunk *chunk)
{
    return (uint32_t)(chunk - chunks->all);
}

static inline bool cache_chunk_is_live(const struct cache_chunk *chunk)
{
    return chunk->state == CHUNK_UNCHECKED || chunk->state == CHUNK_CURRENT;
}

/* Makes the chunk CHUNK_UNCHECKED or CHUNK_CURRENT, with that generation. */
static inline void cache_chunk_set(struct cache_chunk *chunk, enum chunk_state state,
                                   uint32_t generation)
{
    chunk->state = (uint8_t)state;
    chunk->generation = generation;
}
