/*
 * The keeper's side of replication: stores the primary's records in RAM, acknowledges them, and
 * logs each checkpoint.
 *
 * A replica receives records over one link only. When that link is lost, or the server seals the
 * replica, it never acknowledges again. This fences the writer, and allows the replica to make a
 * final checkpoint.
 */
#pragma once

#include "cluster/acceptor.h"
#include "cluster/messages/live_sessions.h"
#include "logging/replica/parity.h"

/* The link from a node whose streams this node may keep. */
struct primary_link {
    struct keeper *keeper;
    struct link *link;
    struct list replicas;
    struct parity_source source;
};

struct keeper {
    struct streams *streams;
    struct page_pool *pages;
    struct primary_link *primaries; /* indexed by conf_member_id() */
    size_t primary_count;
    bool is_available;
    bool is_full; /* it keeps its current streams, but accepts no new one */
    struct live_sessions live_sessions;
    struct parity parity;
};

struct kept {
    /* Called when the link is lost or the primary detaches. The struct may then be reused. */
    void (*ended)(struct kept *kept);
    struct stream *stream;
    uint64_t stream_id;
    bool is_complete; /* the resync has finished */

    struct primary_link *primary; /* NULL once it has ended */
    struct list link;
    struct io_task pump;
    bool wants_checkpoint, wants_final;
    uint64_t credit_total;
    struct ack_message last_ack;
};

/* `watcher` runs when a stream becomes unrecoverable. */
void keeper_init(struct keeper *keeper, struct streams *streams, struct page_pool *pages,
                 size_t node_count, struct io_task *watcher);

/* Accepts a LINK_KEEPER from the node with this member id. */
void keeper_admit(struct keeper *keeper, struct link *link, size_t node);

/* Tells all primaries whether this node is available as a keeper, and for which coordinators. An
 * unavailable keeper reclaims the blocks of its parity stripes, because it may soon lose all links
 * at once. */
void keeper_set_available(struct keeper *keeper, bool is_available, bool is_full,
                          const struct live_sessions *live_sessions);

/* Offers an empty replica to the stream's primary. Needs the first three fields of `kept`. Returns
 * false if there is no link from that node. */
bool kept_start(struct kept *kept, struct keeper *keeper, size_t node);

/* Stops without calling `ended`. With `hang_up` it breaks the link, so that the primary notices. */
void kept_stop(struct kept *kept, bool hang_up);
