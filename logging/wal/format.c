#include "logging/wal/format.h"

#define SUPERBLOCK_MAGIC 0x44656665724c6f67 /* "DeferLog" */
#define FRAME_MAGIC 0x446566657246726d      /* "DeferFrm" */

enum {
    RING_BLOCKS_MIN = 24 * SEGMENT_BLOCKS,
    RING_BLOCKS_MAX = 1 << 30,
};

void superblock_encode(const struct superblock *superblock, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u32(&encoder, LOG_VERSION);
    encode_u64(&encoder, SUPERBLOCK_MAGIC);
    encode_u64(&encoder, superblock->salt);
    encode_u64(&encoder, superblock->ring_blocks);
    encode_name(&encoder, superblock->node);
    checksummed_finish(block);
}

enum superblock_check superblock_decode(struct superblock *superblock, const uint8_t *block)
{
    struct decoder decoder = checksummed_open(block);
    uint32_t version = decode_u32(&decoder);

    if (decode_u64(&decoder) != SUPERBLOCK_MAGIC)
        return SUPERBLOCK_ABSENT;
    if (!decoder.failed && version > LOG_VERSION)
        return SUPERBLOCK_NEWER;
    superblock->salt = decode_u64(&decoder);
    superblock->ring_blocks = decode_u64(&decoder);
    decode_name(&decoder, superblock->node);
    if (decoder.failed || version != LOG_VERSION || superblock->ring_blocks < RING_BLOCKS_MIN ||
        superblock->ring_blocks > RING_BLOCKS_MAX || superblock->ring_blocks % SEGMENT_BLOCKS != 0)
        return SUPERBLOCK_DAMAGED;
    return SUPERBLOCK_VALID;
}

/* Marks a zero entry as a trim. It is stored in the checksum field, which such entries do not
 * use. */
enum {
    TRIM_MARK = 1
};

uint32_t frame_encode(const struct frame *frame, uint8_t *block)
{
    struct encoder encoder = checksummed_begin(block);

    encode_u32(&encoder, frame->previous_crc);
    encode_u64(&encoder, FRAME_MAGIC);
    encode_u64(&encoder, frame->salt);
    encode_u64(&encoder, frame->cluster_id);
    encode_u64(&encoder, frame->incarnation);
    encode_u64(&encoder, frame->position);
    encode_u64(&encoder, frame->commit_start);
    encode_u64(&encoder, frame->tail);
    encode_u32(&encoder, frame->ends_commit);
    encode_u16(&encoder, frame->data_blocks);
    encode_u16(&encoder, frame->entry_count);
    for (size_t i = 0; i < frame->entry_count; i++) {
        const struct entry *entry = &frame->entries[i];
        bool is_trim = entry->record.kind == RECORD_TRIM;

        encode_u64(&encoder, entry->replica_id);
        encode_u64(&encoder, entry->record.sequence);
        encode_u64(&encoder, entry->record.offset);
        encode_u32(&encoder, entry->record.length);
        encode_u32(&encoder, is_trim ? TRIM_MARK : entry->crc);
        encode_u16(&encoder, (uint16_t)(is_trim ? RECORD_ZERO : entry->record.kind));
        encode_u16(&encoder, entry->data_index);
    }
    return checksummed_finish(block);
}

static bool decode_entry(struct decoder *decoder, struct entry *entry, uint16_t data_blocks)
{
    struct record *record = &entry->record;
    bool is_sound;

    entry->replica_id = decode_u64(decoder);
    record->sequence = decode_u64(decoder);
    record->offset = decode_u64(decoder);
    record->length = decode_u32(decoder);
    record->page = NULL;
    entry->crc = decode_u32(decoder);
    record->kind = decode_u16(decoder);
    entry->data_index = decode_u16(decoder);
    is_sound = entry->replica_id != 0 && entry->data_index <= data_blocks &&
               (entry->data_index != 0) == (record->kind == RECORD_DATA) &&
               (record->kind == RECORD_CHECKPOINT || record->kind == RECORD_DROP ||
                record_has_valid_range(record));
    if (record->kind == RECORD_ZERO && entry->crc == TRIM_MARK)
        record->kind = RECORD_TRIM;
    return is_sound;
}

bool frame_decode(struct frame *frame, uint32_t *crc, const uint8_t *block,
                  const struct superblock *superblock, uint64_t position)
{
    struct decoder decoder = decoder_of(block, BLOCK_BYTES);
    bool is_sound;

    *crc = decode_u32(&decoder);
    frame->previous_crc = decode_u32(&decoder);
    if (decode_u64(&decoder) != FRAME_MAGIC || checksummed_open(block).failed)
        return false;
    frame->salt = decode_u64(&decoder);
    frame->cluster_id = decode_u64(&decoder);
    frame->incarnation = decode_u64(&decoder);
    frame->position = decode_u64(&decoder);
    frame->commit_start = decode_u64(&decoder);
    frame->tail = decode_u64(&decoder);
    frame->ends_commit = decode_u32(&decoder) != 0;
    frame->data_blocks = decode_u16(&decoder);
    frame->entry_count = decode_u16(&decoder);
    is_sound = frame->salt == superblock->salt && frame->position < RANGE_ALL.end &&
               frame->position % superblock->ring_blocks == position % superblock->ring_blocks &&
               frame->tail <= frame->commit_start && frame->commit_start <= frame->position &&
               frame->tail % SEGMENT_BLOCKS == 0 &&
               frame->position - frame->tail < superblock->ring_blocks &&
               frame->position % SEGMENT_BLOCKS + frame->data_blocks < SEGMENT_BLOCKS &&
               frame->entry_count <= FRAME_ENTRIES_MAX;
    for (size_t i = 0; is_sound && i < frame->entry_count; i++)
        is_sound = decode_entry(&decoder, &frame->entries[i], frame->data_blocks);
    return is_sound;
}
