/* Runs a TLS session on memory buffers. It uses no socket, so it works in the simulator too. */
#pragma once

#include "base/io/buffer.h"
#include "base/io/tls_keys.h"

enum {
    TLS_RECORD_BYTES = 16384,
    TLS_HANDSHAKE_TYPE = 22, /* the first byte that a client sends */
};

struct tls {
    /* The user may read these fields, and consumes the two buffers. */
    struct byte_buffer plain, outgoing;
    struct tls_peer peer;
    bool is_established;
    bool is_backlogged; /* `plain` was full: call tls_receive() again once it is not */
    bool has_ended;     /* the peer has sent close_notify */
    const char *fault;  /* why it has failed, or NULL. An alert is then in `outgoing` */
    bool peer_is_plain; /* it failed because the input is not TLS */

    gnutls_session_t session; /* NULL unless it is started */
    struct byte_buffer *incoming;
    struct buffer_pool *buffers;
    struct io_task release;
};

/* Needs a zeroed tls. The session consumes `incoming`, but never compacts it. */
void tls_start(struct tls *tls, struct io *io, struct tls_keys *keys, bool is_server,
               struct buffer_pool *buffers, struct byte_buffer *incoming);

/* Does nothing if the session was not started. `peer` and `fault` stay readable. */
void tls_free(struct tls *tls);

/* Continues the handshake. Then compacts `plain`, and decrypts as much as fits into it. */
void tls_receive(struct tls *tls);

/* How many bytes tls_send() can take now. */
size_t tls_room(const struct tls *tls);

/* Returns the number of bytes taken. The caller must pass the rest again. */
size_t tls_send(struct tls *tls, const void *bytes, size_t length);

void tls_send_close_notify(struct tls *tls);
