/*
 * Builds and writes commits. A commit is a run of frames at the ring's head, which is written and
 * then synced. It is the log's unit of atomicity: a scan applies all of it or none. Only one commit
 * is in flight at a time, so any frame proves that the commits before its own are durable.
 */
#pragma once

#include "logging/wal/ring.h"

enum {
    COMMIT_WRITES_MAX = COMMIT_BLOCKS_MAX / SEGMENT_BLOCKS + 1
};

struct commit_write {
    struct commit *commit;
    struct io_request request;
};

struct commit {
    /* After a failure the commit is unchanged, so commit_write() can retry it. */
    void (*ended)(struct commit *commit, int result);
    struct ring *ring;
    struct frame frame; /* being filled; its salt, ids and `previous_crc` carry over */
    size_t block_count, entry_count;

    size_t header_index, writes_in_flight;
    int error;
    struct page *blocks[COMMIT_BLOCKS_MAX];
    struct iovec parts[COMMIT_BLOCKS_MAX];
    struct commit_write writes[COMMIT_WRITES_MAX];
    struct io_request sync;
};

/* The most blocks that this many entries can add to a commit. */
static inline uint64_t commit_blocks_for(uint64_t entry_count, uint64_t data_count)
{
    return data_count + data_count / (SEGMENT_BLOCKS - 2) + entry_count / FRAME_ENTRIES_MAX + 2;
}

/* Whether this many more entries fit, and still leave `spare_blocks` free in the ring. */
bool commit_has_room(const struct commit *commit, uint64_t entry_count, uint64_t data_count,
                     uint64_t spare_blocks);

/* Takes a reference to the extent's page, and sets `block` to the extent's place in the ring. */
void commit_add_extent(struct commit *commit, struct extent *extent, uint64_t replica_id);

/* Adds a record that has no data. Returns the block of its frame header. */
uint32_t commit_add(struct commit *commit, uint64_t replica_id, const struct record *record);

/* Closes the last frame, which may be empty. */
void commit_seal(struct commit *commit);

/* On success, the ring's head has moved and the commit is empty again by the time `ended` runs. */
void commit_write(struct commit *commit);
