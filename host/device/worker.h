/*
 * The device driver of a real host. Each job runs on a thread of its own, because the kernel may
 * make it wait for I/O that this very process has to answer.
 */
#pragma once

#include "base/io/device_driver.h"
#include "base/io/io.h"

/* It lasts as long as the io. */
struct device_driver *device_worker_create(struct io *io);
