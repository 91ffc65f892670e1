/* Implements the I/O interface with io_uring on Linux. */
#pragma once

#include "base/io/io.h"

/* `label` starts each diagnostic line. Returns NULL on failure. */
struct io *uring_create(const char *label, struct failure *failure);

/* Diagnostics below this level are not printed. */
void uring_set_level(struct io *io, enum diag_level least);

/* Runs the loop until io_stop(), and returns its exit code. It may be run again. */
int uring_run(struct io *io);

/* Abandons what is in flight, closes all handles and frees all memory from io_allocate(). */
void uring_destroy(struct io *io);
