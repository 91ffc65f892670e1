/*
 * Opens a node's log file, checks which node it belongs to, and formats it if it is blank. All
 * functions here block.
 */
#pragma once

#include "recovery/log_scan.h"

struct log_file {
    const char *path;
    struct io *io;
    uint8_t *buffer;
    struct io_disk disk;
    struct superblock superblock;
    bool is_new; /* it was blank */
};

/* Locks the log and reads its superblock. With IO_OPEN_CREATE, a missing or blank file is formatted
 * for `node` at `size`; any other is not formatted. A NULL `node` accepts any node's log. */
bool log_file_open(struct log_file *file, struct io *io, const char *path, unsigned flags,
                   const char *node, uint64_t size, struct failure *failure);

static inline uint64_t log_file_size(const struct log_file *file)
{
    return SEGMENT_BYTES + file->superblock.ring_blocks * BLOCK_BYTES;
}

/* Makes the log empty and `size` long. All that it held is lost. */
bool log_file_format(struct log_file *file, uint64_t size, struct failure *failure);

/* Rewrites these positions of the ring with their current content, and syncs. */
bool log_file_renew(struct log_file *file, uint64_t start, uint64_t end, struct failure *failure);
