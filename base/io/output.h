/* A connection's send queue, which holds references to parts of pages. */
#pragma once

#include "base/block_op.h"

enum {
    /* A pool has this many pages for copied bytes per queue, for 256 queues. */
    OUTPUT_TEXT_SHARE = 8
};

struct output_pool {
    struct pool spans;
    struct page_pool text;
};

struct output {
    size_t bytes, copied_bytes; /* `bytes` includes `copied_bytes` */

    struct output_pool *pool;
    struct list spans;
    struct page *text;
    size_t text_used;
};

void output_pool_init(struct output_pool *pool, struct io *io);
void output_init(struct output *output, struct output_pool *pool);

/* Both return false if the pool is too low. The queue is then unusable. */
bool output_copy(struct output *output, const void *bytes, size_t length);
bool output_hold(struct output *output, struct page *page, const uint8_t *bytes, size_t length);

/* Calls the op's `done` once everything that is queued so far has been sent. */
void output_notify_sent(struct output *output, struct op *op);

/* Describes up to `length` bytes from the front. Returns the number of parts. */
size_t output_to_parts(const struct output *output, size_t length, struct iovec *parts,
                       size_t capacity);

void output_consume(struct output *output, size_t length);
void output_clear(struct output *output);
