#include "base/io/buffer.h"

#include <string.h>

enum {
    LARGE_MAX = 48
};

void buffer_pool_init(struct buffer_pool *pool, struct io *io, size_t capacity)
{
    pool_init(&pool->large, io, BUFFER_LARGE_BYTES, LARGE_MAX);
    pool_init(&pool->small, io, BUFFER_SMALL_BYTES, capacity);
}

struct byte_buffer buffer_take(struct buffer_pool *pool)
{
    struct pool *source = pool->large.used < LARGE_MAX ? &pool->large : &pool->small;

    return (struct byte_buffer){.bytes = pool_take_unzeroed(source),
                                .capacity = source->object_bytes};
}

void buffer_give(struct buffer_pool *pool, struct byte_buffer *buffer)
{
    if (buffer->bytes)
        pool_give(buffer->capacity == BUFFER_LARGE_BYTES ? &pool->large : &pool->small,
                  buffer->bytes);
    *buffer = (struct byte_buffer){0};
}

void buffer_compact(struct byte_buffer *buffer)
{
    if (buffer->start == 0)
        return;
    buffer->end -= buffer->start;
    memmove(buffer->bytes, buffer->bytes + buffer->start, buffer->end);
    buffer->start = 0;
}
