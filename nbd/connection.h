/* Shared by the files of this folder only. */
#pragma once

#include "base/listener.h"
#include "nbd/protocol.h"
#include "nbd/server.h"

struct nbd_server {
    struct io *io;
    struct conn_pool conns;
    struct page_pool *pages;
    struct listener listener;
    struct list exports, connections;
    struct pool connection_pool, request_pool;
    struct op_pool ops;
    bool shutting_down;
    struct diag_limit complaints;
};

enum nbd_phase {
    NBD_AWAIT_FLAGS,
    NBD_AWAIT_OPTION,
    NBD_AWAIT_REQUEST,
    NBD_AWAIT_PAYLOAD,
    NBD_AWAIT_ANSWERS, /* before closing */
};

struct nbd_connection {
    struct nbd_server *server;
    struct list link;
    enum nbd_phase phase;
    bool is_closed, omit_zeroes;
    struct io_timer handshake_timer;
    uint64_t skip_bytes; /* input to throw away */

    struct nbd_export *export;
    size_t request_count, pages_in_flight;
    uint64_t refused_cookie;
    uint32_t refusal; /* the error that is owed to it */
    struct op_waiter waiter;
    struct nbd_request *receiving; /* the write whose payload is coming */
    struct op *filling;
    size_t filled_bytes;

    struct conn conn;
};

/* Each takes one step, and returns whether to try another. */
bool nbd_handshake_step(struct nbd_connection *connection);
bool nbd_transmit_step(struct nbd_connection *connection);

void nbd_handshake_greet(struct nbd_connection *connection);

void nbd_transmit_init(struct nbd_server *server);
/* Gives up the write whose payload will now never come. */
void nbd_transmit_abandon(struct nbd_connection *connection);

/* Closes a connection that broke the protocol. Returns false. */
bool nbd_connection_reject(struct nbd_connection *connection, const char *reason);

/* Frees the connection if it is closed and its last request has ended. */
void nbd_connection_reap(struct nbd_connection *connection);
