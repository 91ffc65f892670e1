/*
 * What a running daemon takes from a new config: further volumes, further nodes at the end of
 * their lists, each client's `peer`, each volume's `allow`, and the content of its own `tls` files.
 * The running config grows in place, so pointers into it stay good.
 */
#pragma once

#include "conf/conf.h"

/*
 * Refuses a config that differs in anything else that this node uses. Otherwise it copies the new
 * volumes to the places after the last one, so that they can be opened, and sets `*volume_count`
 * to what the count will be. Nothing else changes.
 */
bool conf_reload_stage(struct conf *conf, const struct conf_node *self, const struct conf *fresh,
                       size_t *volume_count, struct failure *failure);

/* Follows that. `fresh` is then only good for conf_free(). */
void conf_reload_commit(struct conf *conf, const struct conf_node *self, struct conf *fresh,
                        size_t volume_count);
