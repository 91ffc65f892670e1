/*
 * Gets and returns a client's permission to write a volume that has `writers = "one"`.
 * nbdsrv/coordinator/writer/one_writer.h is the other side, and its config alone says whether a
 * volume needs the permission.
 */
#pragma once

#include "cluster/session.h"
#include "nbd/export_users.h"

enum write_stage {
    WRITES_WAITING,
    WRITES_STARTED, /* and not yet answered */
};

struct write_permission {
    /* Set by the user. `refused` must fail the waiting writes up to that order of arrival. */
    void (*refused)(struct write_permission *permission, uint64_t last_order);
    bool (*has_device)(
        struct write_permission *permission); /* a writable one, even if unconnected */
    bool (*has_writes)(struct write_permission *permission, enum write_stage stage);
    struct session *session;
    const struct volume_info *info;
    struct export_users users;

    bool is_described; /* the coordinator has sent the volume's id in this session */
    bool is_needed, is_granted;
    bool is_asked; /* a request is unanswered */
    enum permission_aim aim;
    uint64_t asked_order; /* of the newest write when it was sent */
    bool is_released;     /* the coordinator knows that there are no users */
    bool is_recalled;     /* the answer is due at `recall_due_ms` */
    uint64_t recall_due_ms;
    bool is_recall_forced;
    bool wants_reservation; /* if it has a device */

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

/* Call this when a device is connected. It makes this host the writer, if the volume has none. */
void write_permission_reserve(struct write_permission *permission);

/* Call this for each VOLUME message. */
void write_permission_describe(struct write_permission *permission, bool is_needed);
void write_permission_begin_session(struct write_permission *permission);

/* Call this when an NBD connection to the volume has closed. */
void write_permission_note_close(struct write_permission *permission);

/* Call this when `has_device` or `has_writes` may have become false. */
void write_permission_review(struct write_permission *permission);

/* Takes a PERMISSION_REPLY or a PERMISSION_RECALL. */
enum handler_result write_permission_take_message(struct write_permission *permission,
                                                  const struct message *message);
