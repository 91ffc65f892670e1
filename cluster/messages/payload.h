/* Describes the bytes that a message carries in its body. */
#pragma once

#include "base/codec.h"
#include "base/page.h"

/* The bytes of a received message are valid until its handler returns. */
struct payload {
    const uint8_t *bytes;
    size_t length;
    /* For sending: the page that contains the bytes, or NULL. The link takes a reference to it
     * instead of copying them. */
    struct page *page;
};

static inline struct payload payload_of(const void *bytes, size_t length)
{
    return (struct payload){bytes, length, NULL};
}

static inline struct payload payload_of_text(const char *text)
{
    return payload_of(text, strlen(text));
}

/* The `length` bytes at that volume offset. */
static inline struct payload payload_in_page(struct page *page, uint64_t offset, size_t length)
{
    return (struct payload){page_at(page, offset), length, page};
}

/* Returns a new page with the payload at that volume offset, or NULL if the payload is empty. The
 * bytes must lie within one block. */
static inline struct page *payload_to_page(struct payload payload, uint64_t offset,
                                           struct page_pool *pages)
{
    struct page *page = payload.length ? page_new(pages) : NULL;
    size_t start = payload.length == BLOCK_BYTES ? 0 : offset % BLOCK_BYTES;

    ASSERT(start + payload.length <= BLOCK_BYTES);
    if (page)
        memcpy(page->bytes + start, payload.bytes, payload.length);
    return page;
}
