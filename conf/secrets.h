/* Loads the TLS keys that a config names. A failure reads "FILE:LINE: cause", where FILE is
 * `conf_path`. */
#pragma once

#include "conf/conf.h"

/* Sets `link_keys`, if there is a `key_file`. `name` is what this process calls itself. */
bool secrets_load_cluster(struct conf *conf, const char *conf_path, const char *name,
                          struct failure *failure);

/* Sets the node's `tls.keys`, if it has `tls`. */
bool secrets_load_node(struct conf_node *node, const char *conf_path, struct failure *failure);

/* Whether the node's secret file exists on this host. If not, the node may run on another host. */
bool secrets_exist(const struct conf_node *node);
