/* Defines the disk cache's format. docs/internals/disk-format.md has the layout. */
#pragma once

#include "base/codec.h"

enum {
    CACHE_VERSION = 1,
    CACHE_SEGMENT_BYTES = 128 << 10,
    CACHE_SEGMENT_SLOTS = 31, /* a segment's first block is its summary */
    CACHE_HEADER_COPIES = 2,
    CACHE_HEADER_STRIDE_BYTES = 64 << 10,
    /* A key is a chunk's id, followed by the block's number within the chunk. */
    CACHE_KEY_BLOCK_BITS = 14,
    CACHE_CHUNKS_MAX = (1 << (32 - CACHE_KEY_BLOCK_BITS)) - 1,
};

/* The eviction queue that a segment joins. */
enum cache_queue_kind {
    QUEUE_PROBATION,
    QUEUE_MAIN,
    QUEUE_KINDS,
};

struct cache_layout {
    uint64_t bytes;
    uint32_t segment_count, chunk_capacity;
    uint64_t area_bytes; /* of each of the two areas for checkpoints */
};

struct cache_layout cache_layout_for(uint64_t bytes);

static inline uint64_t cache_area_offset(const struct cache_layout *layout, uint64_t area)
{
    return CACHE_SEGMENT_BYTES + area * layout->area_bytes;
}

static inline uint64_t cache_segment_offset(const struct cache_layout *layout, uint64_t segment)
{
    return cache_area_offset(layout, 2) + segment * CACHE_SEGMENT_BYTES;
}

/* One write of a segment. Each has a random nonce, so that no other content of that place, older or
 * newer, can pass for it. A nonce of 0 stands for none. */
struct segment_ref {
    uint32_t number;
    uint64_t nonce;
};

/* The header. */

struct cache_header {
    char node[NAME_BYTES];
    uint64_t bytes;
    uint64_t sequence; /* rises with each write; its lowest bit is the number of the copy */
    uint64_t checkpoint_nonce;
    uint32_t checkpoint_area, checkpoint_blocks;
    struct segment_ref next[QUEUE_KINDS]; /* the first segments that the checkpoint may lack */
};

enum cache_header_check {
    CACHE_HEADER_VALID,
    CACHE_HEADER_UNUSABLE, /* it is a disk cache's, but damaged or of another version */
    CACHE_HEADER_ABSENT,
};

void cache_header_encode(const struct cache_header *header, uint8_t *block);
enum cache_header_check cache_header_decode(struct cache_header *header, const uint8_t *block);

/* Segments. Each has a summary, and then a block of data for each slot. */

/* From the start of the segment. */
static inline uint64_t cache_slot_offset(size_t slot)
{
    return (1 + (uint64_t)slot) * BLOCK_BYTES;
}

struct block_identity {
    uint64_t volume_id, map_id, block;
};

uint64_t cache_block_checksum(const struct block_identity *identity, const uint8_t *data);

struct segment_summary {
    struct segment_ref next; /* the segment that the same queue writes next */
    struct summary_entry {
        struct block_identity identity;
        uint32_t generation; /* of its chunk; 0 for an unused slot */
    } entries[CACHE_SEGMENT_SLOTS];
    uint64_t checksums[CACHE_SEGMENT_SLOTS];
};

enum cache_summary_check {
    CACHE_SUMMARY_GOOD,
    CACHE_SUMMARY_OTHER, /* it is intact, but is from another write of the segment */
    CACHE_SUMMARY_DAMAGED,
};

void cache_summary_encode(const struct segment_summary *summary, uint64_t nonce, uint8_t *block);

/* `summary` is undefined unless the result is CACHE_SUMMARY_GOOD. */
enum cache_summary_check cache_summary_decode(struct segment_summary *summary, uint64_t nonce,
                                              const uint8_t *block);

/* Checkpoints. Each block has items of one kind, and all chunks come before the segments. */

enum saved_kind {
    SAVED_CHUNKS = 1,
    SAVED_SEGMENTS = 2,
};

enum {
    SAVED_CHUNKS_PER_BLOCK = 127,
    SAVED_SEGMENTS_PER_BLOCK = 29,
};

struct saved_chunk {
    uint32_t id, generation;
    uint64_t volume_id, map_id, number;
};

struct saved_segment {
    struct segment_ref ref;
    enum cache_queue_kind queue;
    uint32_t keys[CACHE_SEGMENT_SLOTS]; /* 0 for an unused slot */
};

struct saved_block {
    enum saved_kind kind;
    size_t count;
    union {
        struct saved_chunk chunks[SAVED_CHUNKS_PER_BLOCK];
        struct saved_segment segments[SAVED_SEGMENTS_PER_BLOCK];
    };
};

/* The number of blocks in a checkpoint of that many chunks and segments. */
uint64_t cache_checkpoint_blocks(uint64_t chunk_count, uint64_t segment_count);

void saved_block_encode(const struct saved_block *saved, uint64_t nonce, uint8_t *block);

/* Fails unless the block is intact and has that nonce. It checks no number against the layout. */
bool saved_block_decode(struct saved_block *saved, uint64_t nonce, const uint8_t *block);
