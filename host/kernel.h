/* The kernel's nbd driver, through netlink and sysfs. All of it blocks. Errors are negative errnos.
 */
#pragma once

#include "base/device.h"

#define KERNEL_ANY_INDEX UINT32_MAX

enum {
    KERNEL_SECTOR_BYTES = 512
};

/* Whether the path is /dev/nbdX. It need not exist. */
bool kernel_parse_path(const char *path, unsigned *index);

struct kernel_path {
    char text[24];
};

struct kernel_path kernel_path(unsigned index);

/* Those with a label of Defer's. Returns how many. */
size_t kernel_list(struct device found[DEVICES_MAX]);

/* Whether that one has such a label. */
bool kernel_describe(unsigned index, struct device *device);

/* Whether the index has the device's label. */
bool kernel_is_there(const struct device *device);

/* Whether requests are sent and not answered. Flushes do not count, nor do those that wait for a
 * socket. */
bool kernel_has_requests(unsigned index);

/* The requests that have ended on it, well or not. */
uint64_t kernel_count_ended(unsigned index);

/* Has udev look at it again. */
void kernel_announce(unsigned index);

/* Whether anything is attached to it. */
bool kernel_is_busy(unsigned index);

/* Whether the driver is loaded. */
bool kernel_has_driver(void);

/* Makes a device whose socket is dead. Its I/O waits for a live one, each time for up to
 * `patience_ms`. Sets the index if that is KERNEL_ANY_INDEX. */
int kernel_create(struct device *device, bool read_only, uint64_t patience_ms);

/* False without CAP_SYS_ADMIN. */
bool kernel_may_configure(const struct device *device);

/* These fail with -ENODEV unless the index has the device's label. The kernel drops a new socket
 * while the old one lives. If it takes one, a device that has timed out goes on. */
int kernel_reconnect(const struct device *device, int socket);
int kernel_requeue(const struct device *device); /* reconnects it with a dead socket */
int kernel_set_patience(const struct device *device, uint64_t patience_ms);
int kernel_resize(const struct device *device);
int kernel_disconnect(const struct device *device);

/* The kernel sends a request again only when its timer fires, so a device of Defer's has a short
 * one. It stays after the device is gone, and has to be put back. */
void kernel_set_timer(unsigned index, bool is_short);
