/*
 * Maintains a node's session with one coordinator: three links that open and close together, and
 * the renewal of the node's leases.
 *
 * Data has its own links, so that a renewal never queues behind it. Writes that may wait for a
 * hand-over use the third link, because the hand-over may need this node's destage to get through.
 *
 * While the session is down, the node dials all of the coordinator's servers at once, so that a
 * paused server cannot delay it. Only the server that runs the coordinator welcomes it.
 */
#pragma once

#include "cluster/dialer.h"
#include "cluster/op_calls.h"

enum {
    THROUGH_UNSENT_PAGES_MAX = 1024, /* for all of a node's sessions, plus one op for each */
    SESSION_SERVERS_MAX = 2,
};

struct session;

struct session_handler {
    /* A server has sent its WELCOME. Returns false, and fills `objection`, if the node knows that
     * the server's state is wrong. */
    bool (*may_join)(struct session *session, const struct welcome_message *welcome,
                     struct objection_message *objection, struct failure *failure);
    /* `is_refused` has been set, with the reason in `cause`. */
    void (*refused)(struct session *session);
    /* The links are up, and all leases of earlier sessions are void. The server sends its volumes
     * and replica sets next. */
    void (*began)(struct session *session);
    /* The server has sent all of its volumes and replica sets. */
    void (*synced)(struct session *session);
    enum handler_result (*message)(struct session *session, const struct message *message);
    /* `is_up` or session_has_lease() has changed. */
    void (*changed)(struct session *session);
    /* Whether the node has room to queue another write-through on this session's link. */
    bool (*may_write_through)(struct session *session);
};

struct endpoint {
    struct session *session;
    struct dialer dialer;
    bool has_warned;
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
    struct dialer *control; /* the dialer of the endpoint that was last welcomed */
    struct dialer direct, through;
    struct io_timer renewal, lapse, redial;
    uint64_t lease_until_ms;
    struct calls calls;
    uint64_t first_cluster_id;
    bool awaits_renewal, is_objecting;
    struct diag_limit warning_limit;
};

/* Reserves pages for the write-throughs that a node's sessions have yet to send. */
void sessions_reserve_pages(struct page_pool *pages, size_t session_capacity);

/* The session stores the coordinator's id in `self`. */
void session_init(struct session *session, struct link_pool *links, struct hello *self,
                  const struct session_handler *handler);

/* Starts dialling one of the coordinator's servers. The name and address must outlive the
 * session. */
void session_add_server(struct session *session, const char *name, const struct address *address);

/* Leases stay valid after the links close, until they expire or the next session begins. */
static inline bool session_has_lease(const struct session *session)
{
    return io_now_ms(session->io) < session->lease_until_ms;
}

/* Whether the server has answered a renewal that was sent at `time_ms` or later. If not, this sends
 * a renewal, and `changed` is called when the reply arrives. */
bool session_was_heard_since(struct session *session, uint64_t time_ms);

/* Sends on the control link. The message is dropped if that link is down. */
void session_send(struct session *session, const struct message *message);

/* Offers a block to the server's cache, if the direct link is up and has less than
 * `unsent_bytes_max` queued. Returns whether the block was sent. */
bool session_offer_block(struct session *session, const struct forward_message *block,
                         size_t unsent_bytes_max);

/* Whether a write-through can be sent now. `is_up` alone is not enough: after a data link closes,
 * it stays set until the control link has closed too. */
static inline bool session_can_write_through(const struct session *session)
{
    return session->is_up && session->through.link;
}

/* The bytes queued on the through link. A cancelled write stays in that queue until it is sent. */
size_t session_through_bytes(const struct session *session);

/* Needs `is_up`. The op's `done` never runs inside this call. */
void session_call(struct session *session, struct call *call);

/* Gives up all leases, so that no other node has to wait for them to expire. */
void session_leave(struct session *session);

/* Adds the health of the session's links. */
void session_report(const struct session *session, struct node_status *status);
