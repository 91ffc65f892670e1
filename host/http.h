/* Serves /metrics with libmicrohttpd, on the daemon's event loop. Its sockets never block. */
#pragma once

#include "base/pool.h"

#include <jansson.h>

struct http {
    /* Set by the caller. Returns JSON in the form of status_to_json(). */
    json_t *(*status)(struct http *http);

    struct io *io;
    struct MHD_Daemon *daemon;
    struct pool connections;
    struct list open;  /* the oldest first */
    size_t held_bytes; /* of the responses that are not yet sent in full */
    struct io_request poll;
    struct io_timer timer;
    struct io_task release;
};

/* The server stops when `io` is released. `http` must outlive `io`. */
bool http_start(struct http *http, struct io *io, const struct address *address,
                struct failure *failure);
