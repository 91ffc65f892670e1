/*
 * A layer maps byte ranges of a volume to their newest records: a tree of extents that do not
 * overlap. Being exact to the byte, it lets no write wait for a read. Being sorted, it gives
 * destage its runs.
 */
#pragma once

#include "logging/wal/extent.h"

/* Ready when zeroed, apart from `pool`. */
struct extent_map {
    RB_HEAD(extent_tree, extent) tree;
    struct pool *pool;
    uint64_t count, data_count, gap_count, bytes, gap_bytes;
};

/* Holds the record's page. */
struct extent *extent_new(struct pool *pool, struct log_user *user, const struct record *record);
void extent_free(struct pool *pool, struct extent *extent);

/* Cuts the hole out of all extents up to that sequence number. It may take one from the pool. */
void extent_map_carve(struct extent_map *map, struct range hole, uint64_t newest_sequence);

/* Takes the extent, and carves away what it covers. */
void extent_map_put(struct extent_map *map, struct extent *extent);

/* A search waits for memory at each step. Side by side, up to PREFETCHES_MAX share the wait. */
void extent_map_prefetch(const struct extent_map *map, const uint64_t *offsets, size_t count);

/* Puts all of `newer`, each just after `prepare` has had it, and leaves that empty. */
void extent_map_merge(struct extent_map *map, struct extent_map *newer,
                      void (*prepare)(struct extent *extent));

/* The caller then owns the extent. */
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
