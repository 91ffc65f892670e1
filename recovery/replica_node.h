/*
 * A holder is a member of the cluster that has copies of streams: its own, those that it keeps, and
 * those that it has taken over. It ties a log, a session with each authority, and the copies
 * together, and decides whether the node is available as a keeper.
 *
 * deferd is a holder with a cache on top. nbdsrv runs one, which joins it like any other node, when
 * it keeps streams. `deferctl recover --log` runs one in the name of a client that is gone.
 */
#pragma once

#include "recovery/local_log.h"
#include "recovery/membership.h"

struct holder;

struct holder_options {
    const struct conf *conf;
    const struct conf_node *node;
    struct link_pool *links;
    struct page_pool *pages;
    uint64_t ram_pages; /* for unlogged data */
    bool is_stand_in;   /* creates no log, takes no new duty, and never displaces a live node */

    /* For a cache on top; else NULL. */
    const struct volume_handler *handler;
    void (*changed)(struct holder *holder); /* anything that a request may be waiting for */
    struct io_task *ram_watcher;            /* runs when holder_ram_pages() has changed */
};

/* Other modules may read its fields, and add to the counters. */
struct holder {
    struct holder_options options;
    struct io *io;
    struct hello hello;
    struct counters counters;
    struct local_log local;
    struct memberships memberships;
    struct copies copies;
    struct peers peers;
    struct keeper keeper;
    struct destage_pool destage;
    struct io_task review;
};

/* Needs a zeroed holder. Opens and scans the log, which blocks, and reserves its pages. */
bool holder_open(struct holder *holder, const struct holder_options *options,
                 struct failure *failure);

void holder_join(struct holder *holder);

/* The config has grown. */
void holder_grow(struct holder *holder);

/* Welcomes or refuses a LINK_KEEPER or LINK_SUPPLY. */
void holder_visit(struct holder *holder, struct link *link, const struct hello *hello);

/* Whether a stream opened now would have a log and a keeper, as far as its mode needs them. */
bool holder_can_open(const struct holder *holder, const struct member_volume *volume);

/* How many pages the streams and the pins hold. */
static inline uint64_t holder_ram_pages(const struct holder *holder)
{
    return holder->local.streams.credit.used.pages + holder->peers.pins.count;
}

/* From now on it opens no stream, and is not available as a keeper. */
void holder_refuse_duties(struct holder *holder);

/* Has it review its duties and its streams soon. */
void holder_wake(struct holder *holder);

/* The same, and takes a step towards having all copies logged, with no keeper's duty left. Returns
 * whether that is so. */
bool holder_park(struct holder *holder);
