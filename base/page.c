#include "base/page.h"

#include <string.h>

void page_pool_init(struct page_pool *pool, struct io *io, size_t capacity)
{
    *pool = (struct page_pool){.blocks = io_reserve(io, capacity * BLOCK_BYTES)};
    pool_init(&pool->headers, io, sizeof(struct page), capacity);
}

void page_pool_reserve(struct page_pool *pool, size_t count)
{
    pool->reserved += count;
}

void page_pool_allocate(struct page_pool *pool, struct io *io)
{
    size_t count = pool->reserved;
    struct page_pool **last = &pool->more;

    if (!pool->blocks) {
        page_pool_init(pool, io, count);
        return;
    }
    while (*last)
        last = &(*last)->more;
    *last = io_allocate(io, sizeof **last);
    page_pool_init(*last, io, count);
    pool->reserved = 0;
}

struct page *page_try(struct page_pool *pool)
{
    for (; pool; pool = pool->more) {
        struct page *page = pool_try(&pool->headers);

        if (!page)
            continue;
        *page =
            (struct page){.pool = pool,
                          .bytes = pool->blocks + pool_index(&pool->headers, page) * BLOCK_BYTES,
                          .references = 1};
        return page;
    }
    return NULL;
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
    if (!page || --page->references > 0)
        return;
    if (page->pool->release)
        page->pool->release(page);
    else
        pool_give(&page->pool->headers, page);
}
