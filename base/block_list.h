/* Describes some blocks of a file or an object, which lie one after another in a buffer. */
#pragma once

#include "base/util.h"

enum {
    BLOCK_LIST_MAX = 32
};

struct block_list {
    size_t count;
    uint32_t numbers[BLOCK_LIST_MAX];
    uint8_t *bytes; /* aligned for direct I/O, with room for BLOCK_LIST_MAX blocks */
};

static inline uint8_t *block_list_at(const struct block_list *list, size_t index)
{
    return list->bytes + index * BLOCK_BYTES;
}

/* Returns the new block's buffer. */
static inline uint8_t *block_list_add(struct block_list *list, uint32_t number)
{
    ASSERT(list->count < BLOCK_LIST_MAX);
    list->numbers[list->count] = number;
    return block_list_at(list, list->count++);
}
