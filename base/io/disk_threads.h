/*
 * Runs the disk calls that must not go through io_uring, on one thread for each disk. A hung disk
 * therefore stalls neither the event loop nor another disk.
 *
 * io_uring has no lseek, and opening or closing a file can block. io_uring also serializes writes
 * to regular files within each of 64 hash buckets, so one hung file can stall another.
 */
#pragma once

#include "base/io/worker.h"

struct disk_threads {
    struct io *io;
    struct mailbox mailbox;
    struct list all;
};

void disk_threads_init(struct disk_threads *threads, struct io *io);

/* Whether the request must run on a disk thread. */
bool disk_threads_needed(const struct io_request *request);

/* A disk's requests run in order. Up to IO_OWN_THREAD_REQUESTS_MAX may be in flight. */
void disk_threads_submit(struct disk_threads *threads, struct io_request *request);

/* Closes the handle once its earlier requests have run. */
void disk_threads_close(struct disk_threads *threads, int handle);

/* Exits the process if a thread is still hung after a second, because the thread must not outlive
 * the memory that it uses. */
void disk_threads_release(struct disk_threads *threads);
