/*
 * A set of byte ranges in fixed memory, used to record leases. When a set is full, its user chooses
 * the safe way to make room: covering too much, or too little.
 */
#pragma once

#include "base/io/io.h"

struct range {
    uint64_t start, end;
};

#define RANGE_ALL ((struct range){0, (uint64_t)1 << 63})

struct ranges {
    struct range *items; /* sorted, with a gap between any two */
    size_t count, capacity;
};

void ranges_init(struct ranges *set, struct io *io, size_t capacity);

static inline void ranges_clear(struct ranges *set)
{
    set->count = 0;
}

/* Adding and removing each need a set that is not full. */
static inline bool ranges_are_full(const struct ranges *set)
{
    return set->count == set->capacity;
}

void ranges_add(struct ranges *set, struct range range);
void ranges_remove(struct ranges *set, struct range range);

/* If the set is full, merges the two closest ranges. It then covers more than was added. */
void ranges_coarsen(struct ranges *set);

bool ranges_cover(const struct ranges *set, struct range range);
bool ranges_touch(const struct ranges *set, struct range range);

/* Narrows `room`, which contains `core`, to the set's gap around `core`. The set must not overlap
 * `core`. */
void ranges_narrow(const struct ranges *set, struct range core, struct range *room);

/* Validates a range from external input: it must be one or more whole blocks. */
static inline bool range_is_blocks(struct range range)
{
    return range.start < range.end && range.end <= RANGE_ALL.end &&
           (range.start | range.end) % BLOCK_BYTES == 0;
}

static inline bool range_touches(struct range a, struct range b)
{
    return a.start < b.end && b.start < a.end;
}

static inline bool range_covers(struct range outer, struct range inner)
{
    return outer.start <= inner.start && inner.end <= outer.end;
}

static inline struct range range_widen(struct range range, uint64_t unit)
{
    return (struct range){round_down(range.start, unit), round_up(range.end, unit)};
}

/* Narrows `room` to the side of `obstacle` on which `core` lies. */
static inline void range_avoid(struct range obstacle, struct range core, struct range *room)
{
    if (obstacle.end <= core.start)
        room->start = max_u64(room->start, obstacle.end);
    else if (obstacle.start >= core.end)
        room->end = min_u64(room->end, obstacle.start);
    else
        *room = core;
}
