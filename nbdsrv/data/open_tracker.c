#include "nbdsrv/data/open_tracker.h"

/* Changes are batched: many hosts open a volume at about the same time, and each change goes to all
 * of them. */
enum {
    ANNOUNCE_MS = 100
};

static void tell(const struct open_tracker *open_tracker, struct member *member)
{
    member_send(member,
                MESSAGE(users, .volume_id = open_tracker->volume_id, .users = open_tracker->users));
}

static void announce(struct io_timer *timer)
{
    struct open_tracker *open_tracker = container_of(timer, struct open_tracker, announcement);

    for (size_t i = 1; i <= open_tracker->members->conf->client_count; i++)
        tell(open_tracker, &open_tracker->members->all[i]);
}

/* Returns whether the set of users has changed. */
static bool note(struct open_tracker *open_tracker, const struct member *member, bool is_user)
{
    struct io *io = open_tracker->members->io;

    if (member->index == 0 || client_set_has(&open_tracker->users, member->index) == is_user)
        return false;
    client_set_flip(&open_tracker->users, member->index);
    io_timer_by(io, &open_tracker->announcement, io_now_ms(io) + ANNOUNCE_MS);
    return true;
}

void open_tracker_take_message(struct open_tracker *open_tracker, struct member *member,
                               const struct using_message *message)
{
    if (!note(open_tracker, member, message->is_open))
        tell(open_tracker, member);
}

void open_tracker_member_lost(struct open_tracker *open_tracker, const struct member *member)
{
    note(open_tracker, member, false);
}

void open_tracker_init(struct open_tracker *open_tracker, struct members *members)
{
    open_tracker->members = members;
    open_tracker->announcement.fire = announce;
}
