/*
 * The keeper's side of parity protection, which stores the XOR of blocks in place of the blocks. A
 * *stripe* is one page with the XOR of up to four blocks. Each is from a different writer, which
 * has it pinned (see parity_writer.h). A *stripe block* tracks one block of a stripe.
 *
 * For such a block the stream holds a placeholder: a page without data. The data comes back when
 *
 *     the keeper reclaims the block from its writer, or
 *     the writer's link is lost, and the keeper has reclaimed the stripe's other blocks.
 *
 * If two links of one stripe are lost, neither block can be rebuilt, and their streams are
 * unrecoverable. Most stripes end more simply: all their blocks are logged or overwritten, and are
 * no longer needed.
 *
 * Each stripe has a block that a stream needs, and streams are charged credit as if they held all
 * their pages. So there is always room to reclaim every block.
 */
#pragma once

#include "cluster/link.h"
#include "logging/stream/stream.h"

struct parity {
    struct io *io;
    struct io_task *watcher; /* runs when a stream becomes unrecoverable */
    struct page_pool *pages, placeholders;
    struct pool stripes, stripe_blocks;
    RB_HEAD(stripe_tree, stripe) open_stripes; /* stripes with room for another block */
    uint64_t last_stripe_number;
};

/* One writer's link. Zeroed while there is none. */
struct parity_source {
    struct link *link;
    RB_HEAD(stripe_block_tree, stripe_block) stripe_blocks;
    uint64_t last_stripe_number; /* it joins stripes in order, so never one twice */
    struct list wanted;          /* stripe blocks that have yet to be requested */
    size_t asked_count;
};

void parity_init(struct parity *parity, struct io *io, struct page_pool *pages, size_t capacity,
                 struct io_task *watcher);

void parity_source_begin(struct parity_source *source, struct link *link);

bool parity_has_pin(struct parity_source *source, uint64_t pin);

/* As stream_write(), for a data record whose page nobody else holds. Returns false, and does
 * nothing, if there is no room. */
bool parity_write(struct parity *parity, struct parity_source *source, uint64_t pin,
                  struct stream *stream, const struct record *record);

/* Tells the writer to unpin a block that is in no stripe. */
void parity_unpin(const struct parity_source *source, uint64_t pin);

enum handler_result parity_take_block(struct parity *parity, struct parity_source *source,
                                      const struct pinned_message *message);

/* Starts to reclaim the blocks of one of the writer's streams from their stripes. With a NULL
 * `stream`, it reclaims all of the writer's blocks. */
void parity_reclaim(struct parity *parity, struct parity_source *source,
                    const struct stream *stream);

/* Call when the writer's link is lost. The writer's pins end with the link. */
void parity_lose(struct parity *parity, struct parity_source *source);
