/*
 * Implements base/io/device_driver.h on the kernel's nbd driver. A job that can block gets a
 * thread, because the kernel may make it wait for I/O that this same process has to serve.
 */
#pragma once

#include "base/io/device_driver.h"
#include "base/io/io.h"

/* The driver lives as long as `io`. */
struct device_driver *device_worker_create(struct io *io);
