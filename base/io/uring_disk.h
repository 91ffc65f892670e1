/* Makes the system calls on disks for base/io/uring.c and base/io/disk_threads.c. */
#pragma once

#include "base/io/io.h"

int uring_disk_write_flags(const struct io_request *request);
int uring_disk_fallocate_mode(const struct io_request *request);

/* Advances a transfer by one result. Returns 1 if bytes remain, 0 if done, or a negative errno. */
int uring_disk_advance(struct io_request *request, ssize_t moved);

/* Carries out any disk action but IO_DISCARD, on this descriptor. It blocks. */
int uring_disk_call(int descriptor, struct io_request *request);

/*
 * Opens the same disk again, read-only and with O_DIRECT if possible. The kernel reports a
 * write-back error once to each open file, so the new descriptor does not consume the first one's
 * errors. Returns a descriptor or a negative errno.
 */
int uring_disk_reopen(int descriptor);

/* BLKDISCARD blocks, so it runs on a thread of its own. Returns a negative errno, or a descriptor
 * that becomes readable when the discard has ended. */
int uring_disk_start_discard(int descriptor, uint64_t offset, uint64_t length);

/* Closes that descriptor, and returns the discard's result. */
int uring_disk_end_discard(int result_pipe);
