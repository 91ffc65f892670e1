#include "logging/layer.h"

static int extent_compare(const struct extent *a, const struct extent *b)
{
    return (a->offset > b->offset) - (a->offset < b->offset);
}

RB_GENERATE_INTERNAL(extent_tree, extent, node, extent_compare, __attribute__((unused)) static)

struct extent *extent_new(struct pool *pool, struct stream *stream, const struct record *record)
{
    struct extent *extent = pool_take(pool);

    extent->stream = stream;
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
static void tally(struct layer *layer, const struct extent *extent, int sign)
{
    uint64_t one = (uint64_t)sign;

    layer->count += one;
    layer->bytes += one * extent->length;
    if (extent->kind == RECORD_DATA)
        layer->data_count += one;
    if (extent->kind == RECORD_GAP) {
        layer->gap_count += one;
        layer->gap_bytes += one * extent->length;
    }
}

static void insert(struct layer *layer, struct extent *extent)
{
    ASSERT(RB_INSERT(extent_tree, &layer->tree, extent) == NULL);
    tally(layer, extent, 1);
}

void layer_take(struct layer *layer, struct extent *extent)
{
    RB_REMOVE(extent_tree, &layer->tree, extent);
    tally(layer, extent, -1);
}

/* Shrinking an extent never changes its order among the others. */
static void shrink(struct layer *layer, struct extent *extent, uint64_t start, uint64_t end)
{
    tally(layer, extent, -1);
    extent->offset = start;
    extent->length = (uint32_t)(end - start);
    tally(layer, extent, 1);
}

/* Makes `extent` end at `hole.start`, and a twin of it start at `hole.end`. */
static void split(struct layer *layer, struct extent *extent, struct range hole)
{
    struct record rest = extent_record(extent);
    struct extent *twin;

    rest.offset = hole.end;
    rest.length = (uint32_t)(extent_end(extent) - hole.end);
    twin = extent_new(layer->pool, extent->stream, &rest);
    twin->block = extent->block;
    twin->crc = extent->crc;
    /* Side by side, so that collection copies their one block once. */
    if (list_is_linked(&extent->place))
        list_insert_after(&extent->place, &twin->place);
    shrink(layer, extent, extent->offset, hole.start);
    insert(layer, twin);
}

void layer_carve(struct layer *layer, struct range hole, uint64_t newest_sequence)
{
    struct extent *old = layer_from(layer, hole.start), *next;

    for (; old && old->offset < hole.end; old = next) {
        bool keeps_head = old->offset<hole.start, keeps_tail = extent_end(old)> hole.end;

        next = extent_end(old) < hole.end ? layer_next(old) : NULL;
        if (old->sequence > newest_sequence)
            continue;
        if (keeps_head && keeps_tail) {
            split(layer, old, hole);
        } else if (keeps_head) {
            shrink(layer, old, old->offset, hole.start);
        } else if (keeps_tail) {
            shrink(layer, old, hole.end, extent_end(old));
        } else {
            layer_take(layer, old);
            extent_free(layer->pool, old);
        }
    }
}

void layer_put(struct layer *layer, struct extent *extent)
{
    layer_carve(layer, extent_range(extent), UINT64_MAX);
    insert(layer, extent);
}

void layer_clear(struct layer *layer)
{
    struct extent *extent;

    while ((extent = layer_from(layer, 0))) {
        layer_take(layer, extent);
        extent_free(layer->pool, extent);
    }
}

void layer_forget_data(struct layer *layer, struct extent *extent)
{
    tally(layer, extent, -1);
    page_drop(extent->page);
    extent->page = NULL;
    extent->kind = RECORD_GAP;
    tally(layer, extent, 1);
}

/* Returns the first extent that ends after `offset`, and sets `*before` to the one before it. */
static struct extent *search(const struct layer *layer, uint64_t offset, struct extent **before)
{
    struct extent *found = NULL;

    *before = NULL;
    for (struct extent *at = RB_ROOT(&layer->tree); at;) {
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

struct extent *layer_from(const struct layer *layer, uint64_t offset)
{
    struct extent *before;

    return search(layer, offset, &before);
}

struct extent *layer_next(const struct extent *extent)
{
    return RB_NEXT(extent_tree, NULL, (struct extent *)extent);
}

bool layer_touches(const struct layer *layer, struct range range)
{
    const struct extent *extent = layer_from(layer, range.start);

    return extent && extent->offset < range.end;
}

void layer_narrow(const struct layer *layer, struct range core, struct range *room)
{
    struct extent *before, *after = search(layer, core.start, &before);

    if (before)
        range_avoid(range_widen(extent_range(before), BLOCK_BYTES), core, room);
    if (after)
        range_avoid(range_widen(extent_range(after), BLOCK_BYTES), core, room);
}
