/*
 * Gives the group in `nbd_group` access to a node's Unix NBD socket. If that setting is absent,
 * there is nothing to do and no call fails.
 */
#pragma once

#include "base/io/io.h"
#include "conf/conf.h"

#include <sys/types.h>

/* Whether the node seems to run on this host. All hosts share the config, but not their groups. */
bool socket_group_is_here(const struct conf_node *node);

/* Fails if the node runs on this host and its group does not exist. */
bool socket_group_check(const struct conf_node *node, struct failure *failure);

/* Call this before the node listens. Looks up the group, and creates the socket's missing folders
 * with search permission for the group. */
bool socket_group_prepare(const struct conf_node *node, gid_t *group, struct failure *failure);

/* Call this once the node listens. Gives the socket to the group. If an existing folder keeps the
 * group out, warns and leaves the folder unchanged. */
bool socket_group_apply(struct io *io, const struct conf_node *node, gid_t group,
                        struct failure *failure);
