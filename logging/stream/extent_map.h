/*
 * An extent map maps byte ranges of a volume to their newest records. It is a tree of extents that
 * do not overlap. It is exact to the byte, so a partial write never waits for a read. It is sorted,
 * so destage can find runs of adjacent extents.
 */
#pragma once

#include "logging/wal/extent.h"

/* Ready when zeroed, apart from `pool`. */
struct extent_map {
    RB_HEAD(extent_tree, extent) tree;
    struct pool *pool;
    uint64_t count, data_count, gap_count, bytes, gap_bytes;
};

/* Takes a reference to the record's page. */
struct extent *extent_new(struct pool *pool, struct log_user *user, const struct record *record);
void extent_free(struct pool *pool, struct extent *extent);

/* Removes `hole` from all extents with a sequence number up to `newest_sequence`. A split takes one
 * extent from the pool. */
void extent_map_carve(struct extent_map *map, struct range hole, uint64_t newest_sequence);

/* Inserts the extent, and removes whatever it overlaps. The map then owns the extent. */
void extent_map_put(struct extent_map *map, struct extent *extent);

/* Prefetches the search paths of up to PREFETCHES_MAX offsets. Each step of a search waits for
 * memory, and interleaving the searches overlaps those waits. */
void extent_map_prefetch(const struct extent_map *map, const uint64_t *offsets, size_t count);

/* Moves all extents of `newer` into `map`, and calls `prepare` on each just before it is put. */
void extent_map_merge(struct extent_map *map, struct extent_map *newer,
                      void (*prepare)(struct extent *extent));

/* Removes the extent from the map. The caller then owns it. */
void extent_map_take(struct extent_map *map, struct extent *extent);

void extent_map_clear(struct extent_map *map);

/* Turns a data extent into a gap. */
void extent_map_forget_data(struct extent_map *map, struct extent *extent);

/* The first extent that ends after `offset`, or NULL. */
struct extent *extent_map_from(const struct extent_map *map, uint64_t offset);
struct extent *extent_map_next(const struct extent *extent);

bool extent_map_touches(const struct extent_map *map, struct range range);

/* Narrows `room`, which contains `core`, to the free space around `core`. */
void extent_map_narrow(const struct extent_map *map, struct range core, struct range *room);
