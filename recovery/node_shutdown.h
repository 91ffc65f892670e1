/* A client's orderly stop. It polls, so that no other module needs to know of it. */
#pragma once

#include "recovery/replica_node.h"

enum node_shutdown_state {
    SHUTDOWN_NOT_BEGUN,
    SHUTDOWN_DESTAGING, /* it closes its streams, and waits for its writers to find other keepers */
    SHUTDOWN_LOGGING,   /* that has stopped making progress, so it only logs what it has */
};

/* Ready when zeroed. */
struct node_shutdown {
    enum node_shutdown_state state;
    struct replica_node *replica_node;
    struct io_timer timer;
    uint64_t progress_ms, extent_count;
};

/* Gives all duties and leases up, and then stops the io: with 0 if none of the node's own data is
 * left dirty. A second call goes on to SHUTDOWN_LOGGING at once. */
void node_shutdown_begin(struct node_shutdown *shutdown, struct replica_node *replica_node);
