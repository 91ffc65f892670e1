/*
 * A node's membership of one authority: three links that come and go together, and the clock of its
 * leases.
 *
 * Data has links of its own so that a renewal never queues behind it. Writes that may wait for a
 * hand-over have a third, because the hand-over may need this node's destage to get through.
 *
 * Without a session, it calls all the authority's servers at once, as one that is paused would hold
 * it up. Only the one that runs the authority welcomes it.
 */
#pragma once

#include "cluster/dialer.h"
#include "cluster/op_calls.h"

enum {
    THROUGH_UNSENT_PAGES_MAX = 1024, /* for all of a node's sessions, apart from one op each */
    SESSION_SERVERS_MAX = 2,
};

struct session;

struct session_handler {
    /* A server has said who it is. Returns false, and fills `objection`, if the node knows that the
     * server's state is wrong. */
    bool (*may_join)(struct session *session, const struct welcome_message *welcome,
                     struct objection_message *objection, struct failure *failure);
    /* `is_refused` has been set, with the reason in `cause`. */
    void (*refused)(struct session *session);
    /* The links are up. All leases of earlier sessions are void, and the server's account of
     * volumes and rosters follows. */
    void (*began)(struct session *session);
    /* That account is complete. */
    void (*synced)(struct session *session);
    enum handler_result (*message)(struct session *session, const struct message *message);
    /* `is_up` or session_has_lease() has changed. */
    void (*changed)(struct session *session);
    /* Whether the node can afford to queue another write-through on this session's link. */
    bool (*may_write_through)(struct session *session);
};

struct endpoint {
    struct session *session;
    struct dialer dialer;
    bool has_complained;
};

struct session {
    /* For the owner to read. */
    bool is_up; /* and synced */
    bool has_joined;
    bool is_refused;                 /* for a reason that waiting will not change */
    uint64_t since_ms;               /* when it last came up */
    char cause[512];                 /* why it is not up */
    char title[2 * NAME_BYTES + 32]; /* "server s", or "server s for volume v" */

    struct io *io;
    struct hello *self;
    const struct session_handler *handler;
    struct link_pool *links;
    struct endpoint endpoints[SESSION_SERVERS_MAX];
    size_t endpoint_count;
    struct dialer *control; /* the one of those that has last been welcomed */
    struct dialer direct, through;
    struct io_timer renewal, lapse, rest;
    uint64_t lease_until_ms;
    struct calls calls;
    uint64_t first_cluster_id;
    bool awaits_renewal, is_objecting;
    struct diag_limit complaints;
};

/* For the write-throughs that a node's sessions have yet to send. */
void sessions_reserve_pages(struct page_pool *pages, size_t session_capacity);

/* `self` gets the authority's id. */
void session_init(struct session *session, struct link_pool *links, struct hello *self,
                  const struct session_handler *handler);

/* Begins to call one of the authority's servers. The name and address must outlive the session. */
void session_add_server(struct session *session, const char *name, const struct address *address);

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
bool session_offer_block(struct session *session, const struct forward_message *block,
                         size_t unsent_bytes_max);

/* Whether ops can be sent now. A session is up until its control link hears of a data link's end.
 */
static inline bool session_can_write_through(const struct session *session)
{
    return session->is_up && session->through.link;
}

/* What the through link has yet to send. A write that is cancelled stays there until it is sent. */
size_t session_through_bytes(const struct session *session);

/* Needs `is_up`. The op's `done` never runs inside this call. */
void session_call(struct session *session, struct call *call);

/* Gives all leases back, so that nobody waits for them. */
void session_leave(struct session *session);

/* Adds the health of its links. */
void session_report(const struct session *session, struct node_status *status);
