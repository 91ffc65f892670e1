#include "cluster/link.h"

#include <errno.h>
#include <stdio.h>

enum {
    BEATS_PER_SILENCE = 4,
    /* A correct peer never leaves this much unread, because credit and the op pools allow less. */
    UNSENT_BYTES_MAX = 64 << 20,
};

void link_pool_init(struct link_pool *pool, struct io *io, size_t capacity, uint64_t silence_ms,
                    struct tls_keys *keys)
{
    *pool = (struct link_pool){.io = io, .keys = keys, .silence_ms = silence_ms};
    conn_pool_init(&pool->conns, io, capacity);
    pool_init(&pool->links, io, sizeof(struct link), capacity);
}

static void reject(struct link *link, const struct message_header *header)
{
    if (diag_is_due(link->pool->io, &link->pool->warning_limit))
        diag(link->pool->io, DIAG_WARNING,
             "closed a link over a wrong message (type %u); NBD clients belong on the `nbd` "
             "address, and all nodes need the same release and config",
             (unsigned)header->type);
    conn_close(&link->conn, EPROTO);
}

/* The acceptor gets the first message even if it is malformed, so that it can tell the caller what
 * is wrong. */
static enum handler_result deliver(struct link *link, const struct message_header *header,
                                   const uint8_t *body)
{
    bool awaits_welcome = list_is_linked(&link->handshake_link);
    struct message message;

    if (!message_decode(&message, header, body, link->inbound) && !awaits_welcome)
        return HANDLER_INVALID;
    if (message.type == MESSAGE_PING && !awaits_welcome)
        return HANDLER_DONE;
    return link->handler->message(link, &message);
}

/* Returns whether it consumed a message. */
static bool take_message(struct link *link)
{
    size_t available;
    const uint8_t *bytes = conn_input(&link->conn, &available);
    enum handler_result result = HANDLER_DONE;
    struct message_header header;

    if (available > 0 && bytes[0] == TLS_HANDSHAKE_TYPE && link->handler->offers_tls &&
        !conn_has_tls(&link->conn)) {
        link->handler->offers_tls(link);
        return false;
    }
    if (available < MESSAGE_HEADER_BYTES)
        return false;
    message_header_decode(&header, bytes);
    if (header.body_length > MESSAGE_BODY_BYTES_MAX)
        result = HANDLER_INVALID;
    else if (available < MESSAGE_HEADER_BYTES + header.body_length)
        return false;
    else
        result = deliver(link, &header, bytes + MESSAGE_HEADER_BYTES);
    link->has_heard = true;
    link->is_paused = result == HANDLER_LATER;
    if (result == HANDLER_INVALID)
        reject(link, &header);
    if (result != HANDLER_DONE)
        return false;
    conn_consume(&link->conn, MESSAGE_HEADER_BYTES + header.body_length);
    link->pool->messages_received +=
        header.type > MESSAGE_FINGERPRINT && header.type != MESSAGE_STATUS;
    return true;
}

static void conn_ready(struct conn *conn)
{
    struct link *link = container_of(conn, struct link, conn);

    while (take_message(link))
        continue;
    if (link->handler && link->handler->writable)
        link->handler->writable(link);
}

static void conn_closed(struct conn *conn)
{
    struct link *link = container_of(conn, struct link, conn);

    io_timer_cancel(link->pool->io, &link->keepalive);
    if (link->handler && link->handler->closed)
        link->handler->closed(link);
    list_remove(&link->handshake_link);
    pool_give(&link->pool->links, link);
}

static void await_beat(struct link *link)
{
    struct io *io = link->pool->io;

    io_timer_set(io, &link->keepalive, io_now_ms(io) + link->pool->silence_ms / BEATS_PER_SILENCE);
}

/* Counts keepalive ticks and not elapsed time, so that a process that was paused reads its pending
 * input before it times out. */
static void beat(struct io_timer *timer)
{
    struct link *link = container_of(timer, struct link, keepalive);
    bool excused = link->has_heard || (link->is_paused && link->handler);

    link->silent_beats = excused ? 0 : link->silent_beats + 1;
    if (link->silent_beats >= BEATS_PER_SILENCE)
        conn_close(&link->conn, ETIMEDOUT);
    if (!link->has_spoken && link->conn.output.bytes == 0 && link->handler &&
        !list_is_linked(&link->handshake_link))
        link_send(link, EMPTY_MESSAGE(MESSAGE_PING));
    link->has_heard = link->has_spoken = false;
    await_beat(link);
}

static const struct conn_handler conn_handler = {.ready = conn_ready, .closed = conn_closed};

static struct link *link_new(struct link_pool *pool, const struct link_handler *handler, void *user)
{
    struct link *link = pool_try(&pool->links);

    if (link) {
        link->pool = pool;
        link->handler = handler;
        link->user = user;
        link->keepalive.fire = beat;
        await_beat(link);
    }
    return link;
}

struct link *link_adopt(struct link_pool *pool, int handle, const struct link_handler *handler,
                        void *user)
{
    struct link *link = link_new(pool, handler, user);

    if (link)
        conn_adopt(&link->conn, &pool->conns, &conn_handler, handle);
    return link;
}

struct link *link_connect(struct link_pool *pool, const struct address *address,
                          const struct link_handler *handler, void *user)
{
    struct link *link = link_new(pool, handler, user);

    if (link)
        conn_connect(&link->conn, &pool->conns, &conn_handler, address);
    if (link && pool->keys)
        conn_start_tls(&link->conn, pool->keys, false);
    return link;
}

void link_send(struct link *link, const struct message *message)
{
    uint8_t bytes[MESSAGE_HEADER_BYTES], scratch[MESSAGE_BODY_BYTES_MAX];
    struct message_header header;
    struct payload body;

    if (!link)
        return;
    if (link->conn.output.bytes > UNSENT_BYTES_MAX)
        conn_close(&link->conn, ENOBUFS);
    body = message_encode(message, &header, scratch);
    message_header_encode(&header, bytes);
    conn_write(&link->conn, bytes, sizeof bytes);
    if (body.page)
        conn_write_page(&link->conn, body.page, body.bytes, body.length);
    else
        conn_write(&link->conn, body.bytes, body.length);
    link->has_spoken = true;
}

void link_send_hello(struct link *link, const struct hello *hello)
{
    link->inbound = (struct message_route){hello->purpose, .is_to_caller = true};
    link_send(link, &(struct message){.type = MESSAGE_HELLO, .hello = *hello});
}

void link_set_protocol(struct link *link, enum link_purpose purpose, unsigned version)
{
    link->inbound.purpose = purpose;
    link->version = version;
}

void link_send_data(struct link *link, uint64_t id, const struct op *op)
{
    for (uint64_t at = op->offset, end; at < op_end(op); at = end) {
        end = block_end(at, op_end(op));
        link_send(link,
                  MESSAGE(data, .call_id = id, .offset = at,
                          .data = payload_in_page(op->pages[op_page_index(op, at)], at, end - at)));
    }
}

bool link_take_data(const struct data_message *message, struct op *op, uint64_t *next_offset,
                    struct page_pool *pages)
{
    uint64_t offset = *next_offset, end = block_end(offset, op_end(op));

    if (offset >= op_end(op) || message->offset != offset || message->data.length != end - offset)
        return false;
    op->pages[op_page_index(op, offset)] = payload_to_page(message->data, offset, pages);
    *next_offset = end;
    return true;
}

bool link_explain(const struct link *link, char *text, size_t capacity)
{
    const struct tls *tls = &link->conn.tls;
    bool is_refusal = tls->fault && !tls->is_established;

    if (tls->peer_is_plain)
        text_copy(text, capacity, "it speaks no TLS; give all nodes the same `key_file`");
    else if (is_refusal)
        snprintf(text, capacity,
                 "one side has the wrong key; give all nodes the same `key_file` (TLS: %s)",
                 tls->fault);
    else
        text_copy(text, capacity, conn_cause(&link->conn));
    return is_refusal;
}

void link_resume(struct link *link)
{
    if (link->is_paused && !link->conn.closing)
        io_soon(link->pool->io, &link->conn.resume);
}

void link_break(struct link *link)
{
    conn_close(&link->conn, ECONNABORTED);
}

void link_close(struct link *link)
{
    if (!link)
        return;
    link->handler = NULL;
    link_break(link);
}

void link_finish(struct link *link)
{
    link->handler = NULL;
    conn_finish(&link->conn);
}
