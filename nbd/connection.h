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
    NBD_AWAIT_PAYLOAD,
    NBD_AWAIT_ANSWERS, /* before closing */
};

struct nbd_connection {
    struct nbd_server *server;
    struct list link;
    enum nbd_phase phase;
    bool is_closed, omit_zeroes, is_structured;
    const struct nbd_export *status_export; /* for which base:allocation was selected */
    struct io_timer handshake_timer;
    uint64_t skip_bytes; /* input to throw away */

    struct nbd_export *export;
    size_t request_count, pages_in_flight;
    struct nbd_header refused;
    uint32_t refusal; /* the error that is owed to that request */
    struct op_waiter waiter;
    struct nbd_request *receiving; /* the write whose payload is coming */
    struct op *filling;

    struct conn conn;
};

/* Each takes one step, and returns whether to try another. */
bool nbd_handshake_step(struct nbd_connection *connection);
bool nbd_transmit_step(struct nbd_connection *connection);

void nbd_handshake_greet(struct nbd_connection *connection);

void nbd_transmit_init(struct nbd_server *server);
/* Gives up the write whose payload will now never come. */
void nbd_transmit_abandon(struct nbd_connection *connection);

/* In reply.c. `ops` has the request's results, in order, if it is a READ or BLOCK_STATUS. */
void nbd_reply(struct nbd_connection *connection, const struct nbd_header *request, uint32_t error,
               const struct list *ops);

/* Closes a connection that broke the protocol. Returns false. */
bool nbd_connection_reject(struct nbd_connection *connection, const char *reason);

/* Frees the connection if it is closed and its last request has ended. */
void nbd_connection_reap(struct nbd_connection *connection);
