/* Maintains a writer's links to the nodes that could keep its streams, and chooses among them. */
#pragma once

#include "cluster/dialer.h"
#include "cluster/messages/live_sessions.h"
#include "conf/coordinator.h"
#include "logging/replica/parity_writer.h"

struct keeper_link {
    struct keeper_links *keeper_links;
    struct dialer dialer;
    bool has_answered, is_available;
    bool is_full; /* it accepts no new stream */
    struct list users, pins;
    bool is_withdrawing; /* the keeper has been asked to unpin all of `pins` */
    bool has_resyncs;    /* a user waits for room in the link's send queue */
    struct live_sessions live_sessions;
};

/* A stream that uses a keeper link. */
struct keeper_link_user {
    uint64_t stream_id;
    enum handler_result (*ack)(struct keeper_link_user *user, const struct ack_message *ack);
    void (*lost)(struct keeper_link_user *user); /* must detach the user */
    void (*full)(struct keeper_link_user *user); /* may detach the user */
    void (*writable)(struct keeper_link_user *user);
    struct list link;
};

struct keeper_links {
    const struct conf *conf;
    const struct conf_node *self;
    struct io *io;
    struct link_pool *links;
    const struct hello *hello;
    struct io_task *watcher; /* runs when the choice may have changed */
    struct io_task review;
    struct parity_writer parity_writer;
    struct live_sessions live_sessions;    /* this node's own */
    struct keeper_link *servers, *clients; /* by id; NULL if this node uses no keepers */
};

/* A zeroed `keeper_links` is valid too, and never offers a keeper. */
void keeper_links_start(struct keeper_links *keeper_links, struct link_pool *links,
                        const struct hello *hello, const struct conf *conf,
                        const struct conf_node *self, struct io_task *watcher, size_t pin_capacity,
                        struct io_task *pin_watcher);

/* Call when the config has more nodes, or names another peer. */
void keeper_links_follow_conf(struct keeper_links *keeper_links);

/* Sets the coordinators for which keepers are needed. */
void keeper_links_set_sessions(struct keeper_links *keeper_links,
                               const struct live_sessions *live_sessions);

/* The best keeper that is available now for a stream of that coordinator, or NULL. `current` is the
 * keeper that already has the stream, or NULL. */
struct keeper_link *keeper_links_choose(const struct keeper_links *keeper_links,
                                        const struct conf_coordinator *coordinator,
                                        struct mode mode, const struct keeper_link *current);

/* Redials the node sooner, because it has just shown that it is alive. */
void keeper_links_notice(struct keeper_links *keeper_links, const struct conf_node *node);

void keeper_link_attach(struct keeper_link *keeper, struct keeper_link_user *user);
void keeper_link_detach(struct keeper_link *keeper, struct keeper_link_user *user);

/* Has each user's `writable` run once, when the link has sent some of its queued output. */
void keeper_link_await_room(struct keeper_link *keeper);

/* As parity_writer_pin(). The link stays up until the keeper has unpinned all its blocks. */
uint64_t keeper_link_pin(struct keeper_link *keeper, const struct record *record);

/* For shutdown: asks the keepers to unpin all blocks. Returns whether none is still pinned. */
bool keeper_links_unpin(struct keeper_links *keeper_links);

/* Adds to `status` the health of the links to the keepers that this node uses or wants. */
void keeper_links_report(const struct keeper_links *keeper_links, struct node_status *status);
