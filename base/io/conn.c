#include "base/io/conn.h"

#include <errno.h>
#include <string.h>

enum {
    /* A shorter payload is received into the buffer, with whatever follows it, and then copied. */
    DIRECT_BYTES_MIN = BUFFER_LARGE_BYTES / 2,
    BUFFERS_PER_CONN = 3,
};

void conn_pool_init(struct conn_pool *pool, struct io *io, size_t capacity)
{
    pool->io = io;
    buffer_pool_init(&pool->buffers, io, BUFFERS_PER_CONN * capacity);
    output_pool_init(&pool->outputs, io);
}

static void schedule(struct conn *conn)
{
    io_late(conn->pool->io, &conn->pump);
}

static bool accepts_input(const struct conn *conn)
{
    return !conn->closing && !conn->finishing;
}

static void resumed(struct io_task *task)
{
    struct conn *conn = container_of(task, struct conn, resume);

    if (accepts_input(conn) && conn_has_tls(conn))
        tls_receive(&conn->tls);
    if (conn->tls.fault)
        conn_finish(conn);
    if (accepts_input(conn))
        conn->handler->ready(conn);
    schedule(conn);
}

/* Input. */

static void input_ended(struct conn *conn)
{
    conn->lingering = conn->finishing || (conn->handler->lingers && conn->handler->lingers(conn));
    if (!conn->lingering)
        conn_close(conn, 0);
}

static void received(struct io_request *request, int result)
{
    struct conn *conn = container_of(request, struct conn, receive_request);

    conn->receiving = false;
    if (result > 0) {
        conn->filled_bytes += min_u64((size_t)result, conn->direct_bytes);
        conn->wire.end += (size_t)result - min_u64((size_t)result, conn->direct_bytes);
    } else if (result == 0) {
        input_ended(conn);
    } else if (result != -EINTR) {
        conn_close(conn, -result);
    }
    resumed(&conn->resume);
}

static void start_receive(struct conn *conn)
{
    size_t rest = conn->filling ? conn->filling->length - conn->filled_bytes : 0, count = 0;
    struct byte_buffer *wire = &conn->wire;

    buffer_compact(wire);
    if (buffer_room(wire) == 0)
        return;
    conn->direct_bytes =
        wire->end == 0 && rest >= DIRECT_BYTES_MIN && !conn_has_tls(conn) ? rest : 0;
    if (conn->direct_bytes)
        count = op_to_parts(conn->filling, conn->filled_bytes, conn->receive_parts);
    /* After a large payload, buffer little more than the next header. The next payload is likely to
     * be large too, and can then be received directly. */
    conn->receive_parts[count++] = (struct iovec){
        wire->bytes + wire->end, conn->direct_bytes ? BLOCK_BYTES : buffer_room(wire)};
    conn->receive_request = (struct io_request){.done = received,
                                                .action = IO_RECEIVE,
                                                .handle = conn->handle,
                                                .parts = conn->receive_parts,
                                                .part_count = count};
    conn->receiving = true;
    io_submit(conn->pool->io, &conn->receive_request);
}

static void await_input(struct conn *conn)
{
    if (conn->tls.is_backlogged) {
        if (conn->input->start > 0)
            io_soon(conn->pool->io, &conn->resume);
    } else if (conn->tls.has_ended && !conn->lingering) {
        input_ended(conn);
    } else if (!conn->receiving && !conn->lingering) {
        start_receive(conn);
    }
}

const uint8_t *conn_input(const struct conn *conn, size_t *length)
{
    *length = accepts_input(conn) ? buffer_length(conn->input) : 0;
    return conn->input->bytes + conn->input->start;
}

void conn_consume(struct conn *conn, size_t length)
{
    ASSERT(length <= buffer_length(conn->input));
    conn->input->start += length;
}

bool conn_fill(struct conn *conn, struct op *op)
{
    size_t length;
    const uint8_t *bytes = conn_input(conn, &length);

    ASSERT(!conn->filling || conn->filling == op);
    length = min_u64(length, op->length - conn->filled_bytes);
    op_copy_in(op, conn->filled_bytes, bytes, length);
    conn_consume(conn, length);
    conn->filled_bytes += length;
    conn->filling = conn->filled_bytes < op->length ? op : NULL;
    if (!conn->filling)
        conn->filled_bytes = 0;
    return !conn->filling;
}

/* Output. */

/* Returns the number of bytes sent. */
static size_t end_send(struct conn *conn, int result)
{
    conn->sending = conn->connecting = false;
    if (result < 0 && result != -EINTR)
        conn_close(conn, -result);
    return result > 0 ? (size_t)result : 0;
}

static void sent(struct io_request *request, int result)
{
    struct conn *conn = container_of(request, struct conn, send_request);
    size_t length = end_send(conn, result);

    conn->clear_bytes -= min_u64(length, conn->clear_bytes);
    output_consume(&conn->output, length);
    resumed(&conn->resume);
}

static void sent_encrypted(struct io_request *request, int result)
{
    struct conn *conn = container_of(request, struct conn, send_request);

    conn->tls.outgoing.start += end_send(conn, result);
    buffer_compact(&conn->tls.outgoing);
    resumed(&conn->resume);
}

/* Joins small parts, because each TLS record has a fixed cost. */
static void encrypt(struct conn *conn)
{
    uint8_t record[TLS_RECORD_BYTES];

    for (size_t length = 1; length > 0 && conn->output.bytes > 0;) {
        size_t count =
            output_to_parts(&conn->output, tls_room(&conn->tls), conn->send_parts, CONN_SEND_PARTS);

        length = 0;
        for (const struct iovec *part = conn->send_parts; count > 0; part++, count--) {
            memcpy(record + length, part->iov_base, part->iov_len);
            length += part->iov_len;
        }
        length = length ? tls_send(&conn->tls, record, length) : 0;
        output_consume(&conn->output, length);
    }
    if (conn->tls.fault)
        conn_finish(conn);
    if (conn->finishing && conn->output.bytes == 0 && !conn->has_sent_close_notify) {
        conn->has_sent_close_notify = true;
        tls_send_close_notify(&conn->tls);
    }
}

static void start_send(struct conn *conn)
{
    struct io_request request = {
        .done = sent, .action = IO_SEND, .handle = conn->handle, .parts = conn->send_parts};

    if (!conn_has_tls(conn) || conn->clear_bytes > 0) {
        request.part_count =
            output_to_parts(&conn->output, conn->clear_bytes ? conn->clear_bytes : SIZE_MAX,
                            conn->send_parts, CONN_SEND_PARTS);
    } else {
        encrypt(conn);
        conn->send_parts[0] = (struct iovec){conn->tls.outgoing.bytes, conn->tls.outgoing.end};
        request.done = sent_encrypted;
        request.part_count = conn->tls.outgoing.end > 0;
    }
    if (request.part_count == 0)
        return;
    conn->send_request = request;
    conn->sending = true;
    io_submit(conn->pool->io, &conn->send_request);
}

void conn_write_page(struct conn *conn, struct page *page, const uint8_t *bytes, size_t length)
{
    if (conn->closing)
        return;
    if (!output_hold(&conn->output, page, bytes, length))
        conn_close(conn, ENOBUFS);
    schedule(conn);
}

void conn_write(struct conn *conn, const void *bytes, size_t length)
{
    if (conn->closing)
        return;
    if (!output_copy(&conn->output, bytes, length))
        conn_close(conn, ENOBUFS);
    schedule(conn);
}

/* Opening and closing. */

static void tear_down(struct conn *conn)
{
    output_clear(&conn->output);
    tls_free(&conn->tls);
    buffer_give(&conn->pool->buffers, &conn->wire);
    io_task_cancel(&conn->resume);
    if (conn->handle >= 0)
        io_close(conn->pool->io, conn->handle);
    conn->handle = -1;
    conn->handler->closed(conn);
}

static void pump(struct io_task *task)
{
    struct conn *conn = container_of(task, struct conn, pump);

    if (conn->closing) {
        if (!conn->receiving && !conn->sending)
            tear_down(conn);
        return;
    }
    if (conn->connecting)
        return;
    if (!conn->sending)
        start_send(conn);
    if (conn->finishing && !conn->sending)
        conn_close(conn, 0);
    else if (!conn->finishing)
        await_input(conn);
}

void conn_adopt(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                int handle)
{
    conn->pool = pool;
    conn->handler = handler;
    conn->handle = handle;
    conn->wire = buffer_take(&pool->buffers);
    conn->input = &conn->wire;
    conn->resume.run = resumed;
    conn->pump.run = pump;
    output_init(&conn->output, &pool->outputs);
    schedule(conn);
}

void conn_connect(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                  const struct address *address)
{
    conn_adopt(conn, pool, handler, io_socket(pool->io, address));
    if (conn->handle < 0) {
        conn_close(conn, -conn->handle);
        return;
    }
    /* A connect completes like a send of zero bytes. */
    conn->send_request = (struct io_request){
        .done = sent, .action = IO_CONNECT, .handle = conn->handle, .address = address};
    conn->sending = conn->connecting = true;
    io_submit(pool->io, &conn->send_request);
}

void conn_start_tls(struct conn *conn, struct tls_keys *keys, bool is_server)
{
    ASSERT(!conn_has_tls(conn) && !conn->filling);
    if (conn->closing)
        return;
    tls_start(&conn->tls, conn->pool->io, keys, is_server, &conn->pool->buffers, &conn->wire);
    conn->input = &conn->tls.plain;
    conn->clear_bytes = conn->output.bytes;
    if (!conn->connecting)
        io_soon(conn->pool->io, &conn->resume);
}

void conn_finish(struct conn *conn)
{
    if (!accepts_input(conn))
        return;
    conn->finishing = true;
    schedule(conn);
}

void conn_close(struct conn *conn, int error)
{
    if (conn->closing)
        return;
    conn->closing = true;
    conn->error = error;
    if (conn->receiving)
        io_cancel(conn->pool->io, &conn->receive_request);
    if (conn->sending)
        io_cancel(conn->pool->io, &conn->send_request);
    schedule(conn);
}

const char *conn_cause(const struct conn *conn)
{
    if (conn->tls.fault)
        return conn->tls.fault;
    return conn->error ? strerror(conn->error) : "it closed the connection";
}
