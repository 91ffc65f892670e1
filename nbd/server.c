/* The life of NBD connections. handshake.c and transmit.c speak on them. */
#include "nbd/connection.h"

#include <errno.h>

enum {
    HANDSHAKE_MS = 60000
};

bool nbd_connection_reject(struct nbd_connection *connection, const char *reason)
{
    struct nbd_server *server = connection->server;

    if (diag_is_due(server->io, &server->complaints))
        diag(server->io, DIAG_WARNING, "closed an NBD connection: %s", reason);
    conn_close(&connection->conn, EPROTO);
    return false;
}

void nbd_connection_reap(struct nbd_connection *connection)
{
    if (!connection->is_closed || connection->request_count > 0)
        return;
    list_remove(&connection->link);
    pool_give(&connection->server->connection_pool, connection);
}

static bool step(struct nbd_connection *connection)
{
    size_t length;

    if (connection->skip_bytes == 0)
        return connection->export ? nbd_transmit_step(connection) : nbd_handshake_step(connection);
    conn_input(&connection->conn, &length);
    length = min_u64(length, connection->skip_bytes);
    conn_consume(&connection->conn, length);
    connection->skip_bytes -= length;
    return length > 0;
}

static void connection_ready(struct conn *conn)
{
    struct nbd_connection *connection = container_of(conn, struct nbd_connection, conn);

    while (!conn->closing && step(connection))
        continue;
}

static void connection_closed(struct conn *conn, int error)
{
    struct nbd_connection *connection = container_of(conn, struct nbd_connection, conn);

    (void)error;
    io_timer_cancel(connection->server->io, &connection->handshake_timer);
    nbd_transmit_abandon(connection);
    connection->is_closed = true;
    nbd_connection_reap(connection);
}

static void handshake_timed_out(struct io_timer *timer)
{
    nbd_connection_reject(container_of(timer, struct nbd_connection, handshake_timer),
                          "its handshake did not end in time");
}

static bool accepted(struct listener *listener, int handle)
{
    static const struct conn_handler handler = {connection_ready, connection_closed};
    struct nbd_server *server = container_of(listener, struct nbd_server, listener);
    struct nbd_connection *connection = pool_try(&server->connection_pool);

    if (!connection)
        return false;
    connection->server = server;
    connection->waiter.task = &connection->conn.resume;
    connection->handshake_timer.fire = handshake_timed_out;
    io_timer_set(server->io, &connection->handshake_timer, io_now_ms(server->io) + HANDSHAKE_MS);
    list_append(&server->connections, &connection->link);
    conn_adopt(&connection->conn, &server->conns, &handler, handle);
    nbd_handshake_greet(connection);
    return true;
}

struct nbd_server *nbd_server_create(struct io *io, struct page_pool *pages)
{
    struct nbd_server *server = io_allocate(io, sizeof *server);

    server->io = io;
    conn_pool_init(&server->conns, io, NBD_CONNECTIONS_MAX);
    server->pages = pages;
    list_init(&server->exports);
    list_init(&server->connections);
    pool_init(&server->connection_pool, server->io, sizeof(struct nbd_connection),
              NBD_CONNECTIONS_MAX);
    nbd_transmit_init(server);
    return server;
}

bool nbd_server_listen(struct nbd_server *server, const struct address *address,
                       struct failure *failure)
{
    return listener_start(&server->listener, server->io, address, accepted, failure);
}

void nbd_server_add(struct nbd_server *server, struct nbd_export *export)
{
    list_append(&server->exports, &export->link);
}

static void resume_all(struct nbd_server *server)
{
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (!connection->conn.closing)
            io_soon(server->io, &connection->conn.resume);
    }
}

void nbd_server_set_size(struct nbd_server *server, struct nbd_export *export, uint64_t size)
{
    export->size = size;
    export->size_is_known = true;
    resume_all(server);
}

void nbd_server_disconnect(struct nbd_server *server, const struct nbd_export *export)
{
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (connection->export == export)
            conn_close(&connection->conn, EIO);
    }
}

void nbd_server_shut_down(struct nbd_server *server)
{
    server->shutting_down = true;
    resume_all(server);
}

bool nbd_server_is_idle(const struct nbd_server *server)
{
    return server->request_pool.used == 0;
}
