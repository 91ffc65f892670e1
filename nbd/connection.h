/* Defines the state of the NBD server and of each connection. It is private to nbd/. */
#pragma once

#include "base/budget.h"
#include "base/io/conn.h"
#include "base/io/listener.h"
#include "base/io_stats.h"
#include "nbd/export.h"
#include "nbd/protocol.h"

struct nbd_server {
    struct io *io;
    struct tls_keys *const *keys; /* `*keys` is NULL without TLS */
    struct conn_pool conns;
    struct page_pool *pages;
    struct listener listener;
    struct list exports, connections, requests;
    struct pool connection_pool, request_pool;
    struct op_pool ops;
    struct budget budget;
    struct io_stats stats[IO_STATS_KINDS];
    bool shutting_down;
    struct diag_limit warning_limit;
};

enum {
    NBD_ALLOCATION_ID = 1
};

struct nbd_header {
    uint16_t flags, command;
    uint64_t cookie, offset;
    uint32_t length;
};

enum nbd_phase {
    NBD_AWAIT_FLAGS,
    NBD_AWAIT_OPTION,
    NBD_AWAIT_REQUEST,
    NBD_AWAIT_REPLIES, /* after DISC: the last replies are sent before closing */
};

struct nbd_connection {
    struct nbd_server *server;
    struct list link;
    enum nbd_phase phase;
    bool is_closed, is_device, omit_zeroes, is_structured;
    const struct nbd_export *status_export; /* for which base:allocation was selected */
    struct io_timer deadline;               /* of the handshake, or of a shutdown */
    struct io_timer next_turn;
    uint64_t skip_bytes; /* input to throw away */

    struct nbd_export *export;
    struct nbd_connection_handle *connection_handle; /* or NULL */
    size_t request_count;
    struct budget_account account;
    bool is_held_back; /* it must wait for its own earlier requests, or for the volume's limits */
    uint64_t checked_ms;
    struct throttle_waiter throttle_waiter;
    uint64_t throttled_ms; /* when it last had to wait for the limits, or 0 */
    bool takes_backlog;    /* in a shutdown: it still reads the requests that the limits held up */
    struct nbd_header refused;
    uint32_t refusal;            /* the error still to be sent for `refused` */
    struct nbd_request *current; /* being split into ops; no other is read meanwhile */
    struct op *filling;

    struct conn conn;
};

/* Prints why a client was refused. The message is rate-limited. */
void nbd_connection_warn(struct nbd_connection *connection, const char *format, ...) PRINTF(2, 3);

/* Closes the connection. Returns false. */
bool nbd_connection_reject(struct nbd_connection *connection, const char *reason);

/* Frees the connection if it is closed and its last request has ended. */
void nbd_connection_reap(struct nbd_connection *connection);
