/*
 * Runs the guard, a small process that makes a device's requests end after `io_timeout` if deferd
 * dies or hangs. Each connection to a device has its own guard.
 *
 * The kernel cannot do this alone. Its only timeout for a request that it has already sent would
 * also close the socket whenever a request is slow.
 */
#pragma once

#include "base/io/device_driver.h"

/* deferd starts a guard by executing its own binary under this name. */
#define DEVICE_GUARD_NAME "defer-guard"

/* Gives the device a new socket and a guard. Blocks. Returns deferd's end of the socket, or a
 * negative errno. -ETIMEDOUT means that the device has failed I/O and has been disconnected. */
int device_guard_connect(const struct device *device, uint64_t timeout_ms);

/* Like kernel_disconnect(), but stops the guard first. Otherwise the guard would give the device a
 * dead socket, which revives it on older kernels. With `hangs_up`, the guard shuts the socket down
 * as it exits. Without that, the disconnect would wait for any sender that is blocked on the full
 * socket of a hung deferd. */
int device_guard_disconnect(const struct device *device, bool hangs_up);

int device_guard_main(int argc, char **argv);
