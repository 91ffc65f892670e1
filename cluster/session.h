/*
 * A node's membership at the server: three links that come and go together, and the clock of its
 * leases.
 *
 * Data has links of its own so that a renewal never queues behind it. Writes that may wait for a
 * hand-over have a third, because the hand-over may need this node's destage to get through.
 */
#pragma once

#include "cluster/dialer.h"

enum {
    THROUGH_UNSENT_PAGES_MAX = 1024
};

struct session;

struct session_handler {
    /* The links are up. All leases of earlier sessions are void, and the server's account of
     * volumes and rosters follows. */
    void (*began)(struct session *session);
    /* That account is complete as of `epoch`. */
    void (*synced)(struct session *session, uint64_t epoch);
    enum verdict (*message)(struct session *session, const struct message *message);
    /* `is_up` or session_has_lease() has changed. */
    void (*changed)(struct session *session);
};

/* An op on its way to the server. The caller sets all but the last two fields. */
struct call {
    struct op *op; /* ends with -ENOTCONN if the session does */
    uint64_t volume_id;
    uint64_t epoch;       /* a destage shows its stream's; otherwise 0 */
    uint64_t deadline_ms; /* for a write with no epoch: it will not start later than this */

    /* For a read: a bit for each of its pages that is wanted. `take_block` gets the DATA or
     * ELSEWHERE of each, and any HINTS, and returns whether that is valid. */
    uint64_t wanted;
    unsigned read_flags;
    bool (*take_block)(struct call *call, const struct message *message);

    uint64_t id;
    struct list link;
};

struct session {
    bool is_up; /* and synced */

    struct io *io;
    struct hello *self;
    const struct session_handler *handler;
    struct dialer control, direct, through;
    struct io_timer renewal, lapse;
    uint64_t lease_until_ms;
    uint64_t server_clock_ms, server_clock_seen_ms;
    struct list calls;
    uint64_t last_call_id;
    bool has_joined, has_complained, awaits_renewal;
    struct diag_limit complaints;
};

/* `self` gets the cluster's id. A final refusal before it has ever joined stops the io. */
void session_start(struct session *session, struct link_pool *links, struct hello *self,
                   const char *server_name, const struct address *address,
                   const struct session_handler *handler);

/* Leases outlast the links, until they lapse or the next session begins. */
static inline bool session_has_lease(const struct session *session)
{
    return io_now_ms(session->io) < session->lease_until_ms;
}

/* Whether the server has answered a renewal sent at that time or later. If not, one is sent now,
 * and `changed` follows its answer. */
bool session_was_heard_since(struct session *session, uint64_t time_ms);

/* On the control link. The message is dropped if that is down. */
void session_send(struct session *session, const struct message *message);

/* On the direct link, if that is up and has less than this much to send. Returns whether it is. */
bool session_offer_page(struct session *session, const struct message *message, struct page *page,
                        size_t unsent_bytes_max);

/* Whether a write may go through now. One that is cancelled stays in the link until it is sent. */
bool session_can_write_through(const struct session *session);

/* Needs `is_up`. The op's `done` never runs inside this call. */
void session_call(struct session *session, struct call *call);

/* The op's `done` will not run. The server may carry it out all the same. */
void session_cancel(struct call *call);

/* Gives all leases back, so that nobody waits for them. */
void session_leave(struct session *session);
