/*
 * Runs a client's disk cache, which keeps clean blocks on a local disk.
 * docs/internals/disk-cache.md describes it. This file has its life cycle, and disk_volume.h has
 * the calls for reads and writes.
 */
#pragma once

#include "client/cache/disk/disk_volume.h"
#include "client/cache/disk/loader.h"
#include "client/cache/disk/opener.h"
#include "client/cache/disk/saver.h"

enum disk_cache_state {
    DISK_CACHE_OPENING,
    DISK_CACHE_LOADING,
    DISK_CACHE_READY,
};

struct disk_cache {
    enum disk_cache_state state;
    bool is_loaded; /* the state is DISK_CACHE_READY; the validators point at this */

    const struct conf *conf;
    struct cache_device device;
    struct cache_contents contents;
    struct cache_eviction eviction;
    struct cache_writer writer;
    struct cache_reader reader;
    struct cache_opener opener;
    struct cache_loader loader;
    struct cache_saver saver;
    struct io_task review;
    uint64_t park_ms;        /* when disk_cache_park() was first called */
    uint64_t parked_changes; /* what its checkpoint must have; 0 until that is known */
};

/* Returns NULL if the node has no disk cache. Otherwise it opens in the background. */
struct disk_cache *disk_cache_start(struct io *io, const struct conf *conf,
                                    const struct conf_node *node, struct store_driver *driver,
                                    struct page_pool *pages, struct counters *counters);

/* Returns NULL if `cache` is NULL, or the volume does not use it. The arguments must outlive the
 * cache. */
struct disk_volume *disk_cache_add_volume(struct disk_cache *cache, const struct conf_volume *conf,
                                          struct session *session, const struct ranges *leased,
                                          const struct volume_info *info);

/* Whether a durable checkpoint has every change up to that `change_count` of the contents. If not,
 * starts one. */
bool disk_cache_save(struct disk_cache *cache, uint64_t change_count);

/* Whether nothing can be saved for now. If so, `warning` says why. */
bool disk_cache_is_unwritable(const struct disk_cache *cache, struct failure *warning);

/* The part of the node's `cache` that it takes for checksums. `cache` may be NULL. */
uint64_t disk_cache_ram_pages(const struct disk_cache *cache);

/* The most data that it can hold; 0 until it has been opened. */
uint64_t disk_cache_capacity_bytes(const struct disk_cache *cache);

/* For a client that is stopping, and has destaged its data. Saves all that the next start can use.
 * Call it until it returns true, which it soon does if the disk is failing or hung. */
bool disk_cache_park(struct disk_cache *cache);

/* `cache` may be NULL. */
void disk_cache_report(const struct disk_cache *cache, struct node_status *status);
