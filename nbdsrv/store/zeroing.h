/*
 * Plans the steps that make a range of a file, a device or an NBD store read as zeros. It does no
 * I/O: the backing store carries each step out, and reports its result.
 *
 * OP_ZERO takes the best command that promises zeros. OP_TRIM must not allocate, which any such
 * command may do on a thin store. So it discards, and then zeros only the blocks that do not read
 * as zeros. Either can be repeated from its start after a failure or a crash.
 */
#pragma once

#include "base/block_op.h"

/* A step of this size ends soon enough to show that a slow store is making progress. */
#define ZERO_COMMAND_BYTES (32 * MIB)

enum zero_action {
    /* These promise zeros. When a store lacks one, the next is tried. */
    ZERO_PUNCH,
    ZERO_IN_PLACE,
    ZERO_WRITE,

    ZERO_DISCARD,
    ZERO_PROBE, /* shortens `step` to its first extent; result: 1 if that reads as zeros */
    ZERO_READ,  /* from the disk itself */
    ZERO_READ_CACHED,
};

/* The zeroing commands of a store. Every store also takes byte-exact writes and reads. */
struct zero_means {
    uint64_t offered, fast; /* a bit for each supported action; those that OP_FAST may try */
    bool punch_frees;       /* ZERO_PUNCH never allocates, so a trim needs no check */
    bool has_page_cache;    /* after a failed sync, it differs from the disk until a discard */
    uint64_t unit;          /* alignment of the commands; divides a block and both limits */
    uint64_t command_bytes_max, data_bytes_max;
};

struct zeroing {
    /* The next step. */
    enum zero_action action;
    struct range step;

    struct op *op;
    struct zero_means means;
    /* What is left of the aligned middle and of the two unaligned ends. The last three are the same
     * ranges for a trim's check of the page cache. */
    struct range parts[6];
    size_t part;
    uint64_t discarded_end, probed_end;
    struct range checked;  /* the last read */
    uint64_t stale_blocks; /* a bit for each of its blocks that is not zeros yet */
    struct range clearing; /* to be zeroed without a check */
};

/* Both return 1 if there is a step to take, 0 when the op is done, or a negative errno. The op
 * loses OP_FAST with its first change, since it can no longer be refused untouched. */
int zeroing_begin(struct zeroing *zeroing, struct op *op, struct zero_means means);

/* After a read step, `bytes` is the data that was read. It is not needed after this call. */
int zeroing_advance(struct zeroing *zeroing, int result, const uint8_t *bytes);
