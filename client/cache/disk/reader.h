/*
 * Reads blocks from the disk cache, and verifies each one. A block that cannot be read in time, or
 * is not what the index says, counts as a miss.
 */
#pragma once

#include "client/cache/disk/writer.h"

struct cache_read {
    /* Set by the caller. */
    void (*done)(struct cache_read *read);
    uint64_t first_block;
    uint64_t wanted;     /* a bit for each block from the first */
    struct page **pages; /* gets a new page for each block that is found */
    /* For a peer's read: the blocks' newest mark. A local read uses only current chunks. */
    bool is_for_peer;
    uint32_t newest_mark;

    uint64_t found; /* the result */

    struct cached_volume *volume;
    uint64_t deadline_ms; /* for the validator */
    unsigned entry_count; /* likewise */
    struct list link;     /* in the validator's list, or in one of the reader's */
    struct list calls;
};

struct cache_reader {
    struct cache_contents *contents;
    struct cache_writer *writer;
    struct cache_device *device;
    struct page_pool *pages; /* for the results; each caller has reserved its own */
    struct page_pool buffers;
    struct pool calls;
    struct list queued;  /* wait for a call or for buffers */
    struct list started; /* wait only for their calls */
};

void cache_reader_init(struct cache_reader *reader, struct cache_writer *writer,
                       struct page_pool *pages);

/* Sets up a read whose caller's fields are set. */
void cache_read_prepare(struct cache_read *read, struct cached_volume *volume);

/* `done` runs once, possibly inside this call. */
void cache_reader_start(struct cache_reader *reader, struct cache_read *read);

/* `done` will not run. The caller keeps the pages that were found. It is safe to call on a read
 * that has ended or is zeroed. */
void cache_read_cancel(struct cache_read *read);

/* Ends all reads with what they have found so far. */
void cache_reader_give_up(struct cache_reader *reader);
