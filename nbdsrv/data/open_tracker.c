#include "nbdsrv/data/open_tracker.h"

/* Many hosts open a volume at about the same time, and each change concerns all of them. */
enum {
    ANNOUNCE_MS = 100
};

static void tell(const struct attendance *attendance, struct member *member)
{
    member_send(member,
                MESSAGE(users, .volume_id = attendance->volume_id, .users = attendance->users));
}

static void announce(struct io_timer *timer)
{
    struct attendance *attendance = container_of(timer, struct attendance, announcement);

    for (size_t i = 1; i <= attendance->members->conf->client_count; i++)
        tell(attendance, &attendance->members->all[i]);
}

/* Returns whether that is news. */
static bool note(struct attendance *attendance, const struct member *member, bool is_user)
{
    struct io *io = attendance->members->io;

    if (member->index == 0 || client_set_has(&attendance->users, member->index) == is_user)
        return false;
    client_set_flip(&attendance->users, member->index);
    io_timer_by(io, &attendance->announcement, io_now_ms(io) + ANNOUNCE_MS);
    return true;
}

void attendance_take_message(struct attendance *attendance, struct member *member,
                             const struct using_message *message)
{
    if (!note(attendance, member, message->is_open))
        tell(attendance, member);
}

void attendance_member_lost(struct attendance *attendance, const struct member *member)
{
    note(attendance, member, false);
}

void attendance_init(struct attendance *attendance, struct members *members)
{
    attendance->members = members;
    attendance->announcement.fire = announce;
}
