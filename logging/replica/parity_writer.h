/*
 * The writer's side of parity. A block that has gone into one of a keeper's lines stays in RAM
 * here, unchanged, until that keeper lets it go: other writers' blocks can be rebuilt only with it.
 * So a pin outlives the block's cut, and even its stream. It ends only with the link.
 */
#pragma once

#include "cluster/link.h"
#include "cluster/messages/record.h"

struct pins {
    struct io_task *watcher; /* optional; runs when `count` has changed */
    size_t count;

    struct io *io;
    struct pin *all;
    size_t capacity, touched;
    struct list free;
};

/* `capacity` is lowered to what a link can bear when all are let go at once. */
void pins_init(struct pins *pins, struct io *io, size_t capacity, struct io_task *watcher);

void pins_reserve_pages(const struct pins *pins, struct page_pool *pages);

/* `held` is the list of one link's pins. */

/* Holds a data record's page. Returns the pin's number, or 0 if there is no room: then the keeper
 * must keep the block as it is. */
uint64_t pins_add(struct pins *pins, struct list *held, const struct record *record);

/* RECLAIM or UNPIN. */
enum verdict pins_take_message(struct pins *pins, struct list *held, struct link *link,
                               const struct message *message);

/* The link is gone. */
void pins_drop_all(struct pins *pins, struct list *held);
