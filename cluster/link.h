/*
 * Carries messages between two nodes over one connection. A link closes itself if the other side
 * stays silent.
 */
#pragma once

#include "base/diag.h"
#include "base/io/conn.h"
#include "cluster/messages/message.h"

/* What the links of one process share. */
struct link_pool {
    struct io *io;
    struct conn_pool conns;
    struct pool links;
    struct tls_keys *keys; /* for new links; NULL for no TLS. The owner may replace them */
    uint64_t silence_ms;
    uint64_t messages_received; /* apart from those that only keep links and leases alive */
    struct diag_limit warning_limit;
};

enum handler_result {
    HANDLER_DONE,
    HANDLER_LATER,   /* stop reading, and deliver the message again after link_resume() */
    HANDLER_INVALID, /* close the link */
};

struct link;

struct link_handler {
    enum handler_result (*message)(struct link *link, const struct message *message);
    /* Optional. The link is freed afterwards. Not called after link_close() or link_finish(). */
    void (*closed)(struct link *link);
    /* Optional: some output has been sent. */
    void (*writable)(struct link *link);
    /* Optional: the caller has begun a TLS handshake. If this is NULL, a handshake counts as an
     * invalid message. */
    void (*offers_tls)(struct link *link);
};

struct link {
    const struct link_handler *handler; /* the owner may change both */
    void *user;
    struct list handshake_link;   /* in the acceptor's list, until it is welcomed */
    unsigned version;             /* of the protocol, from the welcome on */
    struct message_route inbound; /* of the messages that it receives */

    struct link_pool *pool;
    struct io_timer keepalive;
    bool is_paused, has_heard, has_spoken;
    unsigned silent_beats;
    struct conn conn;
};

/* The keys must stay valid while the pool has them. */
void link_pool_init(struct link_pool *pool, struct io *io, size_t capacity, uint64_t silence_ms,
                    struct tls_keys *keys);

/* Both return NULL if the pool is empty. */
struct link *link_adopt(struct link_pool *pool, int handle, const struct link_handler *handler,
                        void *user);
struct link *link_connect(struct link_pool *pool, const struct address *address,
                          const struct link_handler *handler, void *user);

/* Copies the message, but only takes a reference to a payload that is in a page. Does nothing if
 * `link` is NULL. */
void link_send(struct link *link, const struct message *message);

void link_send_hello(struct link *link, const struct hello *hello);

/* Records the purpose and the protocol version that the handshake has chosen. */
void link_set_protocol(struct link *link, enum link_purpose purpose, unsigned version);

/* Whether the node at the other end knows that type of message. */
static inline bool link_knows(const struct link *link, enum message_type type)
{
    return link->version >= message_first_version(type);
}

/* Sends one MESSAGE_DATA for each of the op's blocks. */
void link_send_data(struct link *link, uint64_t id, const struct op *op);

/* Copies the op's next MESSAGE_DATA into a new page. `*next_offset` starts as the op's offset.
 * Returns false if the message is not the expected one. */
bool link_take_data(const struct data_message *message, struct op *op, uint64_t *next_offset,
                    struct page_pool *pages);

/* Writes why the link was closed to `text`. Returns whether its TLS handshake failed, which
 * retrying will not fix. */
bool link_explain(const struct link *link, char *text, size_t capacity);

void link_resume(struct link *link);

/* Closes the link. `closed` follows in a later task. */
void link_break(struct link *link);

/* Closes the link and drops its queued output. The owner gets no more callbacks. `link` may be
 * NULL. */
void link_close(struct link *link);

/* Like link_close(), but sends the queued output first. `link` must not be NULL. */
void link_finish(struct link *link);
