#include "recovery/log_scan.h"

enum {
    UNREADABLE_MAX = 16
};

struct staged {
    struct entry entry;
    uint32_t block;
};

struct scanner {
    struct scan *scan;
    struct streams *streams;
    struct ring *ring;
    const struct superblock *superblock;
    unsigned unreadable_count;
    int error;

    uint8_t *buffer; /* one segment */
    uint64_t buffered_position;
    struct frame frame;
    uint32_t crc;

    /* From the headers that start segments. */
    uint64_t newest_position, newest_commit;

    /* The commit that is being read. */
    struct staged *staged;
    size_t staged_count;
    uint64_t bad_blocks, safe_tail;
};

static int read_at(struct scanner *scanner, uint64_t position, size_t first, size_t count)
{
    struct ring *ring = scanner->ring;

    return io_call(ring->io, IO_READ, ring->handle, scanner->buffer + first * BLOCK_BYTES,
                   count * BLOCK_BYTES, log_disk_offset(ring->blocks, position + first));
}

/* A bad sector is treated like any other damage. Many bad sectors mean a failing disk, so the scan
 * fails and the log is left untouched. */
static void read_blocks(struct scanner *scanner, uint64_t position, size_t count)
{
    scanner->buffered_position = count == SEGMENT_BLOCKS ? position : UINT64_MAX;
    if (read_at(scanner, position, 0, count) == 0)
        return;
    for (size_t i = 0; i < count; i++) {
        int result = read_at(scanner, position, i, 1);

        if (result == 0)
            continue;
        memset(scanner->buffer + i * BLOCK_BYTES, 0xff, BLOCK_BYTES);
        if (++scanner->unreadable_count > UNREADABLE_MAX)
            scanner->error = result;
    }
}

static const uint8_t *block_at(struct scanner *scanner, uint64_t position)
{
    if (scanner->buffered_position != round_down(position, SEGMENT_BLOCKS))
        read_blocks(scanner, round_down(position, SEGMENT_BLOCKS), SEGMENT_BLOCKS);
    return scanner->buffer + position % SEGMENT_BLOCKS * BLOCK_BYTES;
}

static bool read_frame(struct scanner *scanner, uint64_t position)
{
    return frame_decode(&scanner->frame, &scanner->crc, block_at(scanner, position),
                        scanner->superblock, position) &&
           scanner->frame.position == position;
}

static void find_tail(struct scanner *scanner)
{
    struct frame *frame = &scanner->frame;
    struct ring *ring = scanner->ring;

    for (uint64_t at = 0; at < ring->blocks && !scanner->error; at += SEGMENT_BLOCKS) {
        read_blocks(scanner, at, 1);
        if (!frame_decode(frame, &scanner->crc, scanner->buffer, scanner->superblock, at))
            continue;
        ring->tail = max_u64(ring->tail, frame->tail);
        scanner->newest_position = max_u64(scanner->newest_position, frame->position);
        scanner->newest_commit = max_u64(scanner->newest_commit, frame->commit_start);
        if (frame->position == scanner->newest_position)
            scanner->scan->cluster_id = frame->cluster_id;
    }
    ring->head = ring->safe_tail = ring->tail;
}

/* Whether the commit at the ring's head had been durable. */
static bool later_commit_exists(struct scanner *scanner)
{
    uint64_t head = scanner->ring->head;
    /* One segment more, in case the damage is in the header that starts it. */
    uint64_t end = scanner->newest_position + 2 * (uint64_t)SEGMENT_BLOCKS;

    if (scanner->newest_commit > head)
        return true;
    for (uint64_t at = head; at < end; at++) {
        if (read_frame(scanner, at) && scanner->frame.commit_start > head)
            return true;
    }
    return false;
}

static bool stage_frame(struct scanner *scanner)
{
    const struct frame *frame = &scanner->frame;

    if (scanner->staged_count + frame->entry_count > COMMIT_ENTRIES_MAX)
        return false;
    for (const struct entry *entry = frame->entries; entry < frame->entries + frame->entry_count;
         entry++) {
        struct staged *staged = &scanner->staged[scanner->staged_count++];
        uint64_t position = frame->position + entry->data_index;

        *staged = (struct staged){*entry, (uint32_t)(position % scanner->ring->blocks)};
        if (entry->data_index && crc32c(block_at(scanner, position), BLOCK_BYTES) != entry->crc) {
            staged->entry.record.kind = RECORD_GAP;
            scanner->bad_blocks++;
        }
    }
    if (frame->position % SEGMENT_BLOCKS == 0)
        scanner->safe_tail = frame->tail;
    return true;
}

/* Extents before a commit's tail were dead when it was written, even if their clean records were
 * never logged. */
static void advance_tail(struct scanner *scanner, uint64_t tail)
{
    struct ring *ring = scanner->ring;

    for (; ring->tail < tail; ring->tail += SEGMENT_BLOCKS) {
        LIST_EACH (extent, &ring_segment(ring, ring->tail)->extents, struct extent, place)
            stream_unplace(extent);
    }
    LIST_EACH (stream, &scanner->streams->all, struct stream, link) {
        if (stream->logged.count == 0 && !list_is_linked(&stream->marker.place))
            stream_forget(stream);
    }
}

/* Returns false if the commit holds more than any run could have written. */
static bool apply_commit(struct scanner *scanner, uint64_t tail)
{
    struct streams *streams = scanner->streams;

    advance_tail(scanner, tail);
    for (size_t i = 0; i < scanner->staged_count; i++) {
        const struct entry *entry = &scanner->staged[i].entry;
        struct stream *stream = streams_find(streams, entry->replica_id);

        if (entry->record.kind == RECORD_DROP) {
            if (stream)
                stream_forget(stream);
            continue;
        }
        if (!stream)
            stream = stream_new(streams, entry->replica_id, 0, MEDIUM_LOG);
        if (!stream || streams->extents.used + 2 > streams->extents.capacity)
            return false;
        stream_replay(stream, entry, scanner->staged[i].block);
    }
    return true;
}

/* Reads and applies the commit at the ring's head. Returns whether it was complete. */
static bool replay_commit(struct scanner *scanner)
{
    struct scan *scan = scanner->scan;
    struct ring *ring = scanner->ring;
    uint64_t position = ring->head, frame_count = 0, tail, cluster_id;
    uint32_t crc = scan->last_crc;

    scanner->staged_count = scanner->bad_blocks = 0;
    scanner->safe_tail = ring->safe_tail;
    do {
        /* The checksum chain rejects the frames of a commit that an earlier process left torn. */
        if (!read_frame(scanner, position) ||
            (scan->frame_count + frame_count > 0 && scanner->frame.previous_crc != crc) ||
            !stage_frame(scanner)) {
            scan->has_torn_tail = frame_count > 0;
            scan->damage_offset = log_disk_offset(ring->blocks, position);
            return false;
        }
        crc = scanner->crc;
        frame_count++;
        position += 1U + scanner->frame.data_blocks;
    } while (!scanner->frame.ends_commit);
    tail = scanner->frame.tail;
    cluster_id = scanner->frame.cluster_id;
    scan->has_torn_tail = scanner->bad_blocks > 0 && !later_commit_exists(scanner);
    if (scan->has_torn_tail)
        return false;
    scan->is_damaged = !apply_commit(scanner, tail);
    scan->last_commit_start = ring->head;
    scan->cluster_id = cluster_id;
    ring->head = position;
    ring->safe_tail = max_u64(ring->safe_tail, scanner->safe_tail);
    scan->last_crc = crc;
    scan->frame_count += frame_count;
    scan->commit_count++;
    scan->damaged_blocks += scanner->bad_blocks;
    return !scan->is_damaged;
}

bool scan_log(struct scan *scan, struct streams *streams, const struct superblock *superblock,
              struct failure *failure)
{
    struct scanner scanner = {
        .scan = scan,
        .streams = streams,
        .ring = &streams->log->ring,
        .superblock = superblock,
        .buffer = io_reserve(streams->io, SEGMENT_BYTES),
        .staged = io_reserve(streams->io, COMMIT_ENTRIES_MAX * sizeof(struct staged)),
    };

    *scan = (struct scan){0};
    find_tail(&scanner);
    while (replay_commit(&scanner))
        continue;
    scan->is_damaged |= later_commit_exists(&scanner);
    if (scanner.error)
        return FAIL(failure, "cannot read it: %s", strerror(-scanner.error));
    LIST_EACH (stream, &streams->all, struct stream, link) {
        stream_end_replay(stream);
        if (scan->is_damaged)
            stream_forget(stream);
        else if (!list_is_linked(&stream->marker.place)) /* no checkpoint was ever logged */
            stream_drop(stream);
    }
    return true;
}
