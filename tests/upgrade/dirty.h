/*
 * Leaves dirty data with each client of a running cluster, and keeps a copy of what the volume must
 * then hold. Every call asserts that it worked.
 */
#pragma once

#include "tests/upgrade/cluster.h"

/*
 * First wraps the logs around, and drains. Then each client writes whole blocks and parts of
 * blocks, overwrites some, writes zeros of both kinds, has one range released, and flushes.
 */
void dirty_write(void);

/* Overwrites the ranges that `writer` has left dirty through another client, and flushes. */
void dirty_overwrite(const char *writer, const char *client);

/* No sector of the dirty data may be on the backing store. */
void dirty_expect_not_stored(void);

/* The whole volume must be right through the client, and on the store after a drain. */
void dirty_expect_whole(const char *client);
