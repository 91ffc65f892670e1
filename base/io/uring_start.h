/* Sets up an io_uring with the best features that the kernel has. On failure, it reports the cause
 * and the remedy. */
#pragma once

#include "base/error_text.h"

#include <liburing.h>

bool uring_start(struct io_uring *ring, struct failure *failure);
