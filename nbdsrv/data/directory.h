/*
 * Tracks which clients cache which blocks. The directory gives each block's content on the backing
 * store a *version*, which is never reused. It forgets the version when the block is written. A
 * holder serves a block only if the version matches, so a wrong entry only costs time.
 *
 * All coordinators of a server share the directory. It has no caching policy of its own: clients
 * select its behaviour in their requests.
 */
#pragma once

#include "base/cache.h"
#include "cluster/messages/block_location.h"
#include "nbdsrv/coordinator/leases.h"

struct directory {
    struct cache entries;
    uint64_t last_version, turn;
};

void directory_init(struct directory *directory, struct io *io, size_t capacity);

/* Returns another member that should have the block, or NULL. `flags` are the read's. With
 * READ_HAS_FORWARDED, the reader itself is the last choice. */
struct member *directory_locate(struct directory *directory, uint32_t volume, uint64_t block,
                                const struct member *reader, unsigned flags);

/* Returns the version of the block's current content. Adds `reader` as a holder, unless NULL. */
uint64_t directory_add(struct directory *directory, uint32_t volume, uint64_t block,
                       const struct member *reader);

void directory_drop(struct directory *directory, uint32_t volume, uint64_t block,
                    const struct member *holder);

/* Sends the reader the locations of the blocks in the range, but only those that its lease keeps
 * valid. `id` is that of the read that the hints accompany, or 0. */
void directory_send_hints(struct directory *directory, uint32_t volume, struct leases *leases,
                          const struct member *reader, struct range range, struct link *link,
                          uint64_t id);

/* Removes the member as a holder of the blocks, and tells it which of them were singlets. */
void directory_take_evictions(struct directory *directory, uint32_t volume, struct member *member,
                              const struct evicted_message *message);

/* Applies one entry of MESSAGE_MOVED. If that leaves the block with a single holder, returns it. */
struct member *directory_move(struct directory *directory, uint32_t volume,
                              const struct member *from, struct block_location moved);
