#include "base/pool.h"

#include <sanitizer/asan_interface.h>
#include <string.h>

void pool_init(struct pool *pool, struct io *io, size_t object_bytes, size_t capacity)
{
    ASSERT(object_bytes >= sizeof(void *));
    *pool = (struct pool){
        .objects = io_reserve(io, object_bytes * capacity),
        .object_bytes = object_bytes,
        .capacity = capacity,
    };
    pool->touched = io_poison_new(io, pool->objects);
}

void *pool_take_unzeroed(struct pool *pool)
{
    void *object = pool->first_free;

    ASSERT(pool->used < pool->capacity);
    pool->used++;
    if (!object) {
        object = pool->objects + pool->touched->length;
        pool->touched->length += pool->object_bytes;
        return object;
    }
    ASAN_UNPOISON_MEMORY_REGION(object, pool->object_bytes);
    memcpy(&pool->first_free, object, sizeof pool->first_free);
    __builtin_prefetch(pool->first_free, 1);
    return object;
}

void *pool_try(struct pool *pool)
{
    return pool->used < pool->capacity ? pool_take(pool) : NULL;
}

void *pool_take(struct pool *pool)
{
    return memset(pool_take_unzeroed(pool), 0, pool->object_bytes);
}

void pool_give(struct pool *pool, void *object)
{
    ASSERT(pool->used > 0);
    pool->used--;
    memcpy(object, &pool->first_free, sizeof pool->first_free);
    pool->first_free = object;
    ASAN_POISON_MEMORY_REGION(object, pool->object_bytes);
}

size_t pool_index(const struct pool *pool, const void *object)
{
    return (size_t)((const uint8_t *)object - pool->objects) / pool->object_bytes;
}
