/* A volume as the NBD server offers it, and a handle on one of its connections. */
#pragma once

#include "base/budget.h"

enum {
    NBD_CONNECTIONS_MAX = 256,
    NBD_PAYLOAD_BYTES_MAX = 64 << 20,
    /* What all requests in flight may take together. */
    NBD_OPS_MAX = 1024,
    NBD_PAGES_MAX = (24 << 20) / BLOCK_BYTES,
};

struct nbd_export {
    const char *name;    /* NULL matches every name */
    char **const *allow; /* where the list of identities is, if any; NULL ends that */
    bool read_only;
    const char *absence; /* why this daemon does not serve it now, or NULL */
    bool size_is_known;  /* handshakes wait until it is */
    uint64_t size;
    /* The op is in bounds, and is not empty unless it is a flush. A flush must cover all
     * connections. */
    void (*submit)(struct nbd_export *export, struct op *op);
    struct list link;
    size_t connection_count; /* for the owner to read */
    struct op_load load;     /* its share of the budget */
};

/* Ties a connection to whoever has made it. */
struct nbd_connection_handle {
    /* The connection is gone. `was_asked`: its client sent DISC. */
    void (*ended)(struct nbd_connection_handle *connection_handle, bool was_asked);
    /* A write, zero or flush has failed. No answer is sent if this cuts the connection. */
    void (*write_failed)(struct nbd_connection_handle *connection_handle);
    struct nbd_connection *connection; /* NULL without one */
};
