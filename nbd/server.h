/* The NBD server, which validates requests, splits them into ops and sends the replies. */
#pragma once

#include "base/io/conn.h"
#include "base/io_stats.h"
#include "nbd/export.h"

struct nbd_server;

/* Reserves the server's pages in `pages`. Each connection has its own reserve, and all of them
 * share `spare_percent` of the remaining pages. */
struct nbd_server *nbd_server_create(struct io *io, struct page_pool *pages,
                                     uint64_t spare_percent);

/* If `*keys` is set, every client must use TLS. `*keys` is read again for each client. */
bool nbd_server_listen(struct nbd_server *server, const struct address *address,
                       struct tls_keys *const *keys, struct failure *failure);

/* The export must outlive the server. */
void nbd_server_add(struct nbd_server *server, struct nbd_export *export,
                    struct volume_limits limits);

/* The exports, linked by their `link`. */
const struct list *nbd_server_exports(const struct nbd_server *server);

/* Takes effect at once, also for requests that are waiting. Logs a change. */
void nbd_server_set_limits(struct nbd_server *server, struct nbd_export *export,
                           struct volume_limits limits);

void nbd_server_set_size(struct nbd_server *server, struct nbd_export *export, uint64_t size);

/* Until a size is set again, handshakes are refused with the reason `absence`. If that is NULL,
 * they wait instead. */
void nbd_server_withdraw(struct nbd_server *server, struct nbd_export *export, const char *absence);

/* Serves the export on a socket that needs no handshake, with simple replies. Returns false, and
 * leaves the handle to the caller, if there is no room or the server is stopping. */
bool nbd_server_adopt(struct nbd_server *server, struct nbd_export *export, int handle,
                      struct nbd_connection_handle *connection_handle);

/* Closes the handle's connection, if it has one, without calling `ended`. */
void nbd_connection_handle_close(struct nbd_connection_handle *connection_handle);

/* Returns an array indexed by `enum io_stats_kind`. */
const struct io_stats *nbd_server_io_stats(const struct nbd_server *server);

/* Returns the export's requests, connections and limits. The other figures are 0. */
struct volume_stats nbd_export_stats(const struct nbd_export *export);

/* How many requests for the export have waited half a second or more for a reply. */
size_t nbd_server_count_waiting(const struct nbd_server *server, const struct nbd_export *export);

/* Closes the export's connections, so that their users see that something happened. */
void nbd_server_disconnect(struct nbd_server *server, const struct nbd_export *export);

/* Stops taking new requests. Each connection closes once its requests in flight have their replies,
 * or when its client stalls in mid-request. All limits end, and a connection that they have held up
 * first gets a moment for the requests that its client has already sent. */
void nbd_server_shut_down(struct nbd_server *server);
bool nbd_server_is_shutting_down(const struct nbd_server *server);
bool nbd_server_is_idle(const struct nbd_server *server);
