#include "client/cache/disk/format.h"

#include <isa-l/crc64.h>

#define CACHE_MAGIC 0x4465666572436163 /* "DeferCac" */

enum {
    CHUNKS_MIN = 4096,
    SEGMENTS_PER_CHUNK = 4,
};

uint64_t cache_checkpoint_blocks(uint64_t chunk_count, uint64_t segment_count)
{
    return round_up(chunk_count, SAVED_CHUNKS_PER_BLOCK) / SAVED_CHUNKS_PER_BLOCK +
           round_up(segment_count, SAVED_SEGMENTS_PER_BLOCK) / SAVED_SEGMENTS_PER_BLOCK;
}

struct cache_layout cache_layout_for(uint64_t bytes)
{
    uint64_t units = bytes / CACHE_SEGMENT_BYTES;
    struct cache_layout layout = {.bytes = units * CACHE_SEGMENT_BYTES};

    layout.chunk_capacity =
        (uint32_t)min_u64(max_u64(units / SEGMENTS_PER_CHUNK, CHUNKS_MIN), CACHE_CHUNKS_MAX);
    layout.area_bytes = round_up(
        cache_checkpoint_blocks(layout.chunk_capacity, units) * BLOCK_BYTES, CACHE_SEGMENT_BYTES);
    ASSERT(layout.bytes > cache_segment_offset(&layout, 0));
    layout.segment_count =
        (uint32_t)((layout.bytes - cache_segment_offset(&layout, 0)) / CACHE_SEGMENT_BYTES);
    return layout;
}

static void encode_ref(struct encoder *encoder, struct segment_ref ref)
{
    encode_u32(encoder, ref.number);
    encode_u64(encoder, ref.nonce);
}

static struct segment_ref decode_ref(struct decoder *decoder)
{
    struct segment_ref ref;

    ref.number = decode_u32(decoder);
    ref.nonce = decode_u64(decoder);
    return ref;
}

/* The header. */

void cache_header_encode(const struct cache_header *header, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u32(&encoder, CACHE_VERSION);
    encode_u64(&encoder, CACHE_MAGIC);
    encode_name(&encoder, header->node);
    encode_u64(&encoder, header->bytes);
    encode_u64(&encoder, header->sequence);
    encode_u64(&encoder, header->checkpoint_nonce);
    encode_u32(&encoder, header->checkpoint_area);
    encode_u32(&encoder, header->checkpoint_blocks);
    for (size_t i = 0; i < QUEUE_KINDS; i++)
        encode_ref(&encoder, header->next[i]);
    checksummed_finish(block);
}

enum cache_header_check cache_header_decode(struct cache_header *header, const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);
    uint32_t version = decode_u32(&decoder);

    if (decode_u64(&decoder) != CACHE_MAGIC)
        return CACHE_HEADER_ABSENT;
    decode_name(&decoder, header->node);
    header->bytes = decode_u64(&decoder);
    header->sequence = decode_u64(&decoder);
    header->checkpoint_nonce = decode_u64(&decoder);
    header->checkpoint_area = decode_u32(&decoder);
    header->checkpoint_blocks = decode_u32(&decoder);
    for (size_t i = 0; i < QUEUE_KINDS; i++)
        header->next[i] = decode_ref(&decoder);
    return decoder.failed || version != CACHE_VERSION || header->checkpoint_area > 1
               ? CACHE_HEADER_UNUSABLE
               : CACHE_HEADER_VALID;
}

/* Segments. */

static void encode_identity(struct encoder *encoder, const struct block_identity *identity)
{
    encode_u64(encoder, identity->volume_id);
    encode_u64(encoder, identity->map_id);
    encode_u64(encoder, identity->block);
}

uint64_t cache_block_checksum(const struct block_identity *identity, const uint8_t *data)
{
    uint8_t head[3 * sizeof(uint64_t)];
    struct encoder encoder = encoder_of(head, sizeof head);

    encode_identity(&encoder, identity);
    return crc64_ecma_refl(crc64_ecma_refl(0, head, sizeof head), data, BLOCK_BYTES);
}

void cache_summary_encode(const struct segment_summary *summary, uint64_t nonce, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u64(&encoder, nonce);
    encode_ref(&encoder, summary->next);
    for (size_t i = 0; i < CACHE_SEGMENT_SLOTS; i++) {
        encode_identity(&encoder, &summary->entries[i].identity);
        encode_u32(&encoder, summary->entries[i].generation);
        encode_u64(&encoder, summary->checksums[i]);
    }
    checksummed_finish(block);
}

enum cache_summary_check cache_summary_decode(struct segment_summary *summary, uint64_t nonce,
                                              const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);

    if (decoder.failed)
        return CACHE_SUMMARY_DAMAGED;
    if (decode_u64(&decoder) != nonce)
        return CACHE_SUMMARY_OTHER;
    summary->next = decode_ref(&decoder);
    for (size_t i = 0; i < CACHE_SEGMENT_SLOTS; i++) {
        struct summary_entry *entry = &summary->entries[i];

        entry->identity.volume_id = decode_u64(&decoder);
        entry->identity.map_id = decode_u64(&decoder);
        entry->identity.block = decode_u64(&decoder);
        entry->generation = decode_u32(&decoder);
        summary->checksums[i] = decode_u64(&decoder);
    }
    return CACHE_SUMMARY_GOOD;
}

/* Checkpoints. */

static void encode_chunk(struct encoder *encoder, const struct saved_chunk *chunk)
{
    encode_u32(encoder, chunk->id);
    encode_u32(encoder, chunk->generation);
    encode_u64(encoder, chunk->volume_id);
    encode_u64(encoder, chunk->map_id);
    encode_u64(encoder, chunk->number);
}

static void decode_chunk(struct decoder *decoder, struct saved_chunk *chunk)
{
    chunk->id = decode_u32(decoder);
    chunk->generation = decode_u32(decoder);
    chunk->volume_id = decode_u64(decoder);
    chunk->map_id = decode_u64(decoder);
    chunk->number = decode_u64(decoder);
}

static void encode_segment(struct encoder *encoder, const struct saved_segment *segment)
{
    encode_ref(encoder, segment->ref);
    encode_u32(encoder, segment->queue);
    for (size_t i = 0; i < CACHE_SEGMENT_SLOTS; i++)
        encode_u32(encoder, segment->keys[i]);
}

static void decode_segment(struct decoder *decoder, struct saved_segment *segment)
{
    segment->ref = decode_ref(decoder);
    segment->queue = decode_u32(decoder) ? QUEUE_MAIN : QUEUE_PROBATION;
    for (size_t i = 0; i < CACHE_SEGMENT_SLOTS; i++)
        segment->keys[i] = decode_u32(decoder);
}

void saved_block_encode(const struct saved_block *saved, uint64_t nonce, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u16(&encoder, (uint16_t)saved->kind);
    encode_u16(&encoder, (uint16_t)saved->count);
    encode_u64(&encoder, nonce);
    for (size_t i = 0; i < saved->count; i++) {
        if (saved->kind == SAVED_CHUNKS)
            encode_chunk(&encoder, &saved->chunks[i]);
        else
            encode_segment(&encoder, &saved->segments[i]);
    }
    checksummed_finish(block);
}

bool saved_block_decode(struct saved_block *saved, uint64_t nonce, const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);

    saved->kind = decode_u16(&decoder);
    saved->count = decode_u16(&decoder);
    if (decode_u64(&decoder) != nonce || decoder.failed ||
        (saved->kind != SAVED_CHUNKS && saved->kind != SAVED_SEGMENTS) ||
        saved->count >
            (saved->kind == SAVED_CHUNKS ? SAVED_CHUNKS_PER_BLOCK : SAVED_SEGMENTS_PER_BLOCK))
        return false;
    for (size_t i = 0; i < saved->count; i++) {
        if (saved->kind == SAVED_CHUNKS)
            decode_chunk(&decoder, &saved->chunks[i]);
        else
            decode_segment(&decoder, &saved->segments[i]);
    }
    return true;
}
