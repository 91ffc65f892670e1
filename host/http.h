/* Serves /metrics with libmicrohttpd, from the daemon's own loop. No socket of it ever blocks. */
#pragma once

#include "base/pool.h"

#include <jansson.h>

struct http {
    /* The user's: as status_to_json(). */
    json_t *(*status)(struct http *http);

    struct io *io;
    struct MHD_Daemon *daemon;
    struct pool connections;
    struct list open; /* the oldest first */
    struct io_request poll;
    struct io_timer timer;
    struct io_task release;
};

/* It ends with the io, which it must outlive. */
bool http_start(struct http *http, struct io *io, const struct address *address,
                struct failure *failure);
