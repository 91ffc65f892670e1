/*
 * Creates dirty data on each client of a running cluster, and tracks the expected content of the
 * volume. Every call asserts that it succeeded.
 */
#pragma once

#include "tests/upgrade/cluster.h"

/*
 * First writes enough to wrap the logs around, and drains. Then each client has one range marked
 * clean by a hand-over. It also writes whole and partial blocks, overwrites some, writes zeros with
 * and without NO_HOLE, and flushes.
 */
void dirty_write(void);

/* Through `client`, overwrites the ranges that `writer` has left dirty, and flushes. */
void dirty_overwrite(const char *writer, const char *client);

/* Asserts that no sector of the dirty data is on the backing store. */
void dirty_expect_not_stored(void);

/* Checks the whole volume by reading through the client. Then drains, and checks the store. */
void dirty_expect_whole(const char *client);
