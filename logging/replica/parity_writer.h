/*
 * The writer's side of parity. A block that has gone into one of a keeper's lines stays in RAM
 * here, unchanged, until that keeper lets it go: other writers' blocks can be rebuilt only with it.
 * So a pin outlives the block's cut, and even its stream. It ends only with the link.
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

/* `capacity` is lowered to what a link can bear when all are let go at once. */
void parity_writer_init(struct parity_writer *writer, struct io *io, size_t capacity,
                        struct io_task *watcher);

void parity_writer_reserve_pages(const struct parity_writer *writer, struct page_pool *pages);

/* `held` is the list of one link's pins. */

/* Holds a data record's page. Returns the pin's number, or 0 if there is no room: then the keeper
 * must keep the block as it is. */
uint64_t parity_writer_pin(struct parity_writer *writer, struct list *held,
                           const struct record *record);

/* RECLAIM or UNPIN. */
enum handler_result parity_writer_take_message(struct parity_writer *writer, struct list *held,
                                               struct link *link, const struct message *message);

/* The link is gone. */
void parity_writer_drop_all(struct parity_writer *writer, struct list *held);
