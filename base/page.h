/*
 * Pages: block-sized, block-aligned buffers, counted by reference. A page never changes once it
 * has a second holder, so the cache, a link and the log can share one copy. A byte of a volume
 * always sits at its offset within the block, even in a page that holds only part of it.
 */
#pragma once

#include "base/pool.h"

struct page;

struct page_pool {
    struct pool headers;
    uint8_t *blocks;
    size_t reserved;        /* since the last page_pool_allocate() */
    struct page_pool *more; /* for what was reserved after the first */
    /* For a pool whose owner makes its pages itself: one has lost its last reference. */
    void (*release)(struct page *page);
};

struct page {
    struct page_pool *pool;
    uint8_t *bytes;
    uint32_t references;
};

/* For a pool with one user. */
void page_pool_init(struct page_pool *pool, struct io *io, size_t capacity);

/*
 * A shared pool starts zeroed. Each module that holds its pages reserves the most that it can hold,
 * as it starts. The pool's owner then allocates all of that, and again if another user starts
 * later.
 */
void page_pool_reserve(struct page_pool *pool, size_t count);
void page_pool_allocate(struct page_pool *pool, struct io *io);

/* A new page has one reference and any content. Returns NULL if all are in use. */
struct page *page_try(struct page_pool *pool);

/* For callers that keep to their reservation. */
struct page *page_new(struct page_pool *pool);

/* Trades a reference for a page with the same content that may be changed; NULL for a new one. */
struct page *page_unshare(struct page *page, struct page_pool *pool);

/* Both take NULL. */
struct page *page_hold(struct page *page);
void page_drop(struct page *page);

static inline uint8_t *page_at(const struct page *page, uint64_t volume_offset)
{
    return page->bytes + volume_offset % BLOCK_BYTES;
}
