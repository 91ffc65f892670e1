/*
 * A buffered stream socket, with or without TLS. Input collects in one buffer for the owner to
 * parse. Output is a queue of pages. Everything queued in one turn of the loop goes out in one
 * send.
 */
#pragma once

#include "base/io/output.h"
#include "base/io/tls.h"

enum {
    CONN_SEND_PARTS = 256
};

/* The buffers that a group of connections shares. A connection that finds them used up is
 * closed. */
struct conn_pool {
    struct io *io;
    struct buffer_pool buffers;
    struct output_pool outputs;
};

struct conn;

struct conn_handler {
    /* Input has arrived, output has been sent or `resume` has run. Parse the available input. */
    void (*ready)(struct conn *conn);
    /* The last call, after which the owner may free the conn. */
    void (*closed)(struct conn *conn);
    /* Optional. Called at the end of input. Returns whether to stay open for output. */
    bool (*lingers)(struct conn *conn);
};

struct conn {
    struct io_task resume; /* for the owner to schedule */

    /* For the owner to read. */
    struct output output;
    struct tls tls;
    bool closing;

    struct conn_pool *pool;
    const struct conn_handler *handler;
    int handle, error;
    bool connecting, receiving, sending, finishing, lingering, has_sent_close_notify;
    struct byte_buffer wire, *input; /* they differ only under TLS */
    size_t clear_bytes;              /* output queued before TLS began */
    struct io_task pump;
    struct io_request receive_request, send_request;
    struct op *filling;
    size_t filled_bytes; /* of that op */
    size_t direct_bytes; /* of that op, covered by the receive in flight */
    struct iovec receive_parts[OP_PAGES_MAX + 1], send_parts[CONN_SEND_PARTS];
};

/* For at most `capacity` connections at a time. */
void conn_pool_init(struct conn_pool *pool, struct io *io, size_t capacity);

/* Both need a zeroed conn. Output may be queued at once. */
void conn_adopt(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                int handle);
void conn_connect(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                  const struct address *address);

/* Output that is already queued goes out unencrypted. Unparsed input is treated as TLS, so an
 * attacker cannot inject plain text after the switch. */
void conn_start_tls(struct conn *conn, struct tls_keys *keys, bool is_server);

static inline bool conn_has_tls(const struct conn *conn)
{
    return conn->input != &conn->wire;
}

/* The unparsed input, which stays in place until `ready` returns. A closing conn has none. */
const uint8_t *conn_input(const struct conn *conn, size_t *length);
void conn_consume(struct conn *conn, size_t length);

/*
 * Moves input into the op's pages, and returns whether they are full. If not, the rest may be
 * received directly into them, and the caller must call again with the same op. The op must stay
 * valid until it is full or `closed` is called.
 */
bool conn_fill(struct conn *conn, struct op *op);

/* Copies the bytes. On a closing conn, output is dropped. */
void conn_write(struct conn *conn, const void *bytes, size_t length);

/* Queues bytes that lie inside the page, and holds the page until they are sent. */
void conn_write_page(struct conn *conn, struct page *page, const uint8_t *bytes, size_t length);

/* Stops reading, and closes once the output is sent. */
void conn_finish(struct conn *conn);

/* `error` is a positive errno, or 0 for an orderly end. */
void conn_close(struct conn *conn, int error);

/* Why the connection was closed, as text for a message. */
const char *conn_cause(const struct conn *conn);
