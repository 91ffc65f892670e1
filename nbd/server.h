/* The serving side of NBD. It validates requests, splits them into ops and answers them. */
#pragma once

#include "base/conn.h"

enum {
    NBD_CONNECTIONS_MAX = 256,
    NBD_PAYLOAD_BYTES_MAX = 64 << 20,
    /* What all requests in flight may take together. The owner's page pool must allow for it. */
    NBD_OPS_MAX = 1024,
    NBD_PAGES_MAX = (24 << 20) / BLOCK_BYTES,
};

struct nbd_export {
    const char *name;   /* NULL matches every name */
    char *const *allow; /* identities, ended by NULL; NULL admits anybody */
    bool read_only;
    bool size_is_known; /* handshakes wait until it is */
    uint64_t size;
    /* The op is in bounds, and is not empty unless it is a flush. A flush must cover all
     * connections. */
    void (*submit)(struct nbd_export *export, struct op *op);
    struct list link;
};

struct nbd_server;

/* Connections share `spare_percent` of the pages that are beyond their own reserves. */
struct nbd_server *nbd_server_create(struct io *io, struct page_pool *pages,
                                     uint64_t spare_percent);

/* With keys, which must outlive the server, every client has to use TLS. */
bool nbd_server_listen(struct nbd_server *server, const struct address *address,
                       const struct tls_keys *keys, struct failure *failure);

/* The export must outlive the server. */
void nbd_server_add(struct nbd_server *server, struct nbd_export *export);
void nbd_server_set_size(struct nbd_server *server, struct nbd_export *export, uint64_t size);

/* Closes the export's connections, so that their users see that something happened. */
void nbd_server_disconnect(struct nbd_server *server, const struct nbd_export *export);

/* Starts no new request. Each connection closes once those in flight are answered, or have
 * stalled on its side. */
void nbd_server_shut_down(struct nbd_server *server);
bool nbd_server_is_idle(const struct nbd_server *server);
