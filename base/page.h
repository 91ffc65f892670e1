/*
 * Allocates pages: block-sized, block-aligned buffers with a reference count. A page does not
 * change while it has more than one reference, so the cache, a link and the log can share it. A
 * byte of a volume is always at its offset within the block, even if the page holds only part of
 * that block.
 */
#pragma once

#include "base/pool.h"

struct page;

struct page_pool {
    struct pool headers;
    uint8_t *blocks;
    size_t reserved;        /* since the last page_pool_allocate() */
    struct page_pool *more; /* a chain of pools for later reservations */
    /* For a pool whose owner allocates the pages itself. Called when a page loses its last
     * reference. */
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
 * A shared pool starts zeroed. Each module that uses it reserves, at start-up, the most pages that
 * it can hold. The pool's owner then calls page_pool_allocate(), and calls it again if another user
 * starts later.
 */
void page_pool_reserve(struct page_pool *pool, size_t count);
void page_pool_allocate(struct page_pool *pool, struct io *io);

/* A new page has one reference and undefined content. Returns NULL if all pages are in use. */
struct page *page_try(struct page_pool *pool);

/* Like page_try(), for callers that stay within their reservation. It cannot fail. */
struct page *page_new(struct page_pool *pool);

/* Copy-on-write: consumes a reference, and returns a writable page with the same content. If `page`
 * is NULL, returns a new page. */
struct page *page_unshare(struct page *page, struct page_pool *pool);

/* Both accept NULL. */
struct page *page_hold(struct page *page);
void page_drop(struct page *page);

static inline uint8_t *page_at(const struct page *page, uint64_t volume_offset)
{
    return page->bytes + volume_offset % BLOCK_BYTES;
}
