#include "client/write_permission.h"

#include <errno.h>

enum {
    VERDICT_MS = 1000,
};

static struct io *io_of(const struct write_permission *permission)
{
    return permission->session->io;
}

static bool can_send(const struct write_permission *permission)
{
    return permission->is_needed && permission->is_described && permission->session->is_up &&
           !permission->is_asked;
}

static void send_request(struct write_permission *permission, enum permission_aim aim)
{
    permission->is_asked = true;
    permission->aim = aim;
    permission->is_released = false;
    session_send(permission->session,
                 MESSAGE(permission_request, .volume_id = permission->info->id, .aim = aim));
}

void write_permission_ask(struct write_permission *permission, uint64_t last_order)
{
    if (!can_send(permission))
        return;
    permission->asked_order = last_order;
    send_request(permission, PERMISSION_WRITE);
}

int write_permission_probe(struct write_permission *permission)
{
    if (!permission->is_needed || permission->is_granted)
        return 0;
    if (io_now_ms(io_of(permission)) < permission->verdict_until_ms) {
        permission->verdict_until_ms = 0;
        return permission->verdict;
    }
    if (can_send(permission))
        send_request(permission, PERMISSION_PROBE);
    return -EAGAIN;
}

void write_permission_reserve(struct write_permission *permission)
{
    permission->users.has_seen_write = true; /* a device is no mere probe */
    permission->wants_reservation = true;
    write_permission_review(permission);
}

static void reserve_if_attached(struct write_permission *permission)
{
    if (!permission->wants_reservation || !can_send(permission))
        return;
    permission->wants_reservation = false;
    if (!permission->is_granted && permission->has_device(permission))
        send_request(permission, PERMISSION_RESERVE);
}

/* Releasing. */

/* No release crosses a grant, because none is sent while a request is unanswered. The writes of a
 * connection can outlive it. */
static void release_if_unused(struct write_permission *permission)
{
    if (permission->is_released || !can_send(permission) ||
        !export_users_have_left(&permission->users, &permission->review) ||
        permission->has_device(permission) || permission->has_writes(permission, WRITES_WAITING) ||
        permission->has_writes(permission, WRITES_STARTED))
        return;
    permission->is_granted = false;
    permission->is_released = true;
    session_send(permission->session,
                 MESSAGE(permission_release, .volume_id = permission->info->id));
}

void write_permission_review(struct write_permission *permission)
{
    reserve_if_attached(permission);
    release_if_unused(permission);
    if (!permission->is_recalled || !permission->session->is_up ||
        (permission->is_needed && permission->is_recall_forced &&
         permission->has_writes(permission, WRITES_STARTED)))
        return;
    if (!permission->is_released && io_now_ms(io_of(permission)) < permission->recall_due_ms) {
        io_timer_by(io_of(permission), &permission->review, permission->recall_due_ms);
        return;
    }
    permission->is_recalled = false;
    session_send(permission->session,
                 MESSAGE(permission_recalled, .volume_id = permission->info->id));
}

static void review_is_due(struct io_timer *timer)
{
    write_permission_review(container_of(timer, struct write_permission, review));
}

void write_permission_note_close(struct write_permission *permission)
{
    permission->users.has_seen_close = true;
    if (permission->is_needed)
        io_timer_set(io_of(permission), &permission->review, 0);
}

/* Messages. */

static void take_reply(struct write_permission *permission,
                       const struct permission_reply_message *reply)
{
    struct io *io = io_of(permission);

    permission->is_asked = false;
    permission->is_granted = reply->result == 0 && reply->is_granted;
    failure_set(&permission->reason, "%.*s", (int)reply->reason.length,
                (const char *)reply->reason.bytes);
    if (permission->aim == PERMISSION_PROBE) {
        permission->verdict = reply->result;
        permission->verdict_until_ms = io_now_ms(io) + VERDICT_MS;
    } else if (reply->result < 0) {
        if (diag_is_due(io, &permission->warning_limit))
            diag(io, DIAG_WARNING, "volume %s: refusing writes, because %s", permission->info->name,
                 permission->reason.text);
        if (permission->aim == PERMISSION_WRITE)
            permission->refused(permission, permission->asked_order);
    }
}

enum handler_result write_permission_take_message(struct write_permission *permission,
                                                  const struct message *message)
{
    bool is_reply = message->type == MESSAGE_PERMISSION_REPLY;

    if (is_reply ? !permission->is_asked : permission->is_recalled)
        return HANDLER_INVALID;
    if (is_reply) {
        take_reply(permission, &message->permission_reply);
    } else {
        permission->is_recalled = true;
        permission->is_recall_forced = message->permission_recall.is_forced;
        permission->is_granted &= !message->permission_recall.is_forced;
        permission->recall_due_ms =
            io_now_ms(io_of(permission)) + (permission->is_recall_forced ? 0 : PERMISSION_GRACE_MS);
    }
    write_permission_review(permission);
    return HANDLER_DONE;
}

/* Other events. */

void write_permission_describe(struct write_permission *permission, bool is_needed)
{
    if (is_needed != permission->is_needed) {
        permission->is_granted = false;
        permission->wants_reservation = true;
    }
    permission->is_described = true;
    permission->is_needed = is_needed;
}

void write_permission_begin_session(struct write_permission *permission)
{
    permission->is_granted = permission->is_asked = permission->is_recalled = false;
    permission->is_described = false;
    /* The server may have crashed before it had saved a release or a reservation. */
    permission->is_released = false;
    permission->wants_reservation = true;
}

void write_permission_init(struct write_permission *permission)
{
    permission->review.fire = review_is_due;
}
