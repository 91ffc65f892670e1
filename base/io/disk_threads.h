/*
 * Runs the calls on a disk that must not go through io_uring, on one thread for each such disk. So
 * a disk that hangs holds up neither the loop nor another disk.
 *
 * io_uring has no lseek, and opening or closing a file can block. It also runs writes
 * to regular files one at a time in each of 64 hash buckets, so a file that hangs can stop another.
 */
#pragma once

#include "base/io/worker.h"

struct disk_threads {
    struct io *io;
    struct mailbox mailbox;
    struct list all;
};

void disk_threads_init(struct disk_threads *threads, struct io *io);

/* Whether the request is one for this module. */
bool disk_threads_take(const struct io_request *request);

/* A disk's requests run in order. Up to IO_OWN_THREAD_REQUESTS_MAX may be in flight. */
void disk_threads_submit(struct disk_threads *threads, struct io_request *request);

/* Closes the handle, after its requests. */
void disk_threads_close(struct disk_threads *threads, int handle);

/* Ends the process if a thread still hangs after a second, as that must not outlive its memory. */
void disk_threads_release(struct disk_threads *threads);
