/* Which clients have a volume open. They say so if their policy cares, and then all are told. */
#pragma once

#include "cluster/messages/block_location.h"
#include "nbdsrv/coordinator/members.h"

struct attendance {
    struct members *members;
    uint64_t volume_id; /* the user's */
    struct io_timer announcement;
    struct client_set users;
};

/* Needs a zeroed one. */
void attendance_init(struct attendance *attendance, struct members *members);

void attendance_take_message(struct attendance *attendance, struct member *member,
                             const struct using_message *message);

void attendance_member_lost(struct attendance *attendance, const struct member *member);
