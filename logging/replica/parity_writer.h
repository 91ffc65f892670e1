/*
 * The writer's side of parity protection, which pins the blocks that are in a keeper's stripes. A
 * pinned block stays unchanged in RAM until that keeper unpins it, because other writers' blocks
 * can be rebuilt only with it. So a pin can outlive the block's checkpoint, and even its stream.
 * Without an UNPIN, it ends only when the link does.
 */
#pragma once

#include "cluster/link.h"
#include "cluster/messages/record.h"

struct parity_writer {
    struct io_task *watcher; /* optional; runs when `count` has changed */
    size_t count;

    struct io *io;
    struct pin *all;
    size_t capacity, touched;
    struct list free;
};

/* `capacity` is capped, so that a link can queue the messages that unpin all blocks at once. */
void parity_writer_init(struct parity_writer *writer, struct io *io, size_t capacity,
                        struct io_task *watcher);

void parity_writer_reserve_pages(const struct parity_writer *writer, struct page_pool *pages);

/* `held` is the list of one link's pins. */

/* Pins a data record's page. Returns the pin's number, or 0 if there is no room. In that case the
 * keeper must store the block itself. */
uint64_t parity_writer_pin(struct parity_writer *writer, struct list *held,
                           const struct record *record);

/* Handles RECLAIM or UNPIN. */
enum handler_result parity_writer_take_message(struct parity_writer *writer, struct list *held,
                                               struct link *link, const struct message *message);

/* Drops all pins of a link that is lost. */
void parity_writer_drop_all(struct parity_writer *writer, struct list *held);
