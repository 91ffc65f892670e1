/*
 * The keeper's side of parity. A *line* is one page with the XOR of up to four blocks, each from
 * another writer, which has it pinned (see parity_writer.h). A block's place in a line is a
 * *share*.
 *
 * The stream holds a stand-in for such a block: a page without bytes. It gets them back when
 *
 *     the keeper reclaims the block from its writer, or
 *     the writer's link is lost, and the keeper has reclaimed all the others in the line.
 *
 * If two links of one line are lost, neither block comes back, and their streams are beyond repair.
 * Most lines end more simply: all their blocks are logged or overwritten, and nobody needs them.
 *
 * Each line has a block that a stream needs, and streams take credit as if they had all their
 * pages. So there is always room to take every line apart.
 */
#pragma once

#include "cluster/link.h"
#include "logging/stream/stream.h"

struct parity {
    struct io *io;
    struct io_task *watcher; /* runs when a stream has gone beyond repair */
    struct page_pool *pages, placeholders;
    struct pool stripes, stripe_blocks;
    RB_HEAD(stripe_tree, stripe) open_stripes; /* with room for more */
    uint64_t last_stripe_number;
};

/* One writer's link. Zeroed while there is none. */
struct parity_source {
    struct link *link;
    RB_HEAD(stripe_block_tree, stripe_block) stripe_blocks;
    uint64_t last_stripe_number; /* it joins lines in their order, and so none twice */
    struct list wanted;          /* shares that it has yet to be asked for */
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

/* Lets the writer drop a block that is in no line. */
void parity_unpin(const struct parity_source *source, uint64_t pin);

enum handler_result parity_take_block(struct parity *parity, struct parity_source *source,
                                      const struct pinned_message *message);

/* Starts taking the blocks of one of the writer's streams out of their lines, or with NULL all. */
void parity_reclaim(struct parity *parity, struct parity_source *source,
                    const struct stream *stream);

/* Its link is gone, and its pins with it. */
void parity_lose(struct parity *parity, struct parity_source *source);
