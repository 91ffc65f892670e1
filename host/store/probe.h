/* The blocking system calls behind base/io/store_driver.h. */
#pragma once

#include "base/io/store_driver.h"

/* Returns the job's result. */
int store_probe_run(struct store_job *job);

/* As `format` in `struct store_facts`. It takes no lock. */
const char *store_probe_format(const char *path);
