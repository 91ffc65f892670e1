/* What base/uring.c needs of a disk, and io_uring does not offer. */
#pragma once

#include "base/io.h"

/* Opens the same disk again, read-only and past the page cache where that is possible. The kernel
 * reports a failed write-back once to each opening, so this one takes no error from the first.
 * Returns a descriptor or a negative errno. */
int uring_disk_reopen(int descriptor);

/* BLKDISCARD blocks, so it runs on a thread of its own. Returns a negative errno, or a descriptor
 * that becomes readable when the discard has ended. */
int uring_disk_start_discard(int descriptor, uint64_t offset, uint64_t length);

/* Closes that descriptor, and returns the discard's result. */
int uring_disk_end_discard(int news);
