#include "base/io/tls.h"

#include <errno.h>
#include <string.h>

enum {
    /* An upper bound on the overhead of one record, plus a key update before it. */
    OVERHEAD_BYTES = 128,
    HANDSHAKE_BYTES_MAX = 32 * 1024,
    FIRST_RECORD_TYPE = 20,
    LAST_RECORD_TYPE = 23,
};

static ssize_t would_block(struct tls *tls)
{
    gnutls_transport_set_errno(tls->session, EAGAIN);
    return -1;
}

static ssize_t push(gnutls_transport_ptr_t context, const void *bytes, size_t length)
{
    struct byte_buffer *outgoing = &((struct tls *)context)->outgoing;

    length = min_u64(length, buffer_room(outgoing));
    memcpy(outgoing->bytes + outgoing->end, bytes, length);
    outgoing->end += length;
    return length ? (ssize_t)length : would_block(context);
}

static ssize_t pull(gnutls_transport_ptr_t context, void *bytes, size_t length)
{
    struct byte_buffer *incoming = ((struct tls *)context)->incoming;

    length = min_u64(length, buffer_length(incoming));
    memcpy(bytes, incoming->bytes + incoming->start, length);
    incoming->start += length;
    return length ? (ssize_t)length : would_block(context);
}

static void fail(struct tls *tls, int result)
{
    const char *alert = result == GNUTLS_E_FATAL_ALERT_RECEIVED
                            ? gnutls_alert_get_name(gnutls_alert_get(tls->session))
                            : NULL;

    tls->fault = alert ? alert : gnutls_strerror(result);
    gnutls_alert_send_appropriate(tls->session, result);
}

static void release(struct io_task *task)
{
    struct tls *tls = container_of(task, struct tls, release);

    gnutls_deinit(tls->session);
    tls_keys_drop(tls->peer.keys);
}

void tls_start(struct tls *tls, struct io *io, struct tls_keys *keys, bool is_server,
               struct buffer_pool *buffers, struct byte_buffer *incoming)
{
    int result = gnutls_init(&tls->session, (is_server ? GNUTLS_SERVER : GNUTLS_CLIENT) |
                                                GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS);

    ASSERT(result == 0);
    tls->buffers = buffers;
    tls->incoming = incoming;
    tls->plain = buffer_take(buffers);
    tls->outgoing = buffer_take(buffers);
    tls->peer.keys = tls_keys_hold(keys);
    tls->release.run = release;
    io_at_release(io, &tls->release);
    gnutls_transport_set_ptr(tls->session, tls);
    gnutls_transport_set_push_function(tls->session, push);
    gnutls_transport_set_pull_function(tls->session, pull);
    gnutls_handshake_set_timeout(tls->session, 0); /* the caller has its own timer */
    gnutls_handshake_set_max_packet_length(tls->session, HANDSHAKE_BYTES_MAX);
    result = tls_keys_begin(&tls->peer, tls->session, is_server);
    if (result < 0)
        fail(tls, result);
}

void tls_free(struct tls *tls)
{
    if (!tls->session)
        return;
    io_task_cancel(&tls->release);
    release(&tls->release);
    tls->session = NULL;
    buffer_give(tls->buffers, &tls->plain);
    buffer_give(tls->buffers, &tls->outgoing);
}

/* GnuTLS also returns GNUTLS_E_AGAIN after a record without application data, so retry as long as
 * it consumes input. */
static bool should_retry(struct tls *tls, int result, size_t length_before)
{
    if (gnutls_error_is_fatal(result) || result == GNUTLS_E_REHANDSHAKE)
        fail(tls, result);
    return !tls->fault && buffer_length(tls->incoming) < length_before;
}

static void run_handshake(struct tls *tls)
{
    const uint8_t *first = tls->incoming->bytes + tls->incoming->start;
    size_t length = buffer_length(tls->incoming);
    bool looks_plain = length > 0 && (*first < FIRST_RECORD_TYPE || *first > LAST_RECORD_TYPE);
    int result;

    do {
        length = buffer_length(tls->incoming);
        result = gnutls_handshake(tls->session);
        if (result == 0)
            result = tls_keys_confirm(&tls->peer, tls->session);
    } while (result < 0 && should_retry(tls, result, length));
    tls->is_established = result == 0;
    tls->peer_is_plain = looks_plain && (result == GNUTLS_E_UNEXPECTED_PACKET ||
                                         result == GNUTLS_E_UNSUPPORTED_VERSION_PACKET);
}

void tls_receive(struct tls *tls)
{
    struct byte_buffer *plain = &tls->plain;

    if (!tls->is_established && !tls->fault)
        run_handshake(tls);
    buffer_compact(plain);
    while (tls->is_established && !tls->fault && !tls->has_ended && buffer_room(plain) > 0) {
        size_t length = buffer_length(tls->incoming);
        ssize_t result =
            gnutls_record_recv(tls->session, plain->bytes + plain->end, buffer_room(plain));

        if (result < 0 && !should_retry(tls, (int)result, length))
            break;
        plain->end += result > 0 ? (size_t)result : 0;
        tls->has_ended = result == 0;
    }
    tls->is_backlogged = buffer_room(plain) == 0;
}

size_t tls_room(const struct tls *tls)
{
    size_t room = buffer_room(&tls->outgoing);

    if (!tls->is_established || tls->fault || room <= OVERHEAD_BYTES)
        return 0;
    return min_u64(room - OVERHEAD_BYTES, TLS_RECORD_BYTES);
}

size_t tls_send(struct tls *tls, const void *bytes, size_t length)
{
    ssize_t result = gnutls_record_send(tls->session, bytes, length);

    if (result < 0 && gnutls_error_is_fatal((int)result))
        fail(tls, (int)result);
    return result > 0 ? (size_t)result : 0;
}

void tls_send_close_notify(struct tls *tls)
{
    if (tls->is_established && !tls->fault)
        gnutls_bye(tls->session, GNUTLS_SHUT_WR);
}
