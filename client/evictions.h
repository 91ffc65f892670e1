/* Tells the directory of evicted blocks, in batches, and holds each one that may be forwarded until
 * the answer says whether it is a singlet. */
#pragma once

#include "base/cache.h"
#include "client/neighbours.h"

enum {
    EVICTIONS_MAX = 1024
};

struct commons;
struct evictions;

struct evictions *evictions_create(struct commons *commons);

/* Without a target, the directory is only told. If too many are waiting, the block is just gone. */
void evictions_add(struct evictions *evictions, struct cache_entry *block,
                   struct neighbour *target);

enum verdict evictions_take_answer(struct evictions *evictions, uint32_t volume,
                                   const struct singlets_message *answer);

/* The volume's answers will never come. */
void evictions_abandon(struct evictions *evictions, uint32_t volume);
