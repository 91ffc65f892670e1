/*
 * Requests.
 *
 * A write is passed on op by op as its payload comes, so it needs little RAM whatever its length.
 * A read is held until all of it is there, because a simple reply cannot fail once it has begun.
 */
#include "base/codec.h"
#include "nbd/connection.h"

#include <errno.h>

/* A connection starts no request while it holds this much, so that it cannot take the whole pool.
 */
enum {
    CONNECTION_PAGES_MAX = (16 << 20) / BLOCK_BYTES,
    CONNECTION_REQUESTS_MAX = 256,
    CONNECTION_UNSENT_BYTES_MAX = 4 << 20,
};

struct nbd_request {
    struct nbd_connection *connection;
    struct nbd_header rest; /* what has not been made into ops */
    size_t holds;           /* its ops in flight, and one until all are made */
    bool has_ops;
    int error;
    struct list results;
};

void nbd_transmit_init(struct nbd_server *server)
{
    op_pool_init(&server->ops, server->io, NBD_OPS_MAX, NBD_PAGES_MAX);
    /* Each request has an op, except a write that waits for room for its next one. */
    pool_init(&server->request_pool, server->io, sizeof(struct nbd_request),
              NBD_OPS_MAX + NBD_CONNECTIONS_MAX);
}

static uint32_t wire_error(int result)
{
    if (result == 0)
        return 0;
    return result == -ENOSPC || result == -EDQUOT || result == -EFBIG ? NBD_ENOSPC : NBD_EIO;
}

static void request_let_go(struct nbd_request *request)
{
    struct nbd_connection *connection = request->connection;

    if (--request->holds > 0)
        return;
    nbd_reply(connection, &request->rest, wire_error(request->error), &request->results);
    LIST_EACH (op, &request->results, struct op, link)
        conn_free_after_output(&connection->conn, op);
    pool_give(&connection->server->request_pool, request);
    connection->request_count--;
    nbd_connection_reap(connection);
}

static void op_done(struct op *op, int result)
{
    struct nbd_request *request = op->submitter;
    struct nbd_connection *connection = request->connection;

    /* A long write may have stopped at the limit, and sends nothing that would wake it. */
    if (connection->pages_in_flight >= CONNECTION_PAGES_MAX && !connection->conn.closing)
        io_soon(connection->server->io, &connection->conn.resume);
    connection->pages_in_flight -= op_page_count(op);
    if (request->error == 0)
        request->error = result;
    if (!list_is_linked(&op->link))
        op_free(op);
    request_let_go(request);
}

static enum op_kind kind_of(uint16_t command)
{
    static const enum op_kind kinds[] = {
        [NBD_READ] = OP_READ, [NBD_WRITE] = OP_WRITE,       [NBD_FLUSH] = OP_FLUSH,
        [NBD_TRIM] = OP_TRIM, [NBD_WRITE_ZEROES] = OP_ZERO, [NBD_BLOCK_STATUS] = OP_STATUS,
    };

    return command < COUNT_OF(kinds) ? kinds[command] : 0;
}

static struct op *next_op(struct nbd_request *request)
{
    struct nbd_header *rest = &request->rest;
    enum op_kind kind = kind_of(rest->command);
    struct op *op = op_new(&request->connection->server->ops, kind, rest->offset,
                           op_longest(kind, rest->offset, rest->length));

    if (op_changes_data(op) && (rest->flags & NBD_FUA))
        op->flags |= OP_DURABLE;
    if (rest->flags & NBD_NO_HOLE)
        op->flags |= OP_KEEP_ALLOCATED;
    if (request->has_ops)
        op->flags |= OP_CONTINUES;
    request->has_ops = true;
    op->done = op_done;
    op->submitter = request;
    if (kind == OP_READ || kind == OP_STATUS)
        list_append(&request->results, &op->link);
    rest->offset += op->length;
    rest->length -= op->length;
    return op;
}

static void submit(struct nbd_request *request, struct op *op)
{
    struct nbd_connection *connection = request->connection;

    request->holds++;
    connection->pages_in_flight += op_page_count(op);
    connection->export->submit(connection->export, op);
}

/* Asks the pool for a write's next op, or for all the ops of any other request. */
static bool admit(struct nbd_connection *connection, const struct nbd_header *header)
{
    enum op_kind kind = kind_of(header->command);
    uint64_t offset = header->offset, end = offset + header->length;
    size_t op_count = 0;

    if (connection->pages_in_flight >= CONNECTION_PAGES_MAX) {
        op_pool_leave(&connection->server->ops, &connection->waiter);
        return false;
    }
    do {
        offset += op_longest(kind, offset, end - offset);
        op_count++;
    } while (offset < end && kind != OP_WRITE);
    return op_pool_admit(&connection->server->ops, &connection->waiter, op_count,
                         op_pages_needed(kind, header->offset, offset - header->offset));
}

static bool take_payload(struct nbd_connection *connection)
{
    struct nbd_request *request = connection->receiving;
    struct op *op = connection->filling;

    if (!op) {
        if (!admit(connection, &request->rest))
            return false;
        op = connection->filling = next_op(request);
        op_add_pages(op, connection->server->pages);
    }
    if (!conn_fill(&connection->conn, op))
        return false;
    connection->filling = NULL;
    submit(request, op);
    if (request->rest.length == 0) {
        connection->receiving = NULL;
        connection->phase = NBD_AWAIT_REQUEST;
        request_let_go(request);
    }
    return true;
}

void nbd_transmit_abandon(struct nbd_connection *connection)
{
    op_pool_leave(&connection->server->ops, &connection->waiter);
    if (connection->filling)
        op_free(connection->filling);
    if (connection->receiving)
        request_let_go(connection->receiving);
}

static uint32_t find_error(const struct nbd_connection *connection, const struct nbd_header *header)
{
    enum op_kind kind = kind_of(header->command);
    const struct nbd_export *export = connection->export;
    unsigned allowed_flags =
        NBD_FUA | (kind == OP_ZERO ? NBD_NO_HOLE : 0) | (kind == OP_STATUS ? NBD_ONE_EXTENT : 0);

    if (kind == 0 || (header->flags & ~allowed_flags) ||
        (kind == OP_STATUS && connection->status_export != export))
        return NBD_EINVAL;
    if (kind == OP_FLUSH)
        return header->offset == 0 && header->length == 0 ? 0 : NBD_EINVAL;
    if (op_kind_changes_data(kind) && export->read_only)
        return NBD_EPERM;
    if (!range_fits(header->offset, header->length, export->size))
        return kind == OP_WRITE || kind == OP_ZERO ? NBD_ENOSPC : NBD_EINVAL;
    if (header->length == 0 || (kind == OP_READ && header->length > NBD_READ_BYTES_MAX))
        return NBD_EINVAL;
    return 0;
}

static void start_request(struct nbd_connection *connection, const struct nbd_header *header)
{
    struct nbd_request *request = pool_take(&connection->server->request_pool);

    *request = (struct nbd_request){.connection = connection, .rest = *header, .holds = 1};
    list_init(&request->results);
    connection->request_count++;
    if (header->command == NBD_WRITE) {
        connection->receiving = request;
        connection->phase = NBD_AWAIT_PAYLOAD;
        return;
    }
    do {
        submit(request, next_op(request));
    } while (request->rest.length > 0);
    request_let_go(request);
}

static bool take_request(struct nbd_connection *connection)
{
    size_t available;
    const uint8_t *bytes = conn_input(&connection->conn, &available);
    struct decoder input = decoder_of(bytes, available);
    struct nbd_header header;
    uint32_t magic, error;

    if (available < NBD_REQUEST_BYTES)
        return false;
    if (connection->request_count >= CONNECTION_REQUESTS_MAX ||
        connection->conn.unsent_bytes >= CONNECTION_UNSENT_BYTES_MAX) {
        op_pool_leave(&connection->server->ops, &connection->waiter);
        return false;
    }
    magic = decode_u32(&input);
    header.flags = decode_u16(&input);
    header.command = decode_u16(&input);
    header.cookie = decode_u64(&input);
    header.offset = decode_u64(&input);
    header.length = decode_u32(&input);
    if (magic != NBD_REQUEST_MAGIC)
        return nbd_connection_reject(connection, "a request has the wrong magic number");
    if (header.command == NBD_DISCONNECT) {
        connection->phase = NBD_AWAIT_ANSWERS;
        return true;
    }
    error = find_error(connection, &header);
    if (header.command == NBD_BLOCK_STATUS) /* its answer may stop short */
        header.length = op_longest(OP_STATUS, header.offset, header.length);
    if (error == 0 && header.command != NBD_WRITE && !admit(connection, &header))
        return false;
    conn_consume(&connection->conn, NBD_REQUEST_BYTES);
    if (error == 0) {
        start_request(connection, &header);
    } else {
        connection->skip_bytes = header.command == NBD_WRITE ? header.length : 0;
        connection->refused = header;
        connection->refusal = error;
    }
    return true;
}

bool nbd_transmit_step(struct nbd_connection *connection)
{
    /* Only once its payload is skipped: libnbd knows no request that it has not sent in full. */
    if (connection->refusal)
        nbd_reply(connection, &connection->refused, connection->refusal, NULL);
    connection->refusal = 0;
    if (connection->phase == NBD_AWAIT_PAYLOAD)
        return take_payload(connection);
    /* No ESHUTDOWN: the kernel would fail the request, but it resends one that was left unread. */
    if (connection->phase == NBD_AWAIT_REQUEST && !connection->server->shutting_down)
        return take_request(connection);
    op_pool_leave(&connection->server->ops, &connection->waiter);
    if (connection->request_count == 0)
        conn_finish(&connection->conn);
    return false;
}
