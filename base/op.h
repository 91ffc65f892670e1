/*
 * An op is one bounded piece of I/O on a volume. The same shape passes from an NBD connection
 * through a client and a link to the server's backing store.
 */
#pragma once

#include "base/page.h"
#include "base/ranges.h"

enum {
    OP_PAGES_MAX = 64
};

#define OP_ZERO_BYTES_MAX GIB

/* These numbers go on the wire. */
enum op_kind {
    OP_READ = 1,
    OP_WRITE = 2,
    OP_ZERO = 3,
    OP_TRIM = 4, /* zeros too, but allocates nothing, and may leave anything if it fails */
    OP_FLUSH = 5,
    OP_STATUS = 6,
};

enum op_flags {
    OP_DURABLE = 1,        /* FUA */
    OP_KEEP_ALLOCATED = 2, /* zero without making a hole */
    OP_BACKGROUND = 4,     /* nobody is waiting for it */
    OP_CONTINUES = 8,      /* not the first of its request */
    OP_RETRY = 16,         /* a store that fails it is tried again, as for one that is away */
    OP_SCAN = 32,          /* a read, in a sequential run that no cache can hold */
    OP_FAST = 64,          /* zero only if that beats writing; else -ENOTSUP, with no effect */
    OP_AS_TRIM = 128,      /* on the wire: an OP_ZERO that is a trim; older servers just zero */
    OP_NO_TIMEOUT = 256,   /* a destage, which a slow store may take as long as it needs for */
};

enum op_status {
    OP_STATUS_HOLE = 1,
    OP_STATUS_ZERO = 2,
};

struct op {
    enum op_kind kind;
    unsigned flags;
    uint64_t offset;
    uint32_t length;
    /* One for each block touched. A write brings them; a read gets them from its executor. The op
     * holds a reference to each. */
    struct page *pages[OP_PAGES_MAX];

    /* The answer to OP_STATUS: how many bytes from `offset` are alike, and NBD's bits for them. */
    uint32_t status_length, status;
    uint32_t stall_ms;    /* with -EAGAIN for a write-through: the time since its last progress */
    uint64_t advanced_ms; /* at a backing store that needs several steps: when one last ended */

    /* The submitter's. The executor calls `done` once, perhaps before the submitting call ends. */
    void (*done)(struct op *op, int result);
    void *submitter;
    uint64_t tag;
    struct list link;

    struct op_pool *pool;
};

/* Its users see to it that the ops and their pages stay within its bounds; see base/budget.h. */
struct op_pool {
    struct io *io;
    struct pool ops;
    size_t pages_left;
};

void op_pool_init(struct op_pool *pool, struct io *io, size_t op_count, size_t page_count);

struct op *op_new(struct op_pool *pool, enum op_kind kind, uint64_t offset, uint32_t length);
void op_free(struct op *op);

/* How much of a longer range one op can take. */
uint32_t op_longest(enum op_kind kind, uint64_t offset, uint64_t length);

size_t op_pages_needed(enum op_kind kind, uint64_t offset, uint64_t length);

/* Gives the op a new page wherever it has none. */
void op_add_pages(struct op *op, struct page_pool *pages);
void op_drop_pages(struct op *op);

/* Fills `parts`, which has room for OP_PAGES_MAX, from `skip` bytes in. Returns their number. */
size_t op_to_parts(const struct op *op, size_t skip, struct iovec *parts);

/* Copies between the op's data, from `skip` bytes in, and a flat buffer. */
void op_copy_in(const struct op *op, size_t skip, const uint8_t *bytes, size_t length);
void op_copy_out(const struct op *op, size_t skip, uint8_t *bytes, size_t length);

static inline uint64_t op_end(const struct op *op)
{
    return op->offset + op->length;
}

/* The whole blocks that the op touches. */
static inline struct range op_blocks(const struct op *op)
{
    return range_widen((struct range){op->offset, op_end(op)}, BLOCK_BYTES);
}

static inline size_t op_page_count(const struct op *op)
{
    return op_pages_needed(op->kind, op->offset, op->length);
}

static inline size_t op_page_index(const struct op *op, uint64_t volume_offset)
{
    return volume_offset / BLOCK_BYTES - op->offset / BLOCK_BYTES;
}

static inline bool op_kind_changes_data(enum op_kind kind)
{
    return kind == OP_WRITE || kind == OP_ZERO || kind == OP_TRIM;
}

static inline bool op_changes_data(const struct op *op)
{
    return op_kind_changes_data(op->kind);
}

static inline bool ops_overlap(const struct op *a, const struct op *b)
{
    return ranges_overlap(a->offset, a->length, b->offset, b->length);
}
