/* Tracks which clients have a volume open. A client reports this if its caching policy needs it,
 * and the server then tells all clients. */
#pragma once

#include "cluster/messages/block_location.h"
#include "nbdsrv/coordinator/members.h"

struct open_tracker {
    struct members *members;
    uint64_t volume_id; /* set by the user */
    struct io_timer announcement;
    struct client_set users;
};

/* `open_tracker` must be zeroed. */
void open_tracker_init(struct open_tracker *open_tracker, struct members *members);

void open_tracker_take_message(struct open_tracker *open_tracker, struct member *member,
                               const struct using_message *message);

void open_tracker_member_lost(struct open_tracker *open_tracker, const struct member *member);
