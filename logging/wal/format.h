/*
 * Encodes and decodes the log's on-disk format. docs/internals/disk-format.md describes the layout,
 * and must change with this file.
 *
 * The first segment holds two copies of the superblock. The other segments form a ring of frames. A
 * position counts the blocks written since the log was formatted, and never wraps.
 */
#pragma once

#include "base/codec.h"
#include "cluster/messages/record.h"

enum {
    LOG_VERSION = 1,
    SEGMENT_BLOCKS = 32,
    SEGMENT_BYTES = SEGMENT_BLOCKS * BLOCK_BYTES,
    SUPERBLOCK_COPIES = 2,
    SUPERBLOCK_STRIDE_BYTES = SEGMENT_BYTES / SUPERBLOCK_COPIES,
    FRAME_ENTRIES_MAX = 111,
    COMMIT_ENTRIES_MAX = 10240,
    COMMIT_BLOCKS_MAX = 96 * SEGMENT_BLOCKS,
};

struct superblock {
    /* Random. It tells this log's frames from an earlier log's, and from data that looks like a
     * frame. */
    uint64_t salt;
    uint64_t ring_blocks;
    char node[NAME_BYTES];
};

enum superblock_check {
    SUPERBLOCK_VALID,
    SUPERBLOCK_ABSENT,
    SUPERBLOCK_DAMAGED,
    SUPERBLOCK_NEWER,
};

/* A record as stored in the log. A checkpoint record has the volume's id as its offset. Its length
 * is 1 if the checkpoint is final. */
struct entry {
    uint64_t replica_id; /* the replica that the record belongs to */
    struct record record;
    uint32_t crc;        /* of its data block */
    uint16_t data_index; /* its data block, counted from 1 after the header; 0 for none */
};

struct frame {
    uint64_t salt, cluster_id;
    uint64_t incarnation;  /* random for each run, so that no two runs write the same header */
    uint64_t position;     /* of this header */
    uint64_t commit_start; /* everything before it was durable when this was written */
    uint64_t tail;         /* nothing before it is needed */
    uint32_t previous_crc; /* of the header before this one */
    uint16_t data_blocks, entry_count;
    bool ends_commit;
    struct entry entries[FRAME_ENTRIES_MAX];
};

void superblock_encode(const struct superblock *superblock, uint8_t *block);
enum superblock_check superblock_decode(struct superblock *superblock, const uint8_t *block);

/* Returns the header's checksum. */
uint32_t frame_encode(const struct frame *frame, uint8_t *block);

/* Returns whether the block is a valid header of this log, and belongs at this place in the
 * ring. */
bool frame_decode(struct frame *frame, uint32_t *crc, const uint8_t *block,
                  const struct superblock *superblock, uint64_t position);

static inline uint64_t log_disk_offset(uint64_t ring_blocks, uint64_t position)
{
    return SEGMENT_BYTES + position % ring_blocks * BLOCK_BYTES;
}
