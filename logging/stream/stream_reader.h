/* Reads a stream's data from RAM or the log, and overlays it on an op's pages. */
#pragma once

#include "logging/stream/stream.h"

struct stream_reader {
    /* Set by the caller. `done` runs once, possibly inside stream_reader_run(). A result of
     * -ENODATA means that the range has a gap. */
    void (*done)(struct stream_reader *reader, int result);
    struct op *op;
    struct page_pool *pages;
    uint64_t skipped_blocks; /* a bit for each page of the op */
    bool only_logged;

    uint64_t touched_blocks;
    uint64_t newest_sequence; /* among the extents that it has read */
    uint64_t offset;
    int error;
    struct list reads;
};

void stream_reader_begin(struct stream_reader *reader);

/* Returns false if the log has too many reads in flight; call it again when the stream's watcher
 * has run. The data that one call reads is a consistent snapshot. */
bool stream_reader_run(struct stream_reader *reader, struct stream *stream);

/* `done` will not run. The reader may also have ended already, or be zeroed. */
void stream_reader_cancel(struct stream_reader *reader);
