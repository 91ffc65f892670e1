/* nbdsrv as a whole, on any io. */
#pragma once

#include "base/io/ceph_driver.h"
#include "base/io/store_driver.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

struct server;

/* What a server needs of its host outside the io. All must outlive the server. */
struct server_host {
    struct store_driver *stores;
    struct ceph_driver *ceph; /* NULL in a build without librbd */
    struct process *process;  /* may be NULL */
};

/*
 * Blocks while it opens the state. A server with no `address` has no cluster and no state, and
 * exports its one volume under every name. If a server has just one volume, and that is new, an
 * unusable store fails the start, or on Ceph stops the io later. Any other store is opened in the
 * background, and waited for. The config must outlive the server.
 */
struct server *server_start(struct io *io, struct conf *conf, const struct conf_node *self,
                            struct server_host host, struct failure *failure);

/* Whether this build can serve all that the config gives the server. */
bool server_supports(const struct conf *conf, const struct conf_node *self,
                     struct failure *failure);

/* Grows the config, and each volume to the size that its backing store has now. One at a time. */
void server_reload(struct server *server, struct reload *reload);

/* As status_to_json(). */
json_t *server_status(struct server *server);

/* Answers the requests in flight, flushes, and stops the io. A second call stops it at once. */
void server_stop(struct server *server);

/* Frees what does not go with the io. */
void server_close(struct server *server);
