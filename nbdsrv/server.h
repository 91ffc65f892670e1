/* nbdsrv as a whole, on any io. */
#pragma once

#include "base/io.h"
#include "conf/conf.h"

#include <jansson.h>

struct server;

/*
 * Blocks while it opens the state and the volumes. A server with no `address` has no cluster and no
 * state, and exports its one volume under every name. The config must outlive the server.
 */
struct server *server_start(struct io *io, struct conf *conf, struct failure *failure);

/* Grows the config by `fresh`, unless that is NULL, and each volume to the size that its backing
 * store has now. On failure, nothing has changed. It blocks while it opens new volumes. */
bool server_reload(struct server *server, struct conf *fresh, struct failure *failure);

/* As status_to_json(). */
json_t *server_status(struct server *server);

/* Answers the requests in flight, flushes, and stops the io. A second call stops it at once. */
void server_stop(struct server *server);

/* Frees what does not go with the io. */
void server_close(struct server *server);
