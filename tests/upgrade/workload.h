/*
 * A workload of scattered writes and flushes through every client, checked by the oracle. Each
 * client's load goes through QEMU's NBD driver, as a VM's does. That driver reconnects after a
 * restart, and passes every error on. No request may fail. Every call asserts that it succeeded.
 */
#pragma once

#include "tests/upgrade/cluster.h"

/* Waits for a condition while the load runs. */
#define AWAIT_UNDER_LOAD(condition) AWAIT((workload_turn(), (condition)))

void workload_begin(void);
void workload_end(void); /* safe without workload_begin() */

/* Starts or ends one client's load. Writes in flight at its end count as unacknowledged. */
void workload_connect(const char *client);
void workload_disconnect(const char *client);

void workload_turn(void);

/*
 * Leaves each client with dirty data where another client wrote last. The load then moves to other
 * ranges, so that it cannot hide the loss of that data by overwriting it. Returns with requests in
 * flight.
 */
void workload_make_dirty(void);

/* Completes more writes through each client, and then reads the whole volume through each. */
void workload_check(void);

/* Drains with that build's deferctl. The store must then have every acknowledged write. */
void workload_audit(enum build build);
