/*
 * A *guard* is a small process beside deferd, one for each connection to a device. It makes the
 * device's requests end after `io_timeout` when deferd cannot: the kernel has no limit for a
 * request that it has sent, short of one that would also close the socket under every slow request.
 */
#pragma once

#include "base/io/device_driver.h"

/* deferd runs its own program again under this name. */
#define DEVICE_GUARD_NAME "defer-guard"

/* Gives the device a new socket and a guard, and blocks meanwhile. Returns the socket's other end,
 * or a negative errno. With -ETIMEDOUT the device has failed I/O, and is now disconnected. */
int device_guard_connect(const struct device *device, uint64_t timeout_ms);

/* As kernel_disconnect(), but it first dismisses the guard, whose dead socket would revive the
 * device on older kernels. With `hangs_up` the guard ends the connection as it goes: a disconnect
 * would wait for a sender that is blocked on the full socket of a deferd that hangs. */
int device_guard_disconnect(const struct device *device, bool hangs_up);

int device_guard_main(int argc, char **argv);
