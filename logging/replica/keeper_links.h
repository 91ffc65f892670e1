/* The links from an owner to the nodes that could keep its streams, and the choice among them. */
#pragma once

#include "cluster/dialer.h"
#include "cluster/messages/live_sessions.h"
#include "conf/coordinator.h"
#include "logging/replica/parity_writer.h"

struct peer {
    struct peers *peers;
    struct dialer dialer;
    bool has_answered, is_available;
    bool is_full; /* it takes no further stream */
    struct list users, pins;
    bool is_withdrawing; /* it has been asked to let all these go */
    bool has_fills;      /* a user waits for some output to leave */
    struct standing standing;
};

/* A stream that is using a peer's link. */
struct peer_user {
    uint64_t stream_id;
    enum verdict (*ack)(struct peer_user *user, const struct ack_message *ack);
    void (*lost)(struct peer_user *user); /* must leave the list */
    void (*full)(struct peer_user *user); /* may leave the list */
    void (*writable)(struct peer_user *user);
    struct list link;
};

struct peers {
    const struct conf *conf;
    const struct conf_node *self;
    struct io *io;
    struct link_pool *links;
    const struct hello *hello;
    struct io_task *watcher; /* runs when the choice may have changed */
    struct io_task review;
    struct pins pins;
    struct standing standing;       /* this node's own */
    struct peer *servers, *clients; /* by id; NULL if this node uses no keepers */
};

/* A zeroed `peers` is valid too, and never has one to choose. */
void peers_start(struct peers *peers, struct link_pool *links, const struct hello *hello,
                 const struct conf *conf, const struct conf_node *self, struct io_task *watcher,
                 size_t pin_capacity, struct io_task *pin_watcher);

/* The config has more nodes, or names another peer. */
void peers_grow(struct peers *peers);

/* It looks for keepers for these authorities. */
void peers_set_standing(struct peers *peers, const struct standing *standing);

/* The best keeper that is available now for a stream of that authority, or NULL. `current` has the
 * stream already, or is NULL. */
struct peer *peers_choose(const struct peers *peers, const struct conf_authority *authority,
                          struct mode mode, const struct peer *current);

/* That node has just shown that it is alive. */
void peers_notice(struct peers *peers, const struct conf_node *node);

void peer_attach(struct peer *peer, struct peer_user *user);
void peer_detach(struct peer *peer, struct peer_user *user);

/* The users' `writable` runs once, when some of the link's output has left. */
void peer_await_room(struct peer *peer);

/* As pins_add(). The link stays up until the keeper has let all its pins go. */
uint64_t peer_pin(struct peer *peer, const struct record *record);

/* For a node that is stopping: has the keepers let all pins go. Returns whether they have. */
bool peers_unpin(struct peers *peers);

/* Adds the health of the links to the keepers that it uses or wants. */
void peers_report(const struct peers *peers, struct node_status *status);
