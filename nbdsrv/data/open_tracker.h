/* Which clients have a volume open. They say so if their policy cares, and then all are told. */
#pragma once

#include "cluster/messages/block_location.h"
#include "nbdsrv/coordinator/members.h"

struct open_tracker {
    struct members *members;
    uint64_t volume_id; /* the user's */
    struct io_timer announcement;
    struct client_set users;
};

/* Needs a zeroed one. */
void open_tracker_init(struct open_tracker *open_tracker, struct members *members);

void open_tracker_take_message(struct open_tracker *open_tracker, struct member *member,
                               const struct using_message *message);

void open_tracker_member_lost(struct open_tracker *open_tracker, const struct member *member);
