/* Runs the jobs of base/io/store_driver.h on threads. */
#pragma once

#include "base/io/store_driver.h"

/* It lasts as long as the io. */
struct store_driver *store_worker_create(struct io *io);
