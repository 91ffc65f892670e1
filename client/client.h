/* deferd as a whole, on any io. */
#pragma once

#include "base/io/device_driver.h"
#include "base/io/io.h"
#include "cluster/process_hooks.h"
#include "conf/conf.h"

struct client;

/* Blocks while it opens and scans the log. The config, the driver and the process must outlive the
 * client; the process may be NULL. */
struct client *client_start(struct io *io, struct conf *conf, const struct conf_node *node,
                            struct device_driver *driver, struct process *process,
                            struct failure *failure);

/* Grows the config by `fresh`. On failure, nothing has changed. */
bool client_reload(struct client *client, struct conf *fresh, struct failure *failure);

/* As status_to_json(). */
json_t *client_status(struct client *client);

/* Answers the requests in flight, leaves the cluster and stops the io: with 0 if all that it had
 * written is destaged. Each further call gives up on one more of these steps. */
void client_stop(struct client *client);
