/*
 * Who holds which block. It names each block's content on the backing store with a *version*, which
 * is never used again, and forgets that name when the block is written. A holder answers only to
 * the name, so a wrong entry costs time and nothing else.
 *
 * A server's authorities share it. It follows no policy: clients say what they want of it.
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

/* Another member that should have the block, or NULL. `flags` are a read's: with
 * READ_HAS_FORWARDED, the reader itself comes last. */
struct member *directory_locate(struct directory *directory, uint32_t volume, uint64_t block,
                                const struct member *reader, unsigned flags);

/* Returns the version of the block's current content. `reader` will hold it, unless it is NULL. */
uint64_t directory_add(struct directory *directory, uint32_t volume, uint64_t block,
                       const struct member *reader);

void directory_drop(struct directory *directory, uint32_t volume, uint64_t block,
                    const struct member *holder);

/* Tells the reader where the blocks in the range are, as far as its lease keeps that true. `id`
 * is that of the read which they go with, or 0. */
void directory_send_hints(struct directory *directory, uint32_t volume, struct leases *leases,
                          const struct member *reader, struct range range, struct link *link,
                          uint64_t id);

/* Answers which of the blocks were singlets. */
void directory_take_evictions(struct directory *directory, uint32_t volume, struct member *member,
                              const struct evicted_message *message);

/* One entry of MESSAGE_MOVED. Returns the holder that this leaves alone with the block, if any. */
struct member *directory_move(struct directory *directory, uint32_t volume,
                              const struct member *from, struct block_location moved);
