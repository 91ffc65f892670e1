/* base/io/store_driver.h on simulated disks. */
#pragma once

#include "base/io/store_driver.h"

/* It lasts as long as the io, which is a simulated process's. */
struct store_driver *sim_stores_create(struct io *io);
