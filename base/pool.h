/* A fixed number of equal objects, reserved at start. The last one freed is the next one used. */
#pragma once

#include "base/io/io.h"

struct pool {
    uint8_t *objects;
    size_t object_bytes, capacity, used;
    void *first_free;
    struct io_poison *touched; /* the objects that have ever been in use */
};

void pool_init(struct pool *pool, struct io *io, size_t object_bytes, size_t capacity);

/* Returns a zeroed object, or NULL if all are in use. */
void *pool_try(struct pool *pool);

/* For callers whose own limits keep the pool from running out. */
void *pool_take(struct pool *pool);

/* The same, but with any content, so that a large buffer takes only the RAM that is used. */
void *pool_take_dirty(struct pool *pool);

void pool_give(struct pool *pool, void *object);

/* From 0 up, and the same for as long as the object is in use. */
size_t pool_index(const struct pool *pool, const void *object);
