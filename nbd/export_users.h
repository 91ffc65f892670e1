/*
 * Tells when all users of an export have left, which ends a host's time as a volume's writer.
 *
 * A daemon that has just started has no connections, but the users of its previous process may be
 * about to reconnect. So it counts them as gone only when one has come back and closed. A mere
 * probe is not such a user: it must have tried to write, or the daemon must have run for so long
 * that all users have had time to reconnect.
 */
#pragma once

#include "nbd/server.h"

struct export_users {
    bool has_seen_write, has_seen_close; /* set by the owner */

    struct io *io;
    const struct nbd_server *server;
    const struct nbd_export *export;
    uint64_t reconnected_ms;
};

struct export_users export_users_of(struct io *io, const struct nbd_server *server,
                                    const struct nbd_export *export, uint64_t reconnect_ms);

/* If only time has to pass for the answer to become true, it sets `timer` for then. */
bool export_users_have_left(const struct export_users *users, struct io_timer *timer);
