/* deferd as a whole, on any io. */
#pragma once

#include "base/io.h"
#include "conf/conf.h"

struct client;

/* Blocks while it opens and scans the log. The config must outlive the client. */
struct client *client_start(struct io *io, const struct conf *conf, const struct conf_node *node,
                            struct failure *failure);

/* Answers the requests in flight, leaves the cluster and stops the io: with 0 if all that it had
 * written is destaged. Each further call gives up on one more of these steps. */
void client_stop(struct client *client);
