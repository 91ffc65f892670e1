/* nbdsrv as a whole, on any io. */
#pragma once

#include "base/ceph.h"
#include "base/store_driver.h"
#include "cluster/process.h"
#include "conf/conf.h"

struct server;

/* What a server needs of its host outside the io. All must outlive the server. */
struct server_host {
    struct store_driver *stores;
    struct ceph_driver *ceph; /* NULL in a build without librbd */
    struct process *process;  /* may be NULL */
};

/*
 * Blocks while it opens the state and the stores of new volumes. A server with no `address` has no
 * cluster and no state, and exports its one volume under every name. Volumes on Ceph are opened
 * later, and a new one that turns out to be unusable then stops the io, if it is the server's only
 * volume. The config must outlive the server.
 */
struct server *server_start(struct io *io, struct conf *conf, const struct conf_node *self,
                            struct server_host host, struct failure *failure);

/* Whether this build can serve all that the config gives the server. */
bool server_supports(const struct conf *conf, const struct conf_node *self,
                     struct failure *failure);

/* Grows the config by `fresh`, unless that is NULL, and each volume to the size that its backing
 * store has now. On failure, nothing has changed. It blocks while it opens new volumes. It
 * appends to `unapplied` what it has left as it was. */
bool server_reload(struct server *server, struct conf *fresh, struct failure *unapplied,
                   struct failure *failure);

/* As status_to_json(). */
json_t *server_status(struct server *server);

/* Answers the requests in flight, flushes, and stops the io. A second call stops it at once. */
void server_stop(struct server *server);

/* Frees what does not go with the io. */
void server_close(struct server *server);
