/* Sets a ring up with the best that the kernel has, or says why it cannot and what to do. */
#pragma once

#include "base/failure.h"

#include <liburing.h>

bool uring_start(struct io_uring *ring, struct failure *failure);
