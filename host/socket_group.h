/* `nbd_group`: opens a node's Unix NBD socket to a group. Without the key, each call succeeds. */
#pragma once

#include "base/io/io.h"
#include "conf/conf.h"

#include <sys/types.h>

/* Whether the node seems to run on this host. All hosts share the config, but not their groups. */
bool socket_group_is_here(const struct conf_node *node);

/* Fails if such a node's group is unknown. */
bool socket_group_check(const struct conf_node *node, struct failure *failure);

/* Before the node listens: finds the group, and makes the socket's missing folders so that the
 * group may pass through them. */
bool socket_group_prepare(const struct conf_node *node, gid_t *group, struct failure *failure);

/* Once it listens. It warns of an existing folder that keeps the group out, and leaves that as it
 * is. */
bool socket_group_apply(struct io *io, const struct conf_node *node, gid_t group,
                        struct failure *failure);
