#include "nbd/transmit.h"

#include "base/codec.h"
#include "nbd/reply.h"
#include "nbd/request.h"

enum {
    REQUESTS_MAX = 256,
    /* This plus the reply headers of REQUESTS_MAX requests fits in OUTPUT_TEXT_SHARE pages. */
    UNSENT_HEADER_BYTES_MAX = 3 * BLOCK_BYTES,
    THROTTLED_POLL_MS = 100,
};

static uint32_t find_error(const struct nbd_connection *connection, const struct nbd_header *header)
{
    const struct nbd_export *export = connection->export;
    enum op_kind kind = nbd_command_kind(header->command);
    bool has_payload = header->command == NBD_READ || header->command == NBD_WRITE;
    unsigned allowed_flags =
        NBD_FUA | (kind == OP_ZERO ? NBD_NO_HOLE | NBD_FAST_ZERO : 0) |
        (kind == OP_STATUS ? NBD_ONE_EXTENT : 0) |
        (header->command == NBD_READ && connection->is_structured ? NBD_DONT_FRAGMENT : 0);

    if (kind == 0 || (header->flags & ~allowed_flags) ||
        (kind == OP_STATUS && connection->status_export != export))
        return NBD_EINVAL;
    if (kind == OP_FLUSH)
        return header->offset == 0 && header->length == 0 ? 0 : NBD_EINVAL;
    if (op_kind_changes_data(kind) && export->read_only)
        return NBD_EPERM;
    if (!range_fits(header->offset, header->length, export->size))
        return kind == OP_WRITE || kind == OP_ZERO ? NBD_ENOSPC : NBD_EINVAL;
    if (header->length == 0 || (has_payload && header->length > NBD_PAYLOAD_BYTES_MAX))
        return NBD_EINVAL;
    return 0;
}

/* Returns whether it has the right magic number. */
static bool decode_header(const uint8_t *bytes, struct nbd_header *header)
{
    struct decoder input = decoder_of(bytes, NBD_REQUEST_BYTES);
    uint32_t magic = decode_u32(&input);

    header->flags = decode_u16(&input);
    header->command = decode_u16(&input);
    header->cookie = decode_u64(&input);
    header->offset = decode_u64(&input);
    header->length = decode_u32(&input);
    return magic == NBD_REQUEST_MAGIC;
}

bool nbd_transmit_has_ended(const struct nbd_connection *connection)
{
    size_t available;
    const uint8_t *bytes = conn_input(&connection->conn, &available);
    struct nbd_header header;

    return connection->export && available >= NBD_REQUEST_BYTES &&
           decode_header(bytes + available - NBD_REQUEST_BYTES, &header) &&
           header.command == NBD_DISCONNECT;
}

/* A connection that waits is still polled, for two reasons. Its client may hang up behind a full
 * input buffer. And the guard of a device takes a daemon that uses no CPU for a hung one. */
static bool passes_limits(struct nbd_connection *connection, const struct nbd_header *header,
                          bool is_valid)
{
    struct throttle *throttle = &connection->export->throttle;
    struct io *io = connection->server->io;

    if (throttle_is_off(throttle, &connection->throttle_waiter) ||
        throttle_admit(throttle, &connection->throttle_waiter,
                       is_valid ? nbd_request_cost(header) : (struct throttle_cost){0}))
        return true;
    connection->is_held_back = true;
    connection->throttled_ms = io_recent_ms(io);
    io_timer_by(io, &connection->next_turn, io_recent_ms(io) + THROTTLED_POLL_MS);
    return false;
}

static bool take_request(struct nbd_connection *connection)
{
    size_t available;
    const uint8_t *bytes = conn_input(&connection->conn, &available);
    struct nbd_header header;
    uint32_t error;

    if (available < NBD_REQUEST_BYTES)
        return false;
    if (connection->request_count >= REQUESTS_MAX ||
        connection->conn.output.copied_bytes >= UNSENT_HEADER_BYTES_MAX) {
        connection->is_held_back = true;
        return false;
    }
    if (!decode_header(bytes, &header))
        return nbd_connection_reject(connection, "a request has the wrong magic number");
    /* DISC stays in the input, where nbd_transmit_has_ended() looks for it. */
    if (header.command == NBD_DISCONNECT) {
        connection->phase = NBD_AWAIT_REPLIES;
        return true;
    }
    error = find_error(connection, &header);
    if (!passes_limits(connection, &header, error == 0))
        return false;
    conn_consume(&connection->conn, NBD_REQUEST_BYTES);
    connection->refusal = error;
    if (connection->refusal) {
        connection->skip_bytes = header.command == NBD_WRITE ? header.length : 0;
        connection->refused = header;
    } else {
        nbd_request_begin(connection, &header);
    }
    return true;
}

bool nbd_transmit_step(struct nbd_connection *connection)
{
    /* Send a refusal only after the payload is skipped: libnbd does not recognize a reply to a
     * request that it has not sent in full. */
    if (connection->refusal)
        nbd_reply(connection, &connection->refused, connection->refusal, NULL);
    connection->refusal = 0;
    if (connection->current)
        return nbd_request_step(connection);
    /* During shutdown, leave requests unread instead of replying ESHUTDOWN. The kernel would fail a
     * request on that error, but it resends one that got no reply. */
    if (connection->phase == NBD_AWAIT_REQUEST &&
        (!connection->server->shutting_down || connection->takes_backlog))
        return take_request(connection);
    if (connection->request_count == 0)
        conn_finish(&connection->conn);
    return false;
}
