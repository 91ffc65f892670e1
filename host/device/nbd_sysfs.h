/* Reads and sets the sysfs attributes of the kernel's nbd devices. Every call blocks. */
#pragma once

#include "base/io/device_driver.h"

enum {
    KERNEL_SECTOR_BYTES = 512
};

/* Whether the path is /dev/nbdX. It need not exist. */
bool kernel_parse_path(const char *path, unsigned *index);

struct kernel_path {
    char text[24];
};

struct kernel_path kernel_path(unsigned index);

/* Finds the devices that have a Defer label. Returns their count. */
size_t kernel_list(struct device found[DEVICES_MAX]);

/* Fills in `device`. Returns false unless the index has a Defer label. */
bool kernel_describe(unsigned index, struct device *device);

/* Whether the index has the device's label. */
bool kernel_is_there(const struct device *device);

/* Whether any request has been sent and has no reply yet. Flushes do not count, and neither do
 * requests that wait for a socket. */
bool kernel_has_requests(unsigned index);

/* Counts the device's completed requests, including those that failed. */
uint64_t kernel_count_ended(unsigned index);

/* Makes udev examine the device again. */
void kernel_announce(unsigned index);

/* Whether the device is connected, by Defer or by anything else. */
bool kernel_is_busy(unsigned index);

/* Sets the request timer. The kernel resends a request only when this timer fires, so Defer's
 * devices use a short one. The setting outlives the device, so it must be restored. */
void kernel_set_timer(unsigned index, bool is_short);
