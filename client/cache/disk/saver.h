/*
 * Saves the disk cache's index in *checkpoints*, which take turns between two areas.
 *
 * The cache stays in use while one is written, so it is no snapshot. It is safe because the chunks
 * are saved before the index: a block that is in the index at any later time is valid under the
 * saved generation of its chunk.
 */
#pragma once

#include "client/cache/disk/writer.h"

enum saver_state {
    SAVER_STOPPED,
    SAVER_IDLE,
    SAVER_SYNCING_SEGMENTS, /* so that a power cut does not lose those since the checkpoint */
    SAVER_WRITING,
    SAVER_SYNCING,    /* what the header will name */
    SAVER_COMMITTING, /* writes the header */
};

/* What a checkpoint has yet to write. */
enum saver_part {
    PART_CHUNKS,
    PART_PROBATION,
    PART_MAIN,
    PART_NOTHING,
};

struct cache_saver {
    enum saver_state state;
    struct io_task review; /* the user schedules it when the contents have changed */

    struct cache_contents *contents;
    struct cache_writer *writer;
    struct cache_device *device;
    struct cache_header header, next_header; /* on the disk, and being prepared */
    enum saver_part part;
    uint32_t next_chunk;
    uint64_t saved_changes, saving_changes,
        requested_changes; /* values of the contents' `change_count` */
    uint64_t spent_bytes;  /* the writer's `written_bytes` that have paid for checkpoints */
    uint64_t synced_bytes; /* and those that are durable */
    uint64_t saved_ms, synced_ms;
    bool has_failed; /* its last call has */
    uint8_t *buffer;
    struct cache_call call;
    struct io_timer timer;
};

/* `buffer` has CACHE_SEGMENT_BYTES, and is used only between start and stop. */
void cache_saver_init(struct cache_saver *saver, struct cache_writer *writer, uint8_t *buffer);

/* Call this once the writer has started, with the header that was loaded. `is_outdated` says that
 * the contents have more than its checkpoint. */
void cache_saver_start(struct cache_saver *saver, const struct cache_header *header,
                       bool is_outdated);

/* No call may be in flight. */
void cache_saver_stop(struct cache_saver *saver);

/* Returns whether a durable checkpoint has all changes up to that `change_count`. If not, starts
 * one as soon as it can. */
bool cache_saver_catch_up(struct cache_saver *saver, uint64_t change_count);
