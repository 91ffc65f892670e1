/* Lays a stream's data, from RAM or the log, over an op's pages. */
#pragma once

#include "logging/stream/stream.h"

struct stream_reader {
    /* The caller's. `done` runs once, perhaps inside stream_reader_run(). -ENODATA means a gap. */
    void (*done)(struct stream_reader *reader, int result);
    struct op *op;
    struct page_pool *pages;
    uint64_t skipped_blocks; /* a bit for each page of the op */
    bool only_logged;

    uint64_t touched_blocks;
    uint64_t newest_sequence; /* of all that it has taken */
    uint64_t offset;
    int error;
    struct list reads;
};

void stream_reader_begin(struct stream_reader *reader);

/* Returns false if the log has no free read; call it again when the stream's watcher has run.
 * What it takes in one call is a snapshot. */
bool stream_reader_run(struct stream_reader *reader, struct stream *stream);

/* `done` will not run. Takes a gather that has ended or is zeroed, too. */
void stream_reader_cancel(struct stream_reader *reader);
