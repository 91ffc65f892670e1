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
    /* For a pool whose owner makes its pages itself: one has lost its last reference. */
    void (*release)(struct page *page);
};

struct page {
    struct page_pool *pool;
    uint8_t *bytes;
    uint32_t references;
};

void page_pool_init(struct page_pool *pool, struct io *io, size_t capacity);

/* A new page has one reference and any content. Returns NULL if all are in use. */
struct page *page_try(struct page_pool *pool);

/* For callers with a share of the pool that they keep to. */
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
