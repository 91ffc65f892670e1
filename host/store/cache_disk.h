/* Runs the blocking jobs that prepare a file or device for a disk cache. */
#pragma once

#include "base/io/store_driver.h"

/* These run STORE_EXAMINE and STORE_EMPTY. They return 0, or a negative errno with `failure`. */
int cache_disk_examine(struct store_job *job);
int cache_disk_empty(struct store_job *job);
