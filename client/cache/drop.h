/* Carries out `deferctl cache drop` at a client: empties its clean caches, in RAM and on disk. */
#pragma once

#include "client/volume.h"

struct cache_drop {
    struct client_context *context;
    struct link *link;       /* NULL unless a drop is waiting for the disk cache */
    char volume[NAME_BYTES]; /* empty for all */
    uint64_t change_count;   /* what a checkpoint must have; 0 until the disk cache is emptied */
    struct io_timer timer;
};

void cache_drop_init(struct cache_drop *drop, struct client_context *context);

/* Replies on the admin link, once a restart can no longer bring the blocks back. */
void cache_drop_start(struct cache_drop *drop, struct link *link, const char *volume);
