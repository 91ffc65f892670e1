/* A pool of flat buffers for sockets. Only the first few are large, so that many connections cost
 * little RAM. */
#pragma once

#include "base/pool.h"

enum {
    BUFFER_LARGE_BYTES = 64 * 1024,
    BUFFER_SMALL_BYTES = 12 * 1024,
};

struct buffer_pool {
    struct pool large, small;
};

/* Its content lies from `start` to `end`. */
struct byte_buffer {
    uint8_t *bytes;
    size_t start, end, capacity;
};

void buffer_pool_init(struct buffer_pool *pool, struct io *io, size_t capacity);

struct byte_buffer buffer_take(struct buffer_pool *pool);

/* Does nothing to a zeroed buffer. */
void buffer_give(struct buffer_pool *pool, struct byte_buffer *buffer);

/* Moves the content to the front. */
void buffer_compact(struct byte_buffer *buffer);

static inline size_t buffer_length(const struct byte_buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline size_t buffer_room(const struct byte_buffer *buffer)
{
    return buffer->capacity - buffer->end;
}
