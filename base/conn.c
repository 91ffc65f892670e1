#include "base/conn.h"

#include <errno.h>
#include <string.h>

enum {
    SPANS_MAX = 65536,
    TEXT_PAGES_MAX = 2048,
    /* Less than this is received with what follows it, and copied. */
    DIRECT_BYTES_MIN = CONN_INPUT_BYTES / 2,
};

struct span {
    struct list link;
    struct page *page;
    const uint8_t *bytes;
    size_t length;
    struct list ops; /* to free with it */
};

void conn_pool_init(struct conn_pool *pool, struct io *io, size_t capacity)
{
    pool->io = io;
    pool_init(&pool->inputs, io, CONN_INPUT_BYTES, capacity);
    pool_init(&pool->spans, io, sizeof(struct span), SPANS_MAX);
    page_pool_init(&pool->text, io, TEXT_PAGES_MAX);
}

static void schedule(struct conn *conn)
{
    io_late(conn->pool->io, &conn->pump);
}

static void span_free(struct conn *conn, struct span *span)
{
    LIST_EACH (op, &span->ops, struct op, link)
        op_free(op);
    list_remove(&span->link);
    page_drop(span->page);
    pool_give(&conn->pool->spans, span);
}

static struct span *last_span(struct conn *conn)
{
    return list_is_empty(&conn->output) ? NULL
                                        : container_of(conn->output.previous, struct span, link);
}

static void resumed(struct io_task *task)
{
    struct conn *conn = container_of(task, struct conn, resume);

    if (!conn->closing && !conn->finishing)
        conn->handler->ready(conn);
    schedule(conn);
}

static void received(struct io_request *request, int result)
{
    struct conn *conn = container_of(request, struct conn, receive_request);

    conn->receiving = false;
    if (result > 0) {
        conn->filled_bytes += min_u64((size_t)result, conn->direct_bytes);
        conn->input_end += (size_t)result - min_u64((size_t)result, conn->direct_bytes);
    } else if (result != -EINTR && !(result == 0 && conn->finishing)) {
        conn_close(conn, -result);
    }
    resumed(&conn->resume);
}

static void start_receive(struct conn *conn)
{
    size_t rest = conn->filling ? conn->filling->length - conn->filled_bytes : 0, count = 0;

    conn->input_end -= conn->input_start;
    memmove(conn->input, conn->input + conn->input_start, conn->input_end);
    conn->input_start = 0;
    if (conn->input_end == CONN_INPUT_BYTES)
        return;
    conn->direct_bytes = conn->input_end == 0 && rest >= DIRECT_BYTES_MIN ? rest : 0;
    if (conn->direct_bytes)
        count = op_to_parts(conn->filling, conn->filled_bytes, conn->receive_parts);
    /* After a large payload, little more than a header: the next is likely to be large too. */
    conn->receive_parts[count++] =
        (struct iovec){conn->input + conn->input_end,
                       conn->direct_bytes ? BLOCK_BYTES : CONN_INPUT_BYTES - conn->input_end};
    conn->receive_request = (struct io_request){.done = received,
                                                .action = IO_RECEIVE,
                                                .handle = conn->handle,
                                                .parts = conn->receive_parts,
                                                .part_count = count};
    conn->receiving = true;
    io_submit(conn->pool->io, &conn->receive_request);
}

static void sent(struct io_request *request, int result)
{
    struct conn *conn = container_of(request, struct conn, send_request);
    size_t left = result > 0 ? (size_t)result : 0;

    conn->sending = conn->connecting = false;
    if (result < 0 && result != -EINTR)
        conn_close(conn, -result);
    conn->unsent_bytes -= left;
    LIST_EACH (span, &conn->output, struct span, link) {
        size_t step = min_u64(left, span->length);

        span->bytes += step;
        span->length -= step;
        left -= step;
        if (span->length > 0)
            break;
        span_free(conn, span);
    }
    resumed(&conn->resume);
}

static void start_send(struct conn *conn)
{
    size_t count = 0;

    LIST_EACH (span, &conn->output, struct span, link) {
        conn->send_parts[count++] = (struct iovec){(void *)span->bytes, span->length};
        if (count == CONN_SEND_PARTS)
            break;
    }
    conn->send_request = (struct io_request){.done = sent,
                                             .action = IO_SEND,
                                             .handle = conn->handle,
                                             .parts = conn->send_parts,
                                             .part_count = count};
    conn->sending = true;
    io_submit(conn->pool->io, &conn->send_request);
}

static void dismantle(struct conn *conn)
{
    LIST_EACH (span, &conn->output, struct span, link)
        span_free(conn, span);
    page_drop(conn->text);
    pool_give(&conn->pool->inputs, conn->input);
    io_task_cancel(&conn->resume);
    if (conn->handle >= 0)
        io_close(conn->pool->io, conn->handle);
    conn->handle = -1;
    conn->handler->closed(conn, conn->error);
}

static void pump(struct io_task *task)
{
    struct conn *conn = container_of(task, struct conn, pump);

    if (conn->closing) {
        if (!conn->receiving && !conn->sending)
            dismantle(conn);
        return;
    }
    if (conn->connecting)
        return;
    if (!conn->sending && !list_is_empty(&conn->output))
        start_send(conn);
    if (conn->finishing && !conn->sending)
        conn_close(conn, 0);
    else if (!conn->receiving && !conn->finishing)
        start_receive(conn);
}

void conn_adopt(struct conn *conn, struct conn_pool *pool, const struct conn_handler *handler,
                int handle)
{
    conn->pool = pool;
    conn->handler = handler;
    conn->handle = handle;
    conn->input = pool_take_dirty(&pool->inputs);
    conn->resume.run = resumed;
    conn->pump.run = pump;
    list_init(&conn->output);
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
    /* It ends like a send of no bytes. */
    conn->send_request = (struct io_request){
        .done = sent, .action = IO_CONNECT, .handle = conn->handle, .address = address};
    conn->sending = conn->connecting = true;
    io_submit(pool->io, &conn->send_request);
}

const uint8_t *conn_input(const struct conn *conn, size_t *length)
{
    *length = conn->closing || conn->finishing ? 0 : conn->input_end - conn->input_start;
    return conn->input + conn->input_start;
}

void conn_consume(struct conn *conn, size_t length)
{
    ASSERT(length <= conn->input_end - conn->input_start);
    conn->input_start += length;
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

void conn_write_page(struct conn *conn, struct page *page, const uint8_t *bytes, size_t length)
{
    struct span *span;

    if (conn->closing || length == 0)
        return;
    span = last_span(conn);
    if (!span || span->page != page || span->bytes + span->length != bytes) {
        span = pool_try(&conn->pool->spans);
        if (!span) {
            conn_close(conn, ENOBUFS);
            return;
        }
        span->page = page_hold(page);
        span->bytes = bytes;
        list_init(&span->ops);
        list_append(&conn->output, &span->link);
    }
    span->length += length;
    conn->unsent_bytes += length;
    schedule(conn);
}

void conn_write(struct conn *conn, const void *bytes, size_t length)
{
    const uint8_t *next = bytes;

    while (length > 0 && !conn->closing) {
        size_t step;

        if (!conn->text || conn->text_used == BLOCK_BYTES) {
            page_drop(conn->text);
            conn->text = page_try(&conn->pool->text);
            conn->text_used = 0;
        }
        if (!conn->text) {
            conn_close(conn, ENOBUFS);
            return;
        }
        step = min_u64(length, BLOCK_BYTES - conn->text_used);
        memcpy(conn->text->bytes + conn->text_used, next, step);
        conn_write_page(conn, conn->text, conn->text->bytes + conn->text_used, step);
        conn->text_used += step;
        next += step;
        length -= step;
    }
}

void conn_free_after_output(struct conn *conn, struct op *op)
{
    struct span *span = last_span(conn);

    if (span)
        list_move(&span->ops, &op->link);
    else
        op_free(op);
}

void conn_finish(struct conn *conn)
{
    if (conn->closing)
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
