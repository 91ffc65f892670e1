/*
 * The keeper's side of a stream: takes the owner's records into RAM, acknowledges them, and logs
 * each cut.
 *
 * A copy is fed over one link only. When that is lost, or the server seals the copy, it never
 * acknowledges again. That is what fences a writer, and what lets the copy call itself final.
 */
#pragma once

#include "cluster/acceptor.h"
#include "cluster/messages/live_sessions.h"
#include "logging/replica/parity.h"

/* A node whose streams this one may keep. */
struct primary_link {
    struct keeper *keeper;
    struct link *link;
    struct list replicas;
    struct parity_source source;
};

struct keeper {
    struct streams *streams;
    struct page_pool *pages;
    struct primary_link *primaries; /* by number */
    size_t primary_count;
    bool is_available;
    bool is_full; /* it goes on with the streams that it has, and takes no other */
    struct live_sessions live_sessions;
    struct parity parity;
};

struct kept {
    /* The link was lost or the owner has let go. The struct is free for reuse. */
    void (*ended)(struct kept *kept);
    struct stream *stream;
    uint64_t stream_id;
    bool is_complete; /* it has been filled with all that came before */

    struct primary_link *primary; /* NULL once it has ended */
    struct list link;
    struct io_task pump;
    bool wants_checkpoint, wants_final;
    uint64_t credit_total;
    struct ack_message last_ack;
};

/* `watcher` runs when a stream has gone beyond repair. */
void keeper_init(struct keeper *keeper, struct streams *streams, struct page_pool *pages,
                 size_t node_count, struct io_task *watcher);

/* Welcomes a LINK_KEEPER from the node with this number. */
void keeper_admit(struct keeper *keeper, struct link *link, size_t node);

/* Tells all guests whether they may count on this node for more, and with which authorities. If
 * not, it takes its parity lines apart, as it may soon lose all links at once. */
void keeper_set_available(struct keeper *keeper, bool is_available, bool is_full,
                          const struct live_sessions *live_sessions);

/* Offers an empty stream to its owner. Needs the first three fields. Returns false without a link
 * from that node. */
bool kept_start(struct kept *kept, struct keeper *keeper, size_t node);

/* Stops without a call to `ended`. With `hang_up`, the owner learns of it by losing the link. */
void kept_stop(struct kept *kept, bool hang_up);
