/*
 * /dev/defer/VOLUME. Each device has a link whose name has \xNN for any byte that udev does not
 * take, as in /dev/disk/by-label. Where the plain name differs and can be a file's, it points to
 * that link. The programs make them, so that they need no udev; its rule only tells systemd of
 * them.
 */
#pragma once

#include "base/io/device_driver.h"

#define DEVICE_LINKS_FOLDER "/dev/defer"

/* Another device of a volume of that name keeps the link. Returns 0 or a negative errno. */
int device_links_add(const struct device *device);

void device_links_remove(unsigned index);

/* Removes those whose device is gone, or has another volume by now. */
void device_links_prune(void);
