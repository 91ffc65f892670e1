/* Configures the kernel's nbd devices, through netlink. All of it blocks. Errors are negative
 * errnos.
 */
#pragma once

#include "host/device/nbd_sysfs.h"

#define KERNEL_ANY_INDEX UINT32_MAX

/* Whether the driver is loaded. */
bool kernel_has_driver(void);

/* Makes a device whose socket is dead. Its I/O waits for a live one, each time for up to
 * `timeout_ms`. Sets the index if that is KERNEL_ANY_INDEX. */
int kernel_create(struct device *device, bool read_only, uint64_t timeout_ms);

/* False without CAP_SYS_ADMIN. */
bool kernel_may_configure(const struct device *device);

/* These fail with -ENODEV unless the index has the device's label. The kernel drops a new socket
 * while the old one lives. If it takes one, a device that has timed out goes on. */
int kernel_reconnect(const struct device *device, int socket);
int kernel_requeue(const struct device *device); /* reconnects it with a dead socket */
int kernel_set_reconnect_timeout(const struct device *device, uint64_t timeout_ms);
int kernel_resize(const struct device *device);
int kernel_disconnect(const struct device *device);
