/* Implements base/io/store_driver.h on simulated disks. */
#pragma once

#include "base/io/store_driver.h"

/* `io` must belong to a simulated process. The driver lives as long as `io`. */
struct store_driver *sim_stores_create(struct io *io);
