/* What a connection has yet to send: a queue of parts of pages. */
#pragma once

#include "base/op.h"

enum {
    /* A pool has this many pages of copied bytes for each of 256 queues. */
    OUTPUT_TEXT_SHARE = 8
};

struct output_pool {
    struct pool spans;
    struct page_pool text;
};

struct output {
    size_t bytes, copied_bytes; /* the second is a part of the first */

    struct output_pool *pool;
    struct list spans;
    struct page *text;
    size_t text_used;
};

void output_pool_init(struct output_pool *pool, struct io *io);
void output_init(struct output *output, struct output_pool *pool);

/* Both return false if the pool has too little left. The queue is then of no further use. */
bool output_copy(struct output *output, const void *bytes, size_t length);
bool output_hold(struct output *output, struct page *page, const uint8_t *bytes, size_t length);

/* Calls the op's `done` once all that is queued has left. */
void output_trail(struct output *output, struct op *op);

/* Describes up to `length` bytes from the front. Returns the number of parts. */
size_t output_to_parts(const struct output *output, size_t length, struct iovec *parts,
                       size_t capacity);

void output_consume(struct output *output, size_t length);
void output_clear(struct output *output);
