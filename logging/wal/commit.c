#include "logging/wal/commit.h"

static uint64_t next_position(const struct commit *commit)
{
    return commit->ring->head + commit->block_count;
}

bool commit_has_room(const struct commit *commit, uint64_t entry_count, uint64_t data_count,
                     uint64_t spare_blocks)
{
    uint64_t blocks = commit->block_count + commit_blocks_for(entry_count, data_count);

    return commit->entry_count + entry_count <= COMMIT_ENTRIES_MAX && blocks <= COMMIT_BLOCKS_MAX &&
           blocks + spare_blocks <= ring_room(commit->ring);
}

static void append_block(struct commit *commit, struct page *page)
{
    ASSERT(commit->block_count < COMMIT_BLOCKS_MAX &&
           commit->block_count < ring_room(commit->ring));
    commit->blocks[commit->block_count++] = page;
}

static void open_frame(struct commit *commit)
{
    struct frame *frame = &commit->frame;

    frame->position = next_position(commit);
    frame->commit_start = commit->ring->head;
    frame->tail = commit->ring->tail;
    frame->data_blocks = frame->entry_count = 0;
    commit->header_index = commit->block_count;
    append_block(commit, page_new(commit->ring->pages));
}

static void close_frame(struct commit *commit, bool ends_commit)
{
    commit->frame.ends_commit = ends_commit;
    commit->frame.previous_crc =
        frame_encode(&commit->frame, commit->blocks[commit->header_index]->bytes);
}

/* The pieces of a split extent share a page, and so share a block. */
static bool needs_block(const struct commit *commit, const struct record *record)
{
    return record->kind == RECORD_DATA && record->page != commit->blocks[commit->block_count - 1];
}

static uint32_t add_entry(struct commit *commit, struct entry entry)
{
    const struct record *record = &entry.record;
    struct frame *frame = &commit->frame;

    if (commit->block_count == 0)
        open_frame(commit);
    while (frame->entry_count == FRAME_ENTRIES_MAX ||
           (needs_block(commit, record) && next_position(commit) % SEGMENT_BLOCKS == 0)) {
        close_frame(commit, false);
        open_frame(commit);
    }
    if (needs_block(commit, record)) {
        append_block(commit, page_hold(record->page));
        frame->data_blocks++;
    }
    if (record->kind == RECORD_DATA)
        entry.data_index = frame->data_blocks;
    frame->entries[frame->entry_count++] = entry;
    commit->entry_count++;
    return (uint32_t)((frame->position + entry.data_index) % commit->ring->blocks);
}

void commit_add_extent(struct commit *commit, struct extent *extent, uint64_t replica_id)
{
    extent->block =
        add_entry(commit, (struct entry){.replica_id = replica_id,
                                         .record = extent_record(extent),
                                         .crc = extent->kind == RECORD_DATA ? extent->crc : 0});
}

uint32_t commit_add(struct commit *commit, uint64_t replica_id, const struct record *record)
{
    ASSERT(record->kind != RECORD_DATA);
    return add_entry(commit, (struct entry){.replica_id = replica_id, .record = *record});
}

void commit_seal(struct commit *commit)
{
    if (commit->block_count == 0)
        open_frame(commit);
    close_frame(commit, true);
}

static void synced(struct io_request *request, int result)
{
    struct commit *commit = container_of(request, struct commit, sync);
    struct ring *ring = commit->ring;

    /* After a failed sync the kernel may have dropped the data, so a retry must write it again. */
    if (result == 0) {
        if (round_up(ring->head, SEGMENT_BLOCKS) < next_position(commit))
            ring->safe_tail = commit->frame.tail;
        ring->head = next_position(commit);
        for (size_t i = 0; i < commit->block_count; i++)
            page_drop(commit->blocks[i]);
        commit->block_count = commit->entry_count = 0;
    }
    commit->ended(commit, result);
}

static void written(struct io_request *request, int result)
{
    struct commit *commit = container_of(request, struct commit_write, request)->commit;

    if (result < 0)
        commit->error = result;
    if (--commit->writes_in_flight > 0)
        return;
    if (commit->error) {
        commit->ended(commit, commit->error);
        return;
    }
    if (request->is_durable) {
        synced(&commit->sync, 0);
        return;
    }
    commit->sync =
        (struct io_request){.done = synced, .action = IO_SYNC, .handle = commit->ring->handle};
    io_submit(commit->ring->io, &commit->sync);
}

void commit_write(struct commit *commit)
{
    struct ring *ring = commit->ring;

    commit->error = 0;
    for (size_t i = 0; i < commit->block_count; i++)
        commit->parts[i] = (struct iovec){commit->blocks[i]->bytes, BLOCK_BYTES};
    for (size_t first = 0, count; first < commit->block_count; first += count) {
        struct commit_write *write = &commit->writes[commit->writes_in_flight++];
        uint64_t position = ring->head + first;

        count = min_u64(commit->block_count - first, SEGMENT_BLOCKS - position % SEGMENT_BLOCKS);
        write->commit = commit;
        write->request =
            (struct io_request){.done = written,
                                .action = IO_WRITE,
                                .handle = ring->handle,
                                .parts = commit->parts + first,
                                .part_count = count,
                                .is_durable = count == commit->block_count, /* saves a sync */
                                .offset = log_disk_offset(ring->blocks, position)};
        io_submit(ring->io, &write->request);
    }
}
