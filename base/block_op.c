#include "base/block_op.h"

#include <string.h>

void op_pool_init(struct op_pool *pool, struct io *io, size_t op_count, size_t page_count)
{
    pool->io = io;
    pool->pages_left = page_count;
    pool_init(&pool->ops, io, sizeof(struct op), op_count);
}

struct op *op_new(struct op_pool *pool, enum op_kind kind, uint64_t offset, uint32_t length)
{
    struct op *op = pool_take(&pool->ops);

    op->pool = pool;
    op->kind = kind;
    op->offset = offset;
    op->length = length;
    ASSERT(op_page_count(op) <= OP_PAGES_MAX && op_page_count(op) <= pool->pages_left);
    pool->pages_left -= op_page_count(op);
    return op;
}

void op_free(struct op *op)
{
    struct op_pool *pool = op->pool;

    list_remove(&op->link);
    op_drop_pages(op);
    pool->pages_left += op_page_count(op);
    pool_give(&pool->ops, op);
}

static bool has_pages(enum op_kind kind)
{
    return kind == OP_READ || kind == OP_WRITE;
}

uint32_t op_longest(enum op_kind kind, uint64_t offset, uint64_t length)
{
    uint64_t most = has_pages(kind) ? (uint64_t)OP_PAGES_MAX * BLOCK_BYTES : OP_ZERO_BYTES_MAX;

    return (uint32_t)min_u64(length, most - offset % BLOCK_BYTES);
}

size_t op_pages_needed(enum op_kind kind, uint64_t offset, uint64_t length)
{
    if (!has_pages(kind) || length == 0)
        return 0;
    return round_up(offset % BLOCK_BYTES + length, BLOCK_BYTES) / BLOCK_BYTES;
}

void op_add_pages(struct op *op, struct page_pool *pages)
{
    for (size_t i = 0, count = op_page_count(op); i < count; i++) {
        if (!op->pages[i])
            op->pages[i] = page_new(pages);
    }
}

/* Drops the pages in reverse, so that the next op gets them from the pool in the same order. */
void op_drop_pages(struct op *op)
{
    for (size_t i = op_page_count(op); i-- > 0;) {
        page_drop(op->pages[i]);
        op->pages[i] = NULL;
    }
}

size_t op_to_parts(const struct op *op, size_t skip, struct iovec *parts)
{
    size_t count = 0;

    for (uint64_t at = op->offset + skip, end; at < op_end(op); at = end, count++) {
        end = block_end(at, op_end(op));
        parts[count] = (struct iovec){page_at(op->pages[op_page_index(op, at)], at), end - at};
    }
    return count;
}

void op_copy_in(const struct op *op, size_t skip, const uint8_t *bytes, size_t length)
{
    uint64_t start = op->offset + skip;

    ASSERT(skip + length <= op->length);
    for (uint64_t at = start, end; at < start + length; at = end) {
        end = block_end(at, start + length);
        memcpy(page_at(op->pages[op_page_index(op, at)], at), bytes + (at - start), end - at);
    }
}

void op_copy_out(const struct op *op, size_t skip, uint8_t *bytes, size_t length)
{
    uint64_t start = op->offset + skip;

    ASSERT(skip + length <= op->length);
    for (uint64_t at = start, end; at < start + length; at = end) {
        end = block_end(at, start + length);
        memcpy(bytes + (at - start), page_at(op->pages[op_page_index(op, at)], at), end - at);
    }
}
