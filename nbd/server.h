/* The serving side of NBD. It validates requests, splits them into ops and answers them. */
#pragma once

#include "base/conn.h"

enum {
    NBD_CONNECTIONS_MAX = 256,
    NBD_READ_BYTES_MAX = 32 << 20,
    /* What all requests in flight may take together. The owner's page pool must allow for it. */
    NBD_OPS_MAX = 1024,
    NBD_PAGES_MAX = (36 << 20) / BLOCK_BYTES,
};

struct nbd_export {
    const char *name; /* NULL matches every name */
    bool read_only;
    bool tells_status;  /* it takes OP_STATUS */
    bool size_is_known; /* handshakes wait until it is */
    uint64_t size;
    /* The op is in bounds, and is not empty unless it is a flush. A flush must cover all
     * connections. */
    void (*submit)(struct nbd_export *export, struct op *op);
    struct list link;
};

struct nbd_server;

struct nbd_server *nbd_server_create(struct io *io, struct page_pool *pages);
bool nbd_server_listen(struct nbd_server *server, const struct address *address,
                       struct failure *failure);

/* The export must outlive the server. */
void nbd_server_add(struct nbd_server *server, struct nbd_export *export);
void nbd_server_set_size(struct nbd_server *server, struct nbd_export *export, uint64_t size);

/* Closes the export's connections, so that their users see that something happened. */
void nbd_server_disconnect(struct nbd_server *server, const struct nbd_export *export);

/* Starts no new request. Each connection closes once those in flight are answered. */
void nbd_server_shut_down(struct nbd_server *server);
bool nbd_server_is_idle(const struct nbd_server *server);
