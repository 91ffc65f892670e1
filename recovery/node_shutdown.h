/* A client's orderly stop. It polls, so that no other module needs to know of it. */
#pragma once

#include "recovery/replica_node.h"

enum leave_state {
    LEAVE_NOT_BEGUN,
    LEAVE_DESTAGING, /* it closes its streams, and waits for its writers to find other keepers */
    LEAVE_LOGGING,   /* that has stopped making progress, so it only logs what it has */
};

/* Ready when zeroed. */
struct leave {
    enum leave_state state;
    struct holder *holder;
    struct io_timer timer;
    uint64_t progress_ms, extent_count;
};

/* Gives all duties and leases up, and then stops the io: with 0 if none of the node's own data is
 * left dirty. A second call goes on to LEAVE_LOGGING at once. */
void leave_cluster(struct leave *leave, struct holder *holder);
