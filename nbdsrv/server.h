/* nbdsrv as a whole, on any io. */
#pragma once

#include "base/io.h"
#include "conf/conf.h"

struct server;

/*
 * Blocks while it opens the state and the volumes. A server with no `address` has no cluster and no
 * state, and exports its one volume under every name. The config must outlive the server.
 */
struct server *server_start(struct io *io, const struct conf *conf, struct failure *failure);

/* Answers the requests in flight, flushes, and stops the io. A second call stops it at once. */
void server_stop(struct server *server);

/* Frees what does not go with the io. */
void server_close(struct server *server);
