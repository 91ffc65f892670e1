/*
 * Applies a new config to a running daemon. A reload can add volumes, and add nodes at the end of
 * their lists. It can also change each client's `peer`, each volume's `allow`, and the content of
 * the daemon's own `tls` files. The running config grows in place, so pointers into it stay valid.
 */
#pragma once

#include "conf/conf.h"

/*
 * Refuses a config that changes anything else that this node uses. Otherwise copies the new volumes
 * into the array after the existing ones, so that they can be opened, and sets `*volume_count` to
 * the future count. Nothing else changes.
 */
bool conf_reload_stage(struct conf *conf, const struct conf_node *self, const struct conf *fresh,
                       size_t *volume_count, struct failure *failure);

/* Applies a config that conf_reload_stage() accepted. Afterwards `fresh` may only be freed. */
void conf_reload_commit(struct conf *conf, const struct conf_node *self, struct conf *fresh,
                        size_t volume_count);
