/* Opens and closes NBD connections. handshake.c and transmit.c handle the protocol on them. */

#include "nbd/server.h"

#include "nbd/handshake.h"
#include "nbd/request.h"
#include "nbd/transmit.h"

#include <errno.h>
#include <string.h>

enum {
    RESERVED_PAGES = 8, /* for each connection */
    HANDSHAKE_MS = 30000,
    STOP_STALL_MS = 500,
    BACKLOG_MS = 1000, /* for how long after a wait for the limits there may be unread requests */
    STEPS_MAX = 512,   /* per turn: a prefetch of cached data never waits, and would hog the loop */
    /* Connections that are dropped to make room for new ones take a moment to close. */
    SLOTS_MAX = NBD_CONNECTIONS_MAX + 4,
};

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

/* Closes the connection of a dead client. Its unread writes could otherwise overwrite what it
 * writes on its next connection. */
static void check_for_hang_up(struct nbd_connection *connection)
{
    struct io *io = connection->server->io;

    if (connection->checked_ms != io_recent_ms(io) && !nbd_transmit_has_ended(connection) &&
        io_has_hung_up(io, connection->conn.handle))
        conn_close(&connection->conn, EPIPE);
    connection->checked_ms = io_recent_ms(io);
}

static void connection_ready(struct conn *conn)
{
    struct nbd_connection *connection = container_of(conn, struct nbd_connection, conn);

    if (connection->is_held_back)
        check_for_hang_up(connection);
    connection->is_held_back = false;
    for (size_t count = 0; !conn->closing && step(connection); count++) {
        if (count == STEPS_MAX) {
            io_timer_set(connection->server->io, &connection->next_turn, 0);
            return;
        }
    }
}

static void next_turn_began(struct io_timer *timer)
{
    struct nbd_connection *connection = container_of(timer, struct nbd_connection, next_turn);

    io_soon(connection->server->io, &connection->conn.resume);
}

static void admitted(struct throttle_waiter *waiter)
{
    struct nbd_connection *connection =
        container_of(waiter, struct nbd_connection, throttle_waiter);

    io_soon(connection->server->io, &connection->conn.resume);
}

/* A client may half-close straight after DISC, and still wait for its replies. */
static bool connection_lingers(struct conn *conn)
{
    return nbd_transmit_has_ended(container_of(conn, struct nbd_connection, conn));
}

static void connection_closed(struct conn *conn)
{
    struct nbd_connection *connection = container_of(conn, struct nbd_connection, conn);

    if (conn->tls.fault && !conn->tls.is_established)
        nbd_connection_warn(connection, "its key or certificate is wrong (TLS: %s)",
                            conn->tls.fault);
    io_timer_cancel(connection->server->io, &connection->deadline);
    io_timer_cancel(connection->server->io, &connection->next_turn);
    throttle_cancel(&connection->throttle_waiter);
    nbd_request_abandon(connection);
    if (connection->connection_handle) {
        connection->connection_handle->connection = NULL;
        connection->connection_handle->ended(connection->connection_handle,
                                             connection->phase == NBD_AWAIT_REPLIES);
    }
    if (connection->export) {
        connection->export->connection_count--;
        connection->export->device_count -= connection->is_device;
    }
    if (connection->export && connection->export->closed)
        connection->export->closed(connection->export);
    connection->is_closed = true;
    nbd_connection_reap(connection);
}

static void set_deadline(struct nbd_connection *connection, uint64_t duration_ms)
{
    struct io *io = connection->server->io;

    io_timer_set(io, &connection->deadline, io_now_ms(io) + duration_ms);
}

static void end_backlog(struct nbd_connection *connection)
{
    connection->takes_backlog = false;
    set_deadline(connection, STOP_STALL_MS);
    io_soon(connection->server->io, &connection->conn.resume);
}

static void deadline_passed(struct io_timer *timer)
{
    struct nbd_connection *connection = container_of(timer, struct nbd_connection, deadline);

    if (!connection->export)
        nbd_connection_reject(connection, "its handshake did not end in time");
    else if (connection->takes_backlog)
        end_backlog(connection);
    else if (nbd_request_is_stalled(connection))
        nbd_connection_reject(connection, "it is in mid-request, and the daemon is stopping");
    else
        set_deadline(connection, STOP_STALL_MS);
}

/* Clients that never finish their handshake must not keep out those that would. */
static bool make_room(struct nbd_server *server)
{
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (!connection->export && !connection->conn.closing) {
            nbd_connection_reject(connection, "its handshake was the slowest of too many");
            return true;
        }
    }
    return false;
}

/* Returns NULL if there is no room. */
static struct nbd_connection *connection_new(struct nbd_server *server, int handle)
{
    static const struct conn_handler handler = {connection_ready, connection_closed,
                                                connection_lingers};
    size_t count = server->connection_pool.used;
    struct nbd_connection *connection;

    if (count == SLOTS_MAX || (count >= NBD_CONNECTIONS_MAX && !make_room(server)))
        return NULL;
    connection = pool_take(&server->connection_pool);
    connection->server = server;
    connection->deadline.fire = deadline_passed;
    connection->next_turn.fire = next_turn_began;
    connection->throttle_waiter.admitted = admitted;
    list_append(&server->connections, &connection->link);
    conn_adopt(&connection->conn, &server->conns, &handler, handle);
    return connection;
}

static bool accepted(struct listener *listener, int handle)
{
    struct nbd_connection *connection =
        connection_new(container_of(listener, struct nbd_server, listener), handle);

    if (!connection)
        return false;
    set_deadline(connection, HANDSHAKE_MS);
    nbd_handshake_greet(connection);
    return true;
}

bool nbd_server_adopt(struct nbd_server *server, struct nbd_export *export, int handle,
                      struct nbd_connection_handle *connection_handle)
{
    connection_handle->connection = server->shutting_down ? NULL : connection_new(server, handle);
    if (!connection_handle->connection)
        return false;
    connection_handle->connection->connection_handle = connection_handle;
    connection_handle->connection->export = export;
    connection_handle->connection->is_device = true;
    export->connection_count++;
    export->device_count++;
    connection_handle->connection->phase = NBD_AWAIT_REQUEST;
    return true;
}

void nbd_connection_handle_close(struct nbd_connection_handle *connection_handle)
{
    if (!connection_handle->connection)
        return;
    connection_handle->connection->connection_handle = NULL;
    conn_close(&connection_handle->connection->conn, EIO);
    connection_handle->connection = NULL;
}

const struct io_stats *nbd_server_io_stats(const struct nbd_server *server)
{
    return server->stats;
}

struct volume_stats nbd_export_stats(const struct nbd_export *export)
{
    struct volume_stats stats = {
        .counters = {[COUNTER_THROTTLED_REQUESTS] = export->throttle.delayed_count,
                     [COUNTER_THROTTLED_US] = throttle_waited_us(&export->throttle)},
        .connections = {[CONNECTION_NBD] = export->connection_count - export->device_count,
                        [CONNECTION_DEVICE] = export->device_count},
        .limits = throttle_limits(&export->throttle),
    };

    memcpy(stats.requests, export->stats, sizeof stats.requests);
    return stats;
}

size_t nbd_server_count_waiting(const struct nbd_server *server, const struct nbd_export *export)
{
    return nbd_requests_count_waiting(server, export);
}

struct nbd_server *nbd_server_create(struct io *io, struct page_pool *pages, uint64_t spare_percent)
{
    struct nbd_server *server = io_allocate(io, sizeof *server);

    server->io = io;
    conn_pool_init(&server->conns, io, SLOTS_MAX);
    server->pages = pages;
    page_pool_reserve(pages, NBD_PAGES_MAX);
    list_init(&server->exports);
    list_init(&server->connections);
    pool_init(&server->connection_pool, server->io, sizeof(struct nbd_connection), SLOTS_MAX);
    server->budget = (struct budget){
        .user_reserve = {1, RESERVED_PAGES},
        .spare = {NBD_OPS_MAX - NBD_CONNECTIONS_MAX,
                  (NBD_PAGES_MAX - NBD_CONNECTIONS_MAX * RESERVED_PAGES) * spare_percent / 100}};
    nbd_requests_init(server);
    return server;
}

bool nbd_server_listen(struct nbd_server *server, const struct address *address,
                       struct tls_keys *const *keys, struct failure *failure)
{
    server->keys = keys;
    return listener_start(&server->listener, server->io, address, accepted, failure);
}

void nbd_server_add(struct nbd_server *server, struct nbd_export *export,
                    struct volume_limits limits)
{
    throttle_init(&export->throttle, server->io);
    throttle_set_limits(&export->throttle, limits);
    list_append(&server->exports, &export->link);
}

const struct list *nbd_server_exports(const struct nbd_server *server)
{
    return &server->exports;
}

void nbd_server_set_limits(struct nbd_server *server, struct nbd_export *export,
                           struct volume_limits limits)
{
    if (server->shutting_down || volume_limits_equal(limits, throttle_limits(&export->throttle)))
        return;
    throttle_set_limits(&export->throttle, limits);
    diag(server->io, DIAG_INFO, "volume %s now has %s", export->name ? export->name : "",
         volume_limits_text(limits).text);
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
    export->absence = NULL;
    resume_all(server);
}

void nbd_server_withdraw(struct nbd_server *server, struct nbd_export *export, const char *absence)
{
    if (!export->size_is_known && export->absence == absence)
        return;
    export->size_is_known = false;
    export->absence = absence;
    resume_all(server);
}

void nbd_server_disconnect(struct nbd_server *server, const struct nbd_export *export)
{
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (connection->export == export)
            conn_close(&connection->conn, EIO);
    }
}

static bool may_have_backlog(const struct nbd_connection *connection)
{
    return connection->throttle_waiter.state != THROTTLE_IDLE ||
           (connection->throttled_ms &&
            io_recent_ms(connection->server->io) < connection->throttled_ms + BACKLOG_MS);
}

void nbd_server_shut_down(struct nbd_server *server)
{
    LIST_EACH (export, &server->exports, struct nbd_export, link)
        throttle_set_limits(&export->throttle, (struct volume_limits){0});
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (!connection->export || connection->conn.closing)
            continue;
        connection->takes_backlog = !server->shutting_down && may_have_backlog(connection);
        set_deadline(connection, STOP_STALL_MS);
    }
    server->shutting_down = true;
    resume_all(server);
}

bool nbd_server_is_shutting_down(const struct nbd_server *server)
{
    return server->shutting_down;
}

bool nbd_server_is_idle(const struct nbd_server *server)
{
    LIST_EACH (connection, &server->connections, struct nbd_connection, link) {
        if (connection->takes_backlog && !connection->conn.closing)
            return false;
    }
    return server->request_pool.used == 0;
}
