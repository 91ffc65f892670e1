/* Reads the access control keys, and refuses a config that would expose a node to the network by
 * accident. */
#pragma once

#include "conf/keys.h"

bool access_check_cluster(struct reader *reader, const config_setting_t *group,
                          const struct conf *conf);

/* Reads `tls`, and checks the node's addresses against it and `key_file`. */
bool access_read_node(struct reader *reader, const config_setting_t *group, const struct conf *conf,
                      struct conf_node *node);

/* Reads `allow`. conf_free() frees it, even after a failure. */
bool access_read_volume(struct reader *reader, const config_setting_t *group,
                        struct conf_volume *volume);
