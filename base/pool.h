/* Allocates objects of one size from memory that is reserved at start-up. The object that was freed
 * last is reused first. */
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

/* Like pool_try(), for callers whose own limits keep the pool from running out. */
void *pool_take(struct pool *pool);

/* Like pool_take(), but does not zero the object, so a large buffer takes RAM only where it is
 * used. */
void *pool_take_unzeroed(struct pool *pool);

void pool_give(struct pool *pool, void *object);

/* The object's index in the pool, from 0. It does not change while the object is in use. */
size_t pool_index(const struct pool *pool, const void *object);
