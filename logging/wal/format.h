/*
 * The bytes of a log. docs/internals/disk-format.md lays them out, and must change with this file.
 *
 * The first segment holds the superblock, twice. The others form a ring of frames. A position
 * counts blocks written since the log was made, and never wraps.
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
    uint64_t salt; /* random: data that looks like a frame, or an earlier log's frame, lacks it */
    uint64_t ring_blocks;
    char node[NAME_BYTES];
};

enum superblock_check {
    SUPERBLOCK_VALID,
    SUPERBLOCK_ABSENT,
    SUPERBLOCK_DAMAGED,
    SUPERBLOCK_NEWER,
};

/* A record as the log has it. A cut has the volume's id as its offset, and 1 as its length if it
 * is final. */
struct entry {
    uint64_t replica_id; /* names the stream's copy */
    struct record record;
    uint32_t crc;        /* of its data block */
    uint16_t data_index; /* which block after the header that is, from 1; 0 for none */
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

/* Whether the block is a sound header of this log that belongs at this place in the ring. */
bool frame_decode(struct frame *frame, uint32_t *crc, const uint8_t *block,
                  const struct superblock *superblock, uint64_t position);

static inline uint64_t log_disk_offset(uint64_t ring_blocks, uint64_t position)
{
    return SEGMENT_BYTES + position % ring_blocks * BLOCK_BYTES;
}
