/* System calls on disks, for base/io/uring.c and base/io/disk_threads.c. */
#pragma once

#include "base/io/io.h"

int uring_disk_write_flags(const struct io_request *request);
int uring_disk_fallocate_mode(const struct io_request *request);

/* Takes one result of a transfer. Returns 1 if there is more to move, 0 or a negative errno. */
int uring_disk_advance(struct io_request *request, ssize_t moved);

/* Carries out any disk action but IO_DISCARD, on this descriptor. It blocks. */
int uring_disk_call(int descriptor, struct io_request *request);

/* Opens the same disk again, read-only and past the page cache where that is possible. The kernel
 * reports a failed write-back once to each opening, so this one takes no error from the first.
 * Returns a descriptor or a negative errno. */
int uring_disk_reopen(int descriptor);

/* BLKDISCARD blocks, so it runs on a thread of its own. Returns a negative errno, or a descriptor
 * that becomes readable when the discard has ended. */
int uring_disk_start_discard(int descriptor, uint64_t offset, uint64_t length);

/* Closes that descriptor, and returns the discard's result. */
int uring_disk_end_discard(int news);
