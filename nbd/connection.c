#include "nbd/connection.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

void nbd_connection_warn(struct nbd_connection *connection, const char *format, ...)
{
    const char *identity = connection->conn.tls.peer.identity;
    struct nbd_server *server = connection->server;
    va_list arguments;
    char reason[512];

    if (!diag_is_due(server->io, &server->warning_limit))
        return;
    va_start(arguments, format);
    vsnprintf(reason, sizeof reason, format, arguments);
    va_end(arguments);
    diag(server->io, DIAG_WARNING, "turned away an NBD client%s%s%s: %s", identity[0] ? " (" : "",
         identity, identity[0] ? ")" : "", reason);
}

bool nbd_connection_reject(struct nbd_connection *connection, const char *reason)
{
    nbd_connection_warn(connection, "%s", reason);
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
