/*
 * A buffered stream socket, with or without TLS. Input collects in one buffer for the owner to
 * parse. Output is a queue of pages, and all that one turn of the loop queues goes out in one send.
 */
#pragma once

#include "base/io/output.h"
#include "base/io/tls.h"

enum {
    CONN_SEND_PARTS = 256
};

/* What a group of connections draws on. One that finds it empty is closed. */
struct conn_pool {
    struct io *io;
    struct buffer_pool buffers;
    struct output_pool outputs;
};

struct conn;

struct conn_handler {
    /* Input came, output left or `resume` was run: parse what can be. */
    void (*ready)(struct conn *conn);
    /* The last call, after which the owner may free the conn. */
    void (*closed)(struct conn *conn);
    /* Optional. No more input will come. Returns whether to stay open for output. */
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
    bool connecting, receiving, sending, finishing, lingering, has_said_goodbye;
    struct byte_buffer wire, *input; /* they differ only under TLS */
    size_t clear_bytes;              /* of the output, from before TLS began */
    struct io_task pump;
    struct io_request receive_request, send_request;
    struct op *filling;
    size_t filled_bytes; /* of that op */
    size_t direct_bytes; /* of that op, in the receive that is in flight */
    struct iovec receive_parts[OP_PAGES_MAX + 1], send_parts[CONN_SEND_PARTS];
};

/* For at most `capacity` connections at a time. */
void conn_pool_init(struct conn_pool *pool, struct io *io, size_t capacity);

/* Both need a zeroed conn. Output may be queued at once. */
void conn_adopt(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                int handle);
void conn_connect(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                  const struct address *address);

/* What is queued still goes out in the clear. Unparsed input is taken for TLS, so nobody can slip
 * plain text in behind the switch. */
void conn_start_tls(struct conn *conn, struct tls_keys *keys, bool is_server);

static inline bool conn_has_tls(const struct conn *conn)
{
    return conn->input != &conn->wire;
}

/* The unparsed input, which stays in place until `ready` returns. A closing conn has none. */
const uint8_t *conn_input(const struct conn *conn, size_t *length);
void conn_consume(struct conn *conn, size_t length);

/* Moves input into the op's pages, and returns whether they are full. If not, the rest may be
 * received straight into them: call it again with that op, which must live until then or `closed`.
 */
bool conn_fill(struct conn *conn, struct op *op);

/* Copies the bytes. On a closing conn, output is dropped. */
void conn_write(struct conn *conn, const void *bytes, size_t length);

/* Holds the page until the bytes, which lie inside it, are sent. */
void conn_write_page(struct conn *conn, struct page *page, const uint8_t *bytes, size_t length);

/* Stops reading, and closes once the output is sent. */
void conn_finish(struct conn *conn);

/* `error` is a positive errno, or 0 for an orderly end. */
void conn_close(struct conn *conn, int error);

/* Why it was closed, in words. */
const char *conn_cause(const struct conn *conn);
