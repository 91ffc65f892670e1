/* Shuts a client down in an orderly way. It polls, so no other module needs to know about it. */
#pragma once

#include "recovery/replica_node.h"

enum node_shutdown_state {
    SHUTDOWN_NOT_BEGUN,
    SHUTDOWN_DESTAGING, /* closes its streams, and waits for writers to find other keepers */
    SHUTDOWN_LOGGING,   /* destaging has stalled, so the node only logs what it has */
    SHUTDOWN_LEAVING,   /* waits for `may_leave` */
};

/* Ready when zeroed. */
struct node_shutdown {
    /* Optional. Polled while the node still has its leases, until it returns true. */
    bool (*may_leave)(struct node_shutdown *shutdown);

    enum node_shutdown_state state;
    struct replica_node *replica_node;
    struct io_timer timer;
    uint64_t progress_ms, extent_count;
};

/* Gives up all of the node's roles and leases, and then stops the io. The exit status is 0 if none
 * of the node's own data is left dirty. A second call skips to SHUTDOWN_LOGGING, or ends the
 * wait for `may_leave`. */
void node_shutdown_begin(struct node_shutdown *shutdown, struct replica_node *replica_node);
