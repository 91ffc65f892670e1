/* The links from an owner to the nodes that could keep its streams, and the choice among them. */
#pragma once

#include "cluster/dialer.h"
#include "cluster/messages/live_sessions.h"
#include "conf/coordinator.h"
#include "logging/replica/parity_writer.h"

struct keeper_link {
    struct keeper_links *keeper_links;
    struct dialer dialer;
    bool has_answered, is_available;
    bool is_full; /* it takes no further stream */
    struct list users, pins;
    bool is_withdrawing; /* it has been asked to let all these go */
    bool has_resyncs;    /* a user waits for some output to leave */
    struct live_sessions live_sessions;
};

/* A stream that is using a peer's link. */
struct keeper_link_user {
    uint64_t stream_id;
    enum handler_result (*ack)(struct keeper_link_user *user, const struct ack_message *ack);
    void (*lost)(struct keeper_link_user *user); /* must leave the list */
    void (*full)(struct keeper_link_user *user); /* may leave the list */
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
    struct parity_writer pins;
    struct live_sessions live_sessions;    /* this node's own */
    struct keeper_link *servers, *clients; /* by id; NULL if this node uses no keepers */
};

/* A zeroed `keeper_links` is valid too, and never has one to choose. */
void keeper_links_start(struct keeper_links *keeper_links, struct link_pool *links,
                        const struct hello *hello, const struct conf *conf,
                        const struct conf_node *self, struct io_task *watcher, size_t pin_capacity,
                        struct io_task *pin_watcher);

/* The config has more nodes, or names another peer. */
void keeper_links_follow_conf(struct keeper_links *keeper_links);

/* It looks for keepers for these authorities. */
void keeper_links_set_sessions(struct keeper_links *keeper_links,
                               const struct live_sessions *live_sessions);

/* The best keeper that is available now for a stream of that authority, or NULL. `current` has the
 * stream already, or is NULL. */
struct keeper_link *keeper_links_choose(const struct keeper_links *keeper_links,
                                        const struct conf_coordinator *coordinator,
                                        struct mode mode, const struct keeper_link *current);

/* That node has just shown that it is alive. */
void keeper_links_notice(struct keeper_links *keeper_links, const struct conf_node *node);

void keeper_link_attach(struct keeper_link *keeper, struct keeper_link_user *user);
void keeper_link_detach(struct keeper_link *keeper, struct keeper_link_user *user);

/* The users' `writable` runs once, when some of the link's output has left. */
void keeper_link_await_room(struct keeper_link *keeper);

/* As parity_writer_pin(). The link stays up until the keeper has let all its pins go. */
uint64_t keeper_link_pin(struct keeper_link *keeper, const struct record *record);

/* For a node that is stopping: has the keepers let all pins go. Returns whether they have. */
bool keeper_links_unpin(struct keeper_links *keeper_links);

/* Adds the health of the links to the keepers that it uses or wants. */
void keeper_links_report(const struct keeper_links *keeper_links, struct node_status *status);
