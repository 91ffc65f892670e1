#include "base/ranges.h"

#include <string.h>

void ranges_init(struct ranges *set, struct io *io, size_t capacity)
{
    ASSERT(capacity >= 2);
    *set = (struct ranges){io_allocate(io, capacity * sizeof(struct range)), 0, capacity};
}

/* The index of the first item that ends after `offset`. */
static size_t first_after(const struct ranges *set, uint64_t offset)
{
    size_t low = 0, high = set->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (set->items[middle].end > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static void replace(struct ranges *set, size_t from, size_t to, const struct range *items,
                    size_t count)
{
    ASSERT(set->count - (to - from) + count <= set->capacity);
    memmove(set->items + from + count, set->items + to, (set->count - to) * sizeof *items);
    memcpy(set->items + from, items, count * sizeof *items);
    set->count = set->count - (to - from) + count;
}

void ranges_add(struct ranges *set, struct range range)
{
    size_t from = range.start == 0 ? 0 : first_after(set, range.start - 1), to = from;

    for (; to < set->count && set->items[to].start <= range.end; to++) {
        range.start = min_u64(range.start, set->items[to].start);
        range.end = max_u64(range.end, set->items[to].end);
    }
    replace(set, from, to, &range, 1);
}

void ranges_remove(struct ranges *set, struct range range)
{
    size_t from = first_after(set, range.start), to = from, count = 0;
    struct range rests[2] = {0};

    for (; to < set->count && set->items[to].start < range.end; to++) {
        if (set->items[to].start < range.start)
            rests[count++] = (struct range){set->items[to].start, range.start};
        if (set->items[to].end > range.end)
            rests[count++] = (struct range){range.end, set->items[to].end};
    }
    replace(set, from, to, rests, count);
}

void ranges_coarsen(struct ranges *set)
{
    struct range narrowest = RANGE_ALL;

    if (!ranges_are_full(set))
        return;
    for (size_t i = 1; i < set->count; i++) {
        struct range gap = {set->items[i - 1].end, set->items[i].start};

        if (gap.end - gap.start < narrowest.end - narrowest.start)
            narrowest = gap;
    }
    ranges_add(set, narrowest);
}

bool ranges_cover(const struct ranges *set, struct range range)
{
    size_t at = first_after(set, range.start);

    return at < set->count && range_covers(set->items[at], range);
}

bool ranges_touch(const struct ranges *set, struct range range)
{
    size_t at = first_after(set, range.start);

    return at < set->count && set->items[at].start < range.end;
}

void ranges_narrow(const struct ranges *set, struct range core, struct range *room)
{
    size_t at = first_after(set, core.start);

    if (at > 0)
        range_avoid(set->items[at - 1], core, room);
    if (at < set->count)
        range_avoid(set->items[at], core, room);
}
