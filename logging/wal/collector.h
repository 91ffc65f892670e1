/*
 * The log's garbage collector reads the live extents in the oldest segments, and copies them to the
 * head under their original sequence numbers. The tail passes those segments only when the copies
 * are durable.
 */
#pragma once

#include "logging/wal/commit.h"

struct collector {
    struct ring *ring;
    struct io_task *watcher; /* runs when the reads have ended */
    bool is_loaded;          /* also while it reads, or waits to retry a read */
    uint64_t start, end;     /* log positions */
    struct list reads;
    struct page *pages[RING_STEP_BLOCKS_MAX];
};

void collector_init(struct collector *collector, struct ring *ring, struct io_task *watcher);

/* Starts to read the oldest segments if the ring is short of space. If they are being loaded
 * already, it retries the blocks that could not be read. */
void collector_load(struct collector *collector);

/* If all reads have finished and there is room, adds the live extents to the commit and moves them
 * to `moved`. They must come first in the commit, because a scan lets later entries win. */
void collector_copy(struct collector *collector, struct commit *commit, struct list *moved);

/* Adds an already logged extent to the commit. The extent keeps its page until the commit ends, so
 * that readers can use it. */
void collector_move(struct extent *extent, struct commit *commit, struct list *moved);
