/*
 * Reads at the server: from its cache, from a client that the directory knows, or from the store.
 * Those that miss on one block at once share one backing read.
 *
 * The cache and the directory mirror the backing store, and forget a block when a write to it
 * enters the store. Dirty data is the business of leases.
 */
#pragma once

#include "cluster/messages/block_location.h"
#include "nbdsrv/data/directory.h"

struct reads {
    struct directory directory;
    struct cache cache;
    bool has_cache;
    struct pool pool;
    uint32_t volume_count;
    uint64_t slice, slice_blocks; /* the stretch of time, and what the cache has served in it */
};

/* One volume's part. */
struct volume_reads {
    struct reads *shared;
    struct store *store;
    uint32_t key;  /* in the cache and the directory */
    uint64_t size; /* the user's */
    struct list pending;
};

/* A client's read. The caller sets the first three fields. */
struct client_read {
    struct member *member;
    uint64_t wanted; /* a bit for each page of the op */
    unsigned flags;  /* enum read_flags */

    /* For each wanted block: where it is, if the op has no page for it. */
    struct block_location locations[OP_PAGES_MAX];
    uint64_t masters; /* a bit for each that no other client has */
};

/* `cache_bytes` may be 0. `capacity` bounds the reads that are in it. It reserves its pages. */
void reads_init(struct reads *reads, struct io *io, struct page_pool *pages, uint64_t cache_bytes,
                struct op_load capacity, size_t directory_limit);

/* How many pages its cache can take. */
size_t reads_cache_pages(uint64_t cache_bytes);

void volume_reads_init(struct volume_reads *volume, struct reads *reads, struct store *store);

/* `client` is NULL for the server's own NBD clients, and else must live until the op is done. */
void reads_submit(struct volume_reads *volume, struct op *op, struct client_read *client);

/* The range on the backing store is about to change, or may have. */
void reads_forget(struct volume_reads *volume, struct range range);

/* Takes a block that the clients have no room for, and may soon miss. */
void reads_take_offer(struct volume_reads *volume, const struct forward_message *message);
