/* Accepts connections on one address for as long as the process lives. */
#pragma once

#include "base/diag.h"

struct listener {
    /* Takes the handle and returns true, or returns false if there are too many connections. */
    bool (*accepted)(struct listener *listener, int handle);
    struct io *io;
    const struct address *address;
    struct io_request request;
    struct io_timer pause;
    struct diag_limit warning_limit;
};

/* The address must outlive the listener. */
bool listener_start(struct listener *listener, struct io *io, const struct address *address,
                    bool (*accepted)(struct listener *listener, int handle),
                    struct failure *failure);
