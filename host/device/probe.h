/*
 * Asks the kernel whether a device without a daemon still waits for one.
 *
 * Once a request has waited for `io_timeout`, the kernel fails it and all later ones. A new socket
 * ends that state, and no attribute shows it. Only a read does: it fails at once, or it waits.
 *
 * Both calls fork, so they are for small processes. The child's read cannot be interrupted, and in
 * deferd it would keep a killed daemon from closing its sockets and its log.
 */
#pragma once

#include "base/io/device_driver.h"

/* Returns 0 if the device may go on, -ETIMEDOUT if it may have failed I/O, or another errno. The
 * read stays queued, so a socket must follow. */
int device_probe(const struct device *device);

/* The kernel waits without a limit for a request that it has sent on a socket that then died. This
 * has it queue those again, where they wait for `io_timeout` like new ones. It leaves alone a
 * device that is being served, has failed, or shows no request. One that may have failed is
 * disconnected, which fails what waits on it. */
void device_requeue(const struct device *device);
