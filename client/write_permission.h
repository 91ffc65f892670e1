/*
 * Gets and returns a client's permission to write a volume that has `writers = "one"`.
 * nbdsrv/coordinator/writer/one_writer.h is the other side, and its config alone says whether a
 * volume needs the permission.
 */
#pragma once

#include "cluster/session.h"
#include "nbd/export_users.h"

struct write_permission {
    /* Set by the user. `refused` must fail the waiting writes up to that order of arrival. */
    void (*refused)(struct write_permission *permission, uint64_t last_order);
    bool (*is_in_use)(struct write_permission *permission); /* apart from its NBD connections */
    struct session *session;
    const struct volume_info *info;
    struct export_users users;

    bool is_needed, is_granted;
    bool is_asked; /* a request is unanswered */
    enum permission_aim aim;
    uint64_t asked_order; /* of the newest write when it was sent */
    bool is_released;     /* the coordinator knows that there are no users */
    bool is_recalled;     /* the answer is due at `recall_due_ms` */
    uint64_t recall_due_ms;
    bool wants_reservation;

    int verdict; /* of the last probe */
    uint64_t verdict_until_ms;
    struct failure reason; /* of the last refusal */
    struct diag_limit warning_limit;
    struct io_timer review;
};

/* The user's fields must be set, and the others zero. */
void write_permission_init(struct write_permission *permission);

void write_permission_ask(struct write_permission *permission, uint64_t last_order);

/* Whether a write may start. If not, this asks the coordinator. `last_order` is the order of
 * arrival of the newest request. */
static inline bool write_permission_allows(struct write_permission *permission, uint64_t last_order)
{
    permission->users.has_seen_write = true;
    if (!permission->is_needed || permission->is_granted)
        return true;
    write_permission_ask(permission, last_order);
    return false;
}

/* Whether this host could write now. Returns 0, -ENOTWRITER with `reason`, or -EAGAIN if the caller
 * must ask again shortly. It never takes over from another host. */
int write_permission_probe(struct write_permission *permission);

/* Makes this host the writer, if the volume has none. */
void write_permission_reserve(struct write_permission *permission);

void write_permission_set_needed(struct write_permission *permission, bool is_needed);
void write_permission_begin_session(struct write_permission *permission);

/* Call this when an NBD connection to the volume has closed. */
void write_permission_note_close(struct write_permission *permission);

/* Call this when `is_in_use` may have become false. */
void write_permission_review(struct write_permission *permission);

/* Takes a PERMISSION_REPLY or a PERMISSION_RECALL. */
enum handler_result write_permission_take_message(struct write_permission *permission,
                                                  const struct message *message);
