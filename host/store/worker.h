/* Runs the jobs of base/io/store_driver.h on threads. */
#pragma once

#include "base/io/store_driver.h"

/* The driver lives as long as `io`. */
struct store_driver *store_worker_create(struct io *io);
