/*
 * Configures the kernel's nbd devices through netlink. Every call blocks. Errors are negative
 * errnos.
 */
#pragma once

#include "host/device/nbd_sysfs.h"

#define KERNEL_ANY_INDEX UINT32_MAX

/* Whether the driver is loaded. */
bool kernel_has_driver(void);

/* Creates a device with a dead socket. Whenever the device has no live socket, its I/O waits up to
 * `timeout_ms` for one. If the index is KERNEL_ANY_INDEX, sets it to the kernel's choice. */
int kernel_create(struct device *device, bool read_only, uint64_t timeout_ms);

/* False without CAP_SYS_ADMIN. */
bool kernel_may_configure(const struct device *device);

/* These fail with -ENODEV unless the index has the device's label. The kernel drops a new socket
 * while the old one is alive. If it accepts a new socket, a device that has timed out resumes
 * I/O. */
int kernel_reconnect(const struct device *device, int socket);
int kernel_requeue(const struct device *device); /* reconnects it with a dead socket */
int kernel_set_reconnect_timeout(const struct device *device, uint64_t timeout_ms);
int kernel_resize(const struct device *device);
int kernel_disconnect(const struct device *device);
