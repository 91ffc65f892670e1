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
    twin = extent_new(layer->pool, extent->user, &rest);
    twin->block = extent->block;
    twin->crc = extent->crc;
    /* Side by side, so that collection copies their one block once. */
    if (list_is_linked(&extent->place))
        list_insert_after(&extent->place, &twin->place);
    shrink(layer, extent, extent->offset, hole.start);
    insert(layer, twin);
}

static void carve_from(struct layer *layer, struct extent *old, struct range hole,
                       uint64_t newest_sequence)
{
    for (struct extent *next; old && old->offset < hole.end; old = next) {
        bool keeps_head = old->offset < hole.start;
        bool keeps_tail = extent_end(old) > hole.end;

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

void layer_carve(struct layer *layer, struct range hole, uint64_t newest_sequence)
{
    carve_from(layer, layer_from(layer, hole.start), hole, newest_sequence);
}

/* The tree keeps its shape, so nothing is balanced anew. */
static void replace(struct layer *layer, struct extent *old, struct extent *extent)
{
    struct extent *parent = RB_PARENT(old, node);

    extent->node = old->node;
    if (!parent)
        RB_ROOT(&layer->tree) = extent;
    else if (RB_LEFT(parent, node) == old)
        RB_LEFT(parent, node) = extent;
    else
        RB_RIGHT(parent, node) = extent;
    if (RB_LEFT(old, node))
        RB_PARENT(RB_LEFT(old, node), node) = extent;
    if (RB_RIGHT(old, node))
        RB_PARENT(RB_RIGHT(old, node), node) = extent;
    tally(layer, old, -1);
    tally(layer, extent, 1);
    extent_free(layer->pool, old);
}

void layer_put(struct layer *layer, struct extent *extent)
{
    struct extent *old = layer_from(layer, extent->offset);

    if (old && old->offset == extent->offset && old->length == extent->length) {
        replace(layer, old, extent);
        return;
    }
    carve_from(layer, old, extent_range(extent), UINT64_MAX);
    insert(layer, extent);
}

/* Empties the layer, and returns its tree for pull_first(). */
static struct extent *uproot(struct layer *layer)
{
    struct extent *root = RB_ROOT(&layer->tree);

    *layer = (struct layer){.pool = layer->pool};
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

void layer_prefetch(const struct layer *layer, const uint64_t *offsets, size_t count)
{
    const struct extent *paths[PREFETCHES_MAX];

    for (size_t i = 0; i < count; i++)
        paths[i] = RB_ROOT(&layer->tree);
    for (uint64_t going = layer->count ? first_bits(count) : 0; going;) {
        EACH_BIT (i, going) {
            const struct extent *at = paths[i];

            paths[i] = at->offset >= offsets[i] ? RB_LEFT(at, node) : RB_RIGHT(at, node);
            __builtin_prefetch(paths[i]);
            if (!paths[i])
                going &= ~bit(i);
        }
    }
}

void layer_merge(struct layer *layer, struct layer *newer, void (*prepare)(struct extent *extent))
{
    for (struct extent *root = uproot(newer); root;) {
        struct extent *batch[PREFETCHES_MAX];
        uint64_t offsets[PREFETCHES_MAX];
        size_t count = 0;

        for (; root && count < PREFETCHES_MAX; count++) {
            batch[count] = pull_first(&root);
            offsets[count] = batch[count]->offset;
        }
        layer_prefetch(layer, offsets, count);
        for (size_t i = 0; i < count; i++) {
            prepare(batch[i]);
            layer_put(layer, batch[i]);
        }
    }
}

void layer_clear(struct layer *layer)
{
    for (struct extent *root = uproot(layer); root;)
        extent_free(layer->pool, pull_first(&root));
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
