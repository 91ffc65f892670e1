/* Answers another client's lookups in this client's disk cache. */
#pragma once

#include "client/cache/disk/disk_volume.h"

/* The lookups in flight from one link. */
struct peer_disk_reads {
    size_t count; /* each will add a page to the link's output */

    struct pool *pool;
    struct link *link;
    struct list all;
};

/* Initialises the pool that all links share. */
void peer_disk_reads_init_pool(struct pool *pool, struct io *io);

void peer_disk_reads_init(struct peer_disk_reads *reads, struct pool *pool, struct link *link);

/* `volume` is NULL if the volume is unknown, or has no disk cache here. */
enum handler_result peer_disk_reads_start(struct peer_disk_reads *reads, struct disk_volume *volume,
                                          const struct disk_lookup_message *lookup);

/* Call this when the link has closed. `reads` may be zeroed. */
void peer_disk_reads_cancel(struct peer_disk_reads *reads);
