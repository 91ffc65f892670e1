/* What sysfs shows of the kernel's nbd devices, and what can be set there. All of it blocks. */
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

/* The kernel sends a request again only when its timer fires, so a device of Defer's has a short
 * one. It stays after the device is gone, and has to be put back. */
void kernel_set_timer(unsigned index, bool is_short);
