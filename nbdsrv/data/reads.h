/*
 * Serves reads from the server's cache, from a client's RAM or disk cache, or from the store.
 * Concurrent misses on one block share one read of the store.
 *
 * The cache and the directory reflect the backing store, and forget a block when a write to it is
 * submitted to the store. They know nothing of dirty data, which the leases protect.
 */
#pragma once

#include "cluster/messages/block_location.h"
#include "nbdsrv/coordinator/changes/change_map.h"
#include "nbdsrv/data/directory.h"
#include "nbdsrv/data/disk_holders.h"

struct reads {
    struct directory directory;
    struct cache cache;
    bool has_cache;
    struct pool pool;
    uint32_t volume_count;
    uint64_t slice, slice_blocks; /* the current time slice, and the cache hits in it */
};

/* The read state of one volume. */
struct volume_reads {
    struct reads *shared;
    struct store *store;
    const struct change_map *changes;
    struct disk_holders disk_holders;
    uint32_t key;  /* identifies the volume in the cache and the directory */
    uint64_t size; /* set by the user */
    struct list pending;
};

/* A client's read. The caller sets the first three fields. */
struct client_read {
    struct member *member;
    uint64_t wanted; /* a bit for each page of the op */
    unsigned flags;  /* enum read_flags */

    /* The location of each wanted block for which the op has no page. */
    struct block_location locations[OP_PAGES_MAX];
    uint64_t masters;                      /* a bit for each block that no other client has */
    struct disk_redirect_message on_disks; /* its `blocks` have neither a page nor a location */
};

/* `cache_bytes` may be 0. `capacity` bounds the reads in flight. Also reserves the pages for the
 * cache and the reads. */
void reads_init(struct reads *reads, struct io *io, struct page_pool *pages, uint64_t cache_bytes,
                struct op_load capacity, size_t directory_limit);

/* How many pages a cache of this size can hold. */
size_t reads_cache_pages(uint64_t cache_bytes);

void volume_reads_init(struct volume_reads *volume, struct reads *reads, struct store *store,
                       const struct change_map *changes);

/* `client` is NULL for the server's own NBD clients. Otherwise it must live until the op is
 * done. */
void reads_submit(struct volume_reads *volume, struct op *op, struct client_read *client);

/* Call this when the range on the backing store is about to change, or may have changed. */
void reads_forget(struct volume_reads *volume, struct range range);

/* Caches a block that the clients have no room for, and may soon need again. */
void reads_take_offer(struct volume_reads *volume, const struct forward_message *message);
