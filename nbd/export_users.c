#include "nbd/export_users.h"

struct export_users export_users_of(struct io *io, const struct nbd_server *server,
                                    const struct nbd_export *export, uint64_t reconnect_ms)
{
    return (struct export_users){.io = io,
                                 .server = server,
                                 .export = export,
                                 .reconnected_ms = io_now_ms(io) + reconnect_ms};
}

bool export_users_have_left(const struct export_users *users, struct io_timer *timer)
{
    /* A daemon that is stopping closes the connections itself. */
    if (users->export->connection_count > 0 || !users->has_seen_close ||
        nbd_server_is_shutting_down(users->server))
        return false;
    if (users->has_seen_write || io_recent_ms(users->io) >= users->reconnected_ms)
        return true;
    io_timer_by(users->io, timer, users->reconnected_ms);
    return false;
}
