/* Starts, reloads and stops a client node (deferd), on any implementation of `struct io`. */
#pragma once

#include "base/io/device_driver.h"
#include "base/io/store_driver.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

struct client;

/* What a client needs besides its io. Each must outlive the client. */
struct client_host {
    struct device_driver *devices;
    struct store_driver *stores; /* may be NULL if the node has no disk cache */
    struct process *process;     /* may be NULL */
};

/* Blocks while it opens and scans the log. The config must outlive the client. */
struct client *client_start(struct io *io, struct conf *conf, const struct conf_node *node,
                            struct client_host host, struct failure *failure);

/* Adds the new volumes and clients of `fresh` to the running config, and applies its limits. On
 * failure, nothing has changed. */
bool client_reload(struct client *client, struct conf *fresh, struct failure *failure);

/* Returns the client's status, in the format of status_to_json(). */
json_t *client_status(struct client *client);

/* Completes the requests in flight, leaves the cluster and stops the I/O loop. The exit status is 0
 * if all of the client's writes are destaged. Each further call stops waiting for one more of these
 * steps. */
void client_stop(struct client *client);
