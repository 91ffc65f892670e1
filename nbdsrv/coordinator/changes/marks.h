/*
 * Holds a change map's marks in RAM. A region's *mark* is the last generation in which it may have
 * been written.
 *
 * Blocks with new marks wait in a queue to be saved. Each gets a rising *save number* when it joins
 * the queue, so one number tells how far the saves have got.
 */
#pragma once

#include "base/block_list.h"
#include "base/ranges.h"
#include "conf/conf.h"

struct marks {
    uint64_t region_bytes;
    size_t block_count;
    uint64_t saved_number; /* every block with a save number up to here is durable */

    struct io *io;
    const struct conf_limits *limits;
    size_t block_capacity;
    uint32_t *generations;  /* by region; NULL until the first marks_reset() */
    uint64_t *save_numbers; /* by block */
    uint32_t *queue;        /* a ring of blocks, indexed by save number */
    uint64_t queued_number, taken_number;
};

void marks_init(struct marks *marks, struct io *io, const struct conf_limits *limits);

uint64_t marks_region_bytes_for(const struct marks *marks, uint64_t volume_bytes);

/* The size of the largest map, with its header. */
uint64_t marks_file_bytes(const struct marks *marks);

/* Sets all marks to 0, and empties the queue. */
void marks_reset(struct marks *marks, uint64_t volume_bytes);

/* The regions must keep their size. Queues the new blocks. */
void marks_grow(struct marks *marks, uint64_t volume_bytes);

void marks_queue_all(struct marks *marks);

/* Marks each region that the range touches. Returns the save number that makes this durable. */
uint64_t marks_set(struct marks *marks, struct range range, uint32_t generation);

/* The highest mark of the regions that the range touches. */
uint32_t marks_newest(const struct marks *marks, struct range range);

/* Moves queued blocks to the list, until it is full. Call marks_note_saved() once they are
 * durable. */
void marks_take_queued(struct marks *marks, uint64_t map_id, struct block_list *list);
void marks_note_saved(struct marks *marks);

/* Takes block `number` as it was read. If it is unusable, marks all its regions with
 * `generation`. */
void marks_load(struct marks *marks, uint64_t map_id, uint32_t number, const uint8_t *block,
                uint32_t generation);
