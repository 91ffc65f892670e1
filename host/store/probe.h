/* Makes the blocking system calls for the jobs of base/io/store_driver.h. */
#pragma once

#include "base/io/store_driver.h"

/* Returns the job's result. */
int store_probe_run(struct store_job *job);

/* Returns the file's image format, as in `format` of `struct store_facts`. Takes no lock. */
const char *store_probe_format(const char *path);
