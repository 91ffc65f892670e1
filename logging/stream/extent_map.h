/*
 * A layer maps byte ranges of a volume to their newest records: a tree of extents that do not
 * overlap. Being exact to the byte, it lets no write wait for a read. Being sorted, it gives
 * destage its runs.
 */
#pragma once

#include "logging/wal/extent.h"

/* Ready when zeroed, apart from `pool`. */
struct layer {
    RB_HEAD(extent_tree, extent) tree;
    struct pool *pool;
    uint64_t count, data_count, gap_count, bytes, gap_bytes;
};

/* Holds the record's page. */
struct extent *extent_new(struct pool *pool, struct log_user *user, const struct record *record);
void extent_free(struct pool *pool, struct extent *extent);

/* Cuts the hole out of all extents up to that sequence number. It may take one from the pool. */
void layer_carve(struct layer *layer, struct range hole, uint64_t newest_sequence);

/* Takes the extent, and carves away what it covers. */
void layer_put(struct layer *layer, struct extent *extent);

/* A search waits for memory at each step. Side by side, up to PREFETCHES_MAX share the wait. */
void layer_prefetch(const struct layer *layer, const uint64_t *offsets, size_t count);

/* Puts all of `newer`, each just after `prepare` has had it, and leaves that empty. */
void layer_merge(struct layer *layer, struct layer *newer, void (*prepare)(struct extent *extent));

/* The caller then owns the extent. */
void layer_take(struct layer *layer, struct extent *extent);

void layer_clear(struct layer *layer);

/* Turns a data extent into a gap. */
void layer_forget_data(struct layer *layer, struct extent *extent);

/* The first extent that ends after `offset`, or NULL. */
struct extent *layer_from(const struct layer *layer, uint64_t offset);
struct extent *layer_next(const struct extent *extent);

bool layer_touches(const struct layer *layer, struct range range);

/* Narrows `room`, which contains `core`, to the free space around `core`. */
void layer_narrow(const struct layer *layer, struct range core, struct range *room);
