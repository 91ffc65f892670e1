/* Starts, reloads and stops a whole nbdsrv server, on any implementation of the I/O interface. */
#pragma once

#include "base/io/ceph_driver.h"
#include "base/io/store_driver.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

struct server;

/* What a server needs from its host besides the I/O interface. All must outlive the server. */
struct server_host {
    struct store_driver *stores;
    struct ceph_driver *ceph; /* NULL in a build without librbd */
    struct process *process;  /* may be NULL */
};

/*
 * Blocks while it opens the state. A server with no `address` has no cluster and no state, and
 * exports its one volume under every name. If a server's only volume is new, an unusable store
 * makes the start fail, or on Ceph stops the io later. Any other store is opened in the background,
 * and its I/O waits for that. The config must outlive the server.
 */
struct server *server_start(struct io *io, struct conf *conf, const struct conf_node *self,
                            struct server_host host, struct failure *failure);

/* Whether this build can serve all that the config gives the server. */
bool server_supports(const struct conf *conf, const struct conf_node *self,
                     struct failure *failure);

/* Applies a new config, and grows each volume to the current size of its backing store. Only one
 * reload may run at a time. */
void server_reload(struct server *server, struct reload *reload);

/* Returns the status in the format of status_to_json(). */
json_t *server_status(struct server *server);

/* Answers the requests in flight, flushes, and stops the io. A second call stops it at once. */
void server_stop(struct server *server);

/* Frees the resources that are not freed with the io. */
void server_close(struct server *server);
