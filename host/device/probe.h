/*
 * Finds out whether a device without a daemon is still waiting for one, or has timed out.
 *
 * Once a request has waited for `io_timeout`, the kernel fails it and all later ones. A new socket
 * ends that state. No attribute shows the state, so the probe is a read: it either fails at once or
 * waits.
 *
 * Both calls fork, so use them only in small processes. The child's read cannot be interrupted. In
 * deferd, that would keep a killed daemon from closing its sockets and its log.
 */
#pragma once

#include "base/io/device_driver.h"

/* Returns 0 if the device can resume, -ETIMEDOUT if it may have failed I/O, or another negative
 * errno. The read stays queued, so the caller must then give the device a socket. */
int device_probe(const struct device *device);

/* Makes the kernel requeue the requests that it sent on a socket that then died. The kernel would
 * wait for those forever; once requeued, they wait for `io_timeout` like new ones. Does nothing if
 * the device is being served, has failed, or shows no request. If the probe cannot tell whether the
 * device has failed, disconnects it, which fails the waiting requests. */
void device_requeue(const struct device *device);
