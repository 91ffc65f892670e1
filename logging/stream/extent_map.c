#include "logging/stream/extent_map.h"

static int extent_compare(const struct extent *a, const struct extent *b)
{
    return (a->offset > b->offset) - (a->offset < b->offset);
}

RB_GENERATE_INTERNAL(extent_tree, extent, node, extent_compare, __attribute__((unused)) static)

struct extent *extent_new(struct pool *pool, struct log_user *user, const struct record *record)
{
    struct extent *extent = pool_take(pool);

    extent->user = user;
    extent->page = page_hold(record->page);
    extent->offset = record->offset;
    extent->sequence = record->sequence;
    extent->length = record->length;
    extent->kind = record->kind;
    return extent;
}

void extent_free(struct pool *pool, struct extent *extent)
{
    list_remove(&extent->place);
    page_drop(extent->page);
    pool_give(pool, extent);
}

/* `sign` is 1 or -1; unsigned arithmetic wraps to the right sums. */
static void tally(struct extent_map *map, const struct extent *extent, int sign)
{
    uint64_t one = (uint64_t)sign;

    map->count += one;
    map->bytes += one * extent->length;
    if (extent->kind == RECORD_DATA)
        map->data_count += one;
    if (extent->kind == RECORD_GAP) {
        map->gap_count += one;
        map->gap_bytes += one * extent->length;
    }
}

static void insert(struct extent_map *map, struct extent *extent)
{
    ASSERT(RB_INSERT(extent_tree, &map->tree, extent) == NULL);
    tally(map, extent, 1);
}

void extent_map_take(struct extent_map *map, struct extent *extent)
{
    RB_REMOVE(extent_tree, &map->tree, extent);
    tally(map, extent, -1);
}

/* Shrinking an extent never changes its order among the others. */
static void shrink(struct extent_map *map, struct extent *extent, uint64_t start, uint64_t end)
{
    tally(map, extent, -1);
    extent->offset = start;
    extent->length = (uint32_t)(end - start);
    tally(map, extent, 1);
}

/* Makes `extent` end at `hole.start`, and adds a second extent that starts at `hole.end`. */
static void split(struct extent_map *map, struct extent *extent, struct range hole)
{
    struct record rest = extent_record(extent);
    struct extent *twin;

    rest.offset = hole.end;
    rest.length = (uint32_t)(extent_end(extent) - hole.end);
    twin = extent_new(map->pool, extent->user, &rest);
    twin->block = extent->block;
    twin->crc = extent->crc;
    /* Keep the two adjacent, so that garbage collection copies their shared block once. */
    if (list_is_linked(&extent->place))
        list_insert_after(&extent->place, &twin->place);
    shrink(map, extent, extent->offset, hole.start);
    insert(map, twin);
}

static void carve_from(struct extent_map *map, struct extent *old, struct range hole,
                       uint64_t newest_sequence)
{
    for (struct extent *next; old && old->offset < hole.end; old = next) {
        bool keeps_head = old->offset < hole.start;
        bool keeps_tail = extent_end(old) > hole.end;

        next = extent_end(old) < hole.end ? extent_map_next(old) : NULL;
        if (old->sequence > newest_sequence)
            continue;
        if (keeps_head && keeps_tail) {
            split(map, old, hole);
        } else if (keeps_head) {
            shrink(map, old, old->offset, hole.start);
        } else if (keeps_tail) {
            shrink(map, old, hole.end, extent_end(old));
        } else {
            extent_map_take(map, old);
            extent_free(map->pool, old);
        }
    }
}

void extent_map_carve(struct extent_map *map, struct range hole, uint64_t newest_sequence)
{
    carve_from(map, extent_map_from(map, hole.start), hole, newest_sequence);
}

/* The tree keeps its shape, so it needs no rebalancing. */
static void replace(struct extent_map *map, struct extent *old, struct extent *extent)
{
    struct extent *parent = RB_PARENT(old, node);

    extent->node = old->node;
    if (!parent)
        RB_ROOT(&map->tree) = extent;
    else if (RB_LEFT(parent, node) == old)
        RB_LEFT(parent, node) = extent;
    else
        RB_RIGHT(parent, node) = extent;
    if (RB_LEFT(old, node))
        RB_PARENT(RB_LEFT(old, node), node) = extent;
    if (RB_RIGHT(old, node))
        RB_PARENT(RB_RIGHT(old, node), node) = extent;
    tally(map, old, -1);
    tally(map, extent, 1);
    extent_free(map->pool, old);
}

void extent_map_put(struct extent_map *map, struct extent *extent)
{
    struct extent *old = extent_map_from(map, extent->offset);

    if (old && old->offset == extent->offset && old->length == extent->length) {
        replace(map, old, extent);
        return;
    }
    carve_from(map, old, extent_range(extent), UINT64_MAX);
    insert(map, extent);
}

/* Empties the map, and returns its tree for pull_first(). */
static struct extent *take_tree(struct extent_map *map)
{
    struct extent *root = RB_ROOT(&map->tree);

    *map = (struct extent_map){.pool = map->pool};
    return root;
}

static struct extent *pull_first(struct extent **root)
{
    struct extent *first = *root;

    for (struct extent *left; (left = RB_LEFT(first, node)); first = left) {
        RB_LEFT(first, node) = RB_RIGHT(left, node);
        RB_RIGHT(left, node) = first;
    }
    *root = RB_RIGHT(first, node);
    return first;
}

void extent_map_prefetch(const struct extent_map *map, const uint64_t *offsets, size_t count)
{
    const struct extent *paths[PREFETCHES_MAX];

    for (size_t i = 0; i < count; i++)
        paths[i] = RB_ROOT(&map->tree);
    for (uint64_t going = map->count ? first_bits(count) : 0; going;) {
        EACH_BIT (i, going) {
            const struct extent *at = paths[i];

            paths[i] = at->offset >= offsets[i] ? RB_LEFT(at, node) : RB_RIGHT(at, node);
            __builtin_prefetch(paths[i]);
            if (!paths[i])
                going &= ~bit(i);
        }
    }
}

void extent_map_merge(struct extent_map *map, struct extent_map *newer,
                      void (*prepare)(struct extent *extent))
{
    for (struct extent *root = take_tree(newer); root;) {
        struct extent *batch[PREFETCHES_MAX];
        uint64_t offsets[PREFETCHES_MAX];
        size_t count = 0;

        for (; root && count < PREFETCHES_MAX; count++) {
            batch[count] = pull_first(&root);
            offsets[count] = batch[count]->offset;
        }
        extent_map_prefetch(map, offsets, count);
        for (size_t i = 0; i < count; i++) {
            prepare(batch[i]);
            extent_map_put(map, batch[i]);
        }
    }
}

void extent_map_clear(struct extent_map *map)
{
    for (struct extent *root = take_tree(map); root;)
        extent_free(map->pool, pull_first(&root));
}

void extent_map_forget_data(struct extent_map *map, struct extent *extent)
{
    tally(map, extent, -1);
    page_drop(extent->page);
    extent->page = NULL;
    extent->kind = RECORD_GAP;
    tally(map, extent, 1);
}

/* Returns the first extent that ends after `offset`, and sets `*before` to the one before it. */
static struct extent *search(const struct extent_map *map, uint64_t offset, struct extent **before)
{
    struct extent *found = NULL;

    *before = NULL;
    for (struct extent *at = RB_ROOT(&map->tree); at;) {
        if (extent_end(at) > offset) {
            found = at;
            at = RB_LEFT(at, node);
        } else {
            *before = at;
            at = RB_RIGHT(at, node);
        }
    }
    return found;
}

struct extent *extent_map_from(const struct extent_map *map, uint64_t offset)
{
    struct extent *before;

    return search(map, offset, &before);
}

struct extent *extent_map_next(const struct extent *extent)
{
    return RB_NEXT(extent_tree, NULL, (struct extent *)extent);
}

bool extent_map_touches(const struct extent_map *map, struct range range)
{
    const struct extent *extent = extent_map_from(map, range.start);

    return extent && extent->offset < range.end;
}

void extent_map_narrow(const struct extent_map *map, struct range core, struct range *room)
{
    struct extent *before, *after = search(map, core.start, &before);

    if (before)
        range_avoid(range_widen(extent_range(before), BLOCK_BYTES), core, room);
    if (after)
        range_avoid(range_widen(extent_range(after), BLOCK_BYTES), core, room);
}
