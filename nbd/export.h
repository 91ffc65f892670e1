/* Defines an export, which is a volume as the NBD server offers it, and a connection handle. */
#pragma once

#include "base/budget.h"
#include "base/volume_stats.h"
#include "nbd/throttle.h"

enum {
    NBD_CONNECTIONS_MAX = 256,
    NBD_PAYLOAD_BYTES_MAX = 64 << 20,
    /* What all requests in flight may take together. */
    NBD_OPS_MAX = 1024,
    NBD_PAGES_MAX = (24 << 20) / BLOCK_BYTES,
};

struct nbd_export {
    const char *name; /* NULL matches every name */
    /* Points at the NULL-terminated list of allowed identities. A NULL list admits anybody. */
    char **const *allow;
    bool read_only;
    const char *absence; /* why this daemon does not serve it now, or NULL */
    bool size_is_known;  /* handshakes wait until it is */
    uint64_t size;
    /* The op is in bounds, and is not empty unless it is a flush. A flush must cover all
     * connections. */
    void (*submit)(struct nbd_export *export, struct op *op);
    void (*closed)(struct nbd_export *export); /* optional: one of its connections has closed */
    struct list link;
    size_t connection_count; /* for the owner to read */
    struct op_load load;     /* its share of the budget */
    struct throttle throttle;
    size_t device_count; /* the part of `connection_count` that nbd_server_adopt() has added */
    struct io_stats stats[IO_STATS_KINDS];
};

/* Lets the caller of nbd_server_adopt() follow and close that connection. */
struct nbd_connection_handle {
    /* Called when the connection has closed. `was_asked` means that its client sent DISC. */
    void (*ended)(struct nbd_connection_handle *handle, bool was_asked);
    /* A write, zero or flush has failed. If the callback closes the connection, no reply is
     * sent. */
    void (*write_failed)(struct nbd_connection_handle *handle);
    struct nbd_connection *connection; /* NULL if there is no connection */
};
