/*
 * Maintains the symbolic links /dev/defer/VOLUME.
 *
 * Each device has a link with an encoded name: any byte that udev does not accept is written as
 * \xNN, as in /dev/disk/by-label. If the plain name differs and is a valid file name, it is a
 * second link that points to the first. Defer's programs create the links, so udev is not required.
 * The udev rule only tells systemd about them.
 */
#pragma once

#include "base/io/device_driver.h"

#define DEVICE_LINKS_FOLDER "/dev/defer"

/* If another device already has a link of that name, it keeps it. Returns 0 or a negative errno. */
int device_links_add(const struct device *device);

void device_links_remove(unsigned index);

/* Removes the links whose device is gone or belongs to another volume. */
void device_links_prune(void);
