#include "base/page.h"

#include <string.h>

enum {
    CACHE_LINE_BYTES = 64
};

void page_pool_init(struct page_pool *pool, struct io *io, size_t capacity)
{
    pool_init(&pool->headers, io, sizeof(struct page), capacity);
    pool->blocks = io_reserve(io, capacity * BLOCK_BYTES);
}

static uint8_t *bytes_of(const struct page_pool *pool, const void *header)
{
    return pool->blocks + pool_index(&pool->headers, header) * BLOCK_BYTES;
}

struct page *page_try(struct page_pool *pool)
{
    struct page *page = pool_try(&pool->headers);
    const uint8_t *next =
        pool->headers.first_free ? bytes_of(pool, pool->headers.first_free) : NULL;

    if (page)
        *page = (struct page){.pool = pool, .bytes = bytes_of(pool, page), .references = 1};
    /* The next one has long left the processor's cache, and a copy into it would wait for memory.
     */
    for (size_t at = 0; next && at < BLOCK_BYTES; at += CACHE_LINE_BYTES)
        __builtin_prefetch(next + at, 0, 2);
    return page;
}

struct page *page_new(struct page_pool *pool)
{
    struct page *page = page_try(pool);

    ASSERT(page);
    return page;
}

struct page *page_unshare(struct page *page, struct page_pool *pool)
{
    struct page *own = page && page->references == 1 ? page : page_new(pool);

    if (page && page != own) {
        memcpy(own->bytes, page->bytes, BLOCK_BYTES);
        page_drop(page);
    }
    return own;
}

struct page *page_hold(struct page *page)
{
    if (page)
        page->references++;
    return page;
}

void page_drop(struct page *page)
{
    if (page && --page->references == 0)
        pool_give(&page->pool->headers, page);
}
