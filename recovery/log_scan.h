/*
 * Reads a log at start-up, and replays its complete commits into streams.
 *
 * The scan tells a torn write from damage by what follows it. Only one commit is ever in flight, so
 * a frame of a later commit proves that the broken commit had been durable. A damaged data block
 * loses only its own extents, which become gaps. A damaged header loses the whole log, because it
 * may have held clean records for any range.
 */
#pragma once

#include "logging/stream/stream.h"

struct scan {
    uint64_t cluster_id; /* from the newest frame, or 0 */
    uint32_t last_crc;
    uint64_t last_commit_start; /* that commit ends at the ring's head */
    uint64_t frame_count, commit_count, damaged_blocks;
    bool has_torn_tail;
    bool is_damaged; /* if so, all streams are dropped */
    uint64_t damage_offset;
};

/* Blocks. Sets the head and tails of the streams' ring. Fails only if the disk does. */
bool scan_log(struct scan *scan, struct streams *streams, const struct superblock *superblock,
              struct failure *failure);
