/* A TLS session between buffers. It touches no socket, so it runs under the simulator too. */
#pragma once

#include "base/io/buffer.h"
#include "base/io/tls_keys.h"

enum {
    TLS_RECORD_BYTES = 16384,
    TLS_HANDSHAKE_TYPE = 22, /* the first byte that a client sends */
};

struct tls {
    /* For the user to read, and the buffers to consume. */
    struct byte_buffer plain, outgoing;
    struct tls_peer peer;
    bool is_established;
    bool is_backlogged; /* `plain` was full: call tls_receive() again once it is not */
    bool has_ended;     /* the peer has said goodbye */
    const char *fault;  /* why it has failed, or NULL. An alert is then in `outgoing` */
    bool peer_is_plain; /* it failed on something that is no TLS at all */

    gnutls_session_t session; /* NULL unless it is started */
    struct byte_buffer *incoming;
    struct buffer_pool *buffers;
    struct io_task release;
};

/* Needs a zeroed tls. It consumes `incoming`, which it never moves. */
void tls_start(struct tls *tls, struct io *io, struct tls_keys *keys, bool is_server,
               struct buffer_pool *buffers, struct byte_buffer *incoming);

/* Does nothing if it was not started. `peer` and `fault` stay. */
void tls_free(struct tls *tls);

/* Goes on with the handshake, and then decrypts what it can into `plain`, which it compacts. */
void tls_receive(struct tls *tls);

/* How many bytes tls_send() can take now. */
size_t tls_room(const struct tls *tls);

/* Returns how many it took. The others must be offered again. */
size_t tls_send(struct tls *tls, const void *bytes, size_t length);

void tls_say_goodbye(struct tls *tls);
