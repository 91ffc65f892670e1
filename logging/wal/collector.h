/*
 * Garbage collection: reads what still lives in the oldest segments, and copies it to the head
 * under its original sequence numbers. The tail passes those segments only once the copies are
 * durable.
 */
#pragma once

#include "logging/wal/commit.h"

struct collector {
    struct ring *ring;
    struct io_task *watcher; /* runs when the reads have ended */
    bool is_loaded;          /* or loading, or waiting to try a read again */
    uint64_t start, end;     /* positions */
    struct list reads;
    struct page *pages[RING_STEP_BLOCKS_MAX];
};

void collector_init(struct collector *collector, struct ring *ring, struct io_task *watcher);

/* Starts to read the oldest segments, if the ring is short of space; or those blocks of them that
 * could not be read before. */
void collector_load(struct collector *collector);

/*
 * If all is read and there is room, adds the live extents to the commit and moves them to
 * `moved`. They must come first in it: a scan lets later entries win.
 */
void collector_copy(struct collector *collector, struct commit *commit, struct list *moved);

/* Adds one extent that is logged already. It keeps its page until the commit ends, for readers. */
void collector_move(struct extent *extent, struct commit *commit, struct list *moved);
