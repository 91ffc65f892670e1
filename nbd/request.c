/*
 * A request is split into ops as the budget allows, and gets its reply when the last op is done.
 *
 * A read's data is held until all of it has arrived, because a simple reply cannot report an error
 * once it has begun. A read that exceeds the budget is *streamed*: it has the connection to itself,
 * and each op is sent to make room for the next.
 */

#include "nbd/request.h"

#include "nbd/reply.h"

#include <errno.h>
#include <string.h>

enum {
    WAITING_US = 500000
};

struct nbd_request {
    struct nbd_connection *connection;
    struct list link; /* in the server's list, the oldest first */
    struct nbd_header header;
    enum op_kind kind;
    struct range rest; /* the part not yet split into ops */
    size_t running_count;
    uint64_t since_us;
    bool has_ops, is_streamed;
    int error;
    struct list results; /* a read's or status's ops, in order; `tag` is 1 once an op is done */
};

void nbd_requests_init(struct nbd_server *server)
{
    op_pool_init(&server->ops, server->io, NBD_OPS_MAX, NBD_PAGES_MAX);
    /* Each request has at least one op, or is its connection's `current`. */
    pool_init(&server->request_pool, server->io, sizeof(struct nbd_request),
              NBD_OPS_MAX + NBD_CONNECTIONS_MAX);
    list_init(&server->requests);
}

size_t nbd_requests_count_waiting(const struct nbd_server *server, const struct nbd_export *export)
{
    uint64_t now_us = io_now_us(server->io);
    size_t count = 0;

    LIST_EACH (request, &server->requests, struct nbd_request, link)
        count += request->connection->export == export && now_us >= request->since_us + WAITING_US;
    return count;
}

enum op_kind nbd_command_kind(uint16_t command)
{
    static const enum op_kind kinds[] = {
        [NBD_READ] = OP_READ,           [NBD_WRITE] = OP_WRITE, [NBD_FLUSH] = OP_FLUSH,
        [NBD_TRIM] = OP_TRIM,           [NBD_CACHE] = OP_READ,  [NBD_WRITE_ZEROES] = OP_ZERO,
        [NBD_BLOCK_STATUS] = OP_STATUS,
    };

    return command < COUNT_OF(kinds) ? kinds[command] : 0;
}

/* A reply to BLOCK_STATUS may cover less than was asked, and CACHE is only a hint. */
static uint32_t served_length(const struct nbd_header *header)
{
    if (header->command == NBD_BLOCK_STATUS)
        return op_longest(OP_STATUS, header->offset, header->length);
    if (header->command == NBD_CACHE)
        return (uint32_t)min_u64(header->length, NBD_PAYLOAD_BYTES_MAX);
    return header->length;
}

/* Zeroes and trims move no data. If their length counted, mkfs would take hours. */
struct throttle_cost nbd_request_cost(const struct nbd_header *header)
{
    enum op_kind kind = nbd_command_kind(header->command);

    return (struct throttle_cost){
        .requests = kind != OP_FLUSH,
        .bytes = kind == OP_READ || kind == OP_WRITE ? served_length(header) : 0};
}

void nbd_request_begin(struct nbd_connection *connection, const struct nbd_header *header)
{
    struct nbd_request *request = pool_take(&connection->server->request_pool);

    connection->account.budget = &connection->server->budget;
    connection->account.volume_load = &connection->export->load;
    request->connection = connection;
    request->header = *header;
    request->since_us = io_recent_us(connection->server->io);
    request->kind = nbd_command_kind(header->command);
    request->rest = (struct range){header->offset, header->offset + served_length(header)};
    list_init(&request->results);
    list_append(&connection->server->requests, &request->link);
    connection->request_count++;
    connection->current = request;
}

/* Completing ops and requests. */

static void release(struct nbd_connection *connection, struct op *op)
{
    budget_give(&connection->account, op_load_of(op));
    op_free(op);
}

static void op_sent(struct op *op, int result)
{
    (void)result;
    release(op->submitter, op);
}

/* An op counts against the budget until it is sent, so a client that does not read its replies gets
 * no more ops. */
static void release_once_sent(struct nbd_connection *connection, struct op *op)
{
    op->done = op_sent;
    op->submitter = connection;
    output_notify_sent(&connection->conn.output, op);
}

static uint32_t wire_error(const struct nbd_request *request)
{
    int error = -request->error;

    if (error == ENOSPC || error == EDQUOT || error == EFBIG)
        return NBD_ENOSPC;
    if (error == ENOTSUP && (request->header.flags & NBD_FAST_ZERO))
        return NBD_ENOTSUP;
    if (error == ENOTWRITER)
        return NBD_EPERM;
    return error ? NBD_EIO : 0;
}

static void count(const struct nbd_request *request)
{
    static const enum io_stats_kind kinds[] = {
        [OP_READ] = IO_STATS_READ, [OP_WRITE] = IO_STATS_WRITE, [OP_ZERO] = IO_STATS_ZERO,
        [OP_TRIM] = IO_STATS_ZERO, [OP_FLUSH] = IO_STATS_FLUSH, [OP_STATUS] = IO_STATS_READ};
    const struct nbd_connection *connection = request->connection;
    enum io_stats_kind kind = kinds[request->kind];
    bool moves_bytes = request->header.command != NBD_CACHE && request->kind != OP_STATUS;
    bool has_failed = request->error && wire_error(request) != NBD_ENOTSUP;
    uint64_t bytes = moves_bytes ? request->header.length : 0;
    uint64_t duration_us = io_now_us(connection->server->io) - request->since_us;

    if (connection->conn.closing && request->error == -ENOTCONN)
        return;
    io_stats_add(&connection->server->stats[kind], bytes, duration_us, has_failed);
    io_stats_add(&connection->export->stats[kind], bytes, duration_us, has_failed);
}

static void reply_if_done(struct nbd_request *request)
{
    struct nbd_connection *connection = request->connection;

    if (request->running_count > 0 || request == connection->current)
        return;
    count(request);
    if (connection->connection_handle && request->error && !connection->conn.closing &&
        (request->kind == OP_WRITE || request->kind == OP_ZERO || request->kind == OP_FLUSH))
        connection->connection_handle->write_failed(connection->connection_handle);
    if (request->is_streamed)
        nbd_reply_end(connection, &request->header, wire_error(request));
    else
        nbd_reply(connection, &request->header, wire_error(request), &request->results);
    LIST_EACH (op, &request->results, struct op, link)
        release_once_sent(connection, op);
    list_remove(&request->link);
    pool_give(&connection->server->request_pool, request);
    connection->request_count--;
    nbd_connection_reap(connection);
}

static void op_done(struct op *op, int result)
{
    struct nbd_request *request = op->submitter;
    struct nbd_connection *connection = request->connection;

    if (connection->is_held_back && !connection->conn.closing)
        io_soon(connection->server->io, &connection->conn.resume);
    if (request->error == 0)
        request->error = result;
    request->running_count--;
    op->tag = 1;
    if (!list_is_linked(&op->link))
        release(connection, op);
    reply_if_done(request);
}

static void finish_current(struct nbd_connection *connection)
{
    struct nbd_request *request = connection->current;

    connection->current = NULL;
    reply_if_done(request);
}

void nbd_request_abandon(struct nbd_connection *connection)
{
    if (connection->filling)
        release(connection, connection->filling);
    if (connection->current) {
        connection->current->error = -ENOTCONN;
        finish_current(connection);
    }
}

bool nbd_request_is_stalled(const struct nbd_connection *connection)
{
    return connection->current && connection->current->running_count == 0 &&
           connection->request_count == 1;
}

/* Making ops. */

static bool needs_op(const struct nbd_request *request)
{
    /* Even after an error, a write's payload must be consumed and a streamed read sent in full. */
    return !request->has_ops ||
           (request->rest.start < request->rest.end &&
            (request->error == 0 || request->kind == OP_WRITE || request->is_streamed));
}

/* Returns NULL if it has to wait for the connection's other ops. */
static struct op *make_op(struct nbd_request *request)
{
    struct nbd_connection *connection = request->connection;
    struct nbd_server *server = connection->server;
    struct op_load room = budget_allowance(&connection->account);
    uint64_t offset = request->rest.start;
    uint32_t length = op_longest(request->kind, offset, request->rest.end - offset);
    uint16_t flags = request->header.flags;
    struct op *op;

    if (op_pages_needed(request->kind, offset, length) > room.pages) {
        if (connection->account.held.ops > 0)
            return NULL;
        length = (uint32_t)(room.pages * BLOCK_BYTES - offset % BLOCK_BYTES);
    }
    /* A fast zero may be refused only if nothing has changed, so its first op runs alone. */
    if (room.ops == 0 || ((flags & NBD_FAST_ZERO) && request->running_count > 0))
        return NULL;
    op = op_new(&server->ops, request->kind, offset, length);
    budget_take(&connection->account, op_load_of(op));
    op->flags = (op_changes_data(op) && (flags & NBD_FUA) ? OP_DURABLE : 0) |
                (flags & NBD_NO_HOLE ? OP_KEEP_ALLOCATED : 0) |
                (request->has_ops        ? OP_CONTINUES
                 : flags & NBD_FAST_ZERO ? OP_FAST
                                         : 0);
    op->done = op_done;
    op->submitter = request;
    if (request->header.command == NBD_READ || request->kind == OP_STATUS)
        list_append(&request->results, &op->link);
    request->has_ops = true;
    request->rest.start += length;
    return op;
}

static void submit(struct nbd_request *request, struct op *op)
{
    struct nbd_export *export = request->connection->export;

    request->running_count++;
    /* Skip the remaining ops of a failed request: each could wait for `io_timeout` again. */
    if (request->error)
        op_done(op, 0);
    else
        export->submit(export, op);
}

/* Streaming. */

static bool must_stream(const struct nbd_request *request)
{
    return request->header.command == NBD_READ && !request->is_streamed &&
           nbd_request_is_stalled(request->connection) &&
           request->connection->conn.output.bytes == 0;
}

/* After an error, a structured reply's chunk is padded with zeros to its length. A simple reply
 * cannot report the error, so the connection is closed. */
static void stream(struct nbd_request *request)
{
    struct nbd_connection *connection = request->connection;
    struct op *op;

    if (request->error && !connection->is_structured)
        nbd_connection_reject(connection, "a long read failed after its reply had begun");
    while ((op = LIST_FRONT(&request->results, struct op, link)) && op->tag) {
        if (request->error) {
            op_drop_pages(op);
            op_add_pages(op, connection->server->pages);
            for (size_t i = 0; i < op_page_count(op); i++)
                memset(op->pages[i]->bytes, 0, BLOCK_BYTES);
        }
        nbd_reply_data(connection, op);
        release_once_sent(connection, op);
    }
}

static bool hold_back(struct nbd_request *request)
{
    if (must_stream(request)) {
        request->is_streamed = true;
        nbd_reply_begin(request->connection, &request->header);
        return true;
    }
    request->connection->is_held_back = true;
    return false;
}

bool nbd_request_step(struct nbd_connection *connection)
{
    struct nbd_request *request = connection->current;
    struct op *op = connection->filling;

    if (request->is_streamed)
        stream(request);
    if (!op && !needs_op(request)) {
        if (request->is_streamed && request->running_count > 0)
            return hold_back(request);
        finish_current(connection);
        return true;
    }
    if (!op && !(op = make_op(request)))
        return hold_back(request);
    if (op->kind == OP_WRITE) {
        op_add_pages(op, connection->server->pages);
        connection->filling = conn_fill(&connection->conn, op) ? NULL : op;
    }
    if (!connection->filling)
        submit(request, op);
    return !connection->filling;
}
