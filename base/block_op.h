/*
 * Defines the op: one I/O operation of bounded size on a volume. The same struct is used all the
 * way from an NBD connection, through a client and a link, to the server's backing store.
 */
#pragma once

#include "base/page.h"
#include "base/ranges.h"

#include <errno.h>

enum {
    OP_PAGES_MAX = 64
};

#define OP_ZERO_BYTES_MAX GIB

/* The error of a write from a host that is not the volume's writer. NBD clients get EPERM for it,
 * but a backing store's own EPERM is an I/O error, so this is a number that no store returns. */
#define ENOTWRITER EKEYREVOKED

/* These numbers go on the wire. */
enum op_kind {
    OP_READ = 1,
    OP_WRITE = 2,
    OP_ZERO = 3,
    OP_TRIM = 4, /* also zeros, but allocates nothing; the content is undefined if it fails */
    OP_FLUSH = 5,
    OP_STATUS = 6,
};

enum op_flags {
    OP_DURABLE = 1,        /* FUA */
    OP_KEEP_ALLOCATED = 2, /* zero without making a hole */
    OP_BACKGROUND = 4,     /* nobody is waiting for it */
    OP_CONTINUES = 8,      /* not the first op of its request */
    OP_RETRY = 16,         /* retry after a store error, as when the store is unreachable */
    OP_SCAN = 32,          /* part of a sequential read that is too long for any RAM cache */
    OP_FAST = 64,          /* zero only if faster than writing; else -ENOTSUP, with no effect */
    OP_AS_TRIM = 128,      /* on the wire: an OP_ZERO that is a trim; older servers just zero */
    OP_NO_TIMEOUT = 256,   /* a destage: a slow store may take as long as it needs */
    OP_DISK_SCAN =
        512,        /* part of a long sequential read, which may evict nothing from a disk cache */
    OP_WARM = 1024, /* a read whose purpose is to fill the disk cache */
    OP_FROM_DISK = 2048, /* for coop_cache_install(): a disk cache has the block */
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
    /* One page for each block that the op touches. The submitter supplies them for a write, and the
     * executor for a read. The op holds a reference to each. */
    struct page *pages[OP_PAGES_MAX];

    /* The result of OP_STATUS: how many bytes from `offset` have the same allocation status, and
     * that status as NBD flags. */
    uint32_t status_length, status;
    uint32_t stall_ms;    /* if a write-through gets -EAGAIN: the time since its last progress */
    uint64_t advanced_ms; /* when the backing store last finished a step of this op */

    /* These fields belong to the submitter. The executor calls `done` once, possibly before the
     * submitting call returns. */
    void (*done)(struct op *op, int result);
    void *submitter;
    uint64_t tag;
    struct list link;

    struct op_pool *pool;
};

/* The pool's users must keep their ops and pages within its limits; see base/budget.h. */
struct op_pool {
    struct io *io;
    struct pool ops;
    size_t pages_left;
};

void op_pool_init(struct op_pool *pool, struct io *io, size_t op_count, size_t page_count);

struct op *op_new(struct op_pool *pool, enum op_kind kind, uint64_t offset, uint32_t length);
void op_free(struct op *op);

/* How many bytes at the start of the range fit in one op. */
uint32_t op_longest(enum op_kind kind, uint64_t offset, uint64_t length);

size_t op_pages_needed(enum op_kind kind, uint64_t offset, uint64_t length);

/* Gives the op a new page wherever it has none. */
void op_add_pages(struct op *op, struct page_pool *pages);
void op_drop_pages(struct op *op);

/* Describes the op's data after the first `skip` bytes in `parts`, which must have room for
 * OP_PAGES_MAX entries. Returns the number of parts. */
size_t op_to_parts(const struct op *op, size_t skip, struct iovec *parts);

/* These copy between a flat buffer and the op's data after its first `skip` bytes. */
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
