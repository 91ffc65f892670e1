#include "base/io/uring_disk.h"

#include "base/io/os.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* After fcntl.h, which it would otherwise clash with. */
#include <linux/fs.h>

/* The thread owns this and both descriptors, as it may outlive the ring. */
struct discard {
    int disk, result_pipe;
    uint64_t range[2];
};

int uring_disk_write_flags(const struct io_request *request)
{
    return request->is_durable ? RWF_DSYNC : 0;
}

int uring_disk_fallocate_mode(const struct io_request *request)
{
    return FALLOC_FL_KEEP_SIZE |
           (request->action == IO_PUNCH ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE);
}

int uring_disk_advance(struct io_request *request, ssize_t moved)
{
    if (moved == -EINTR)
        return 1;
    if (moved <= 0)
        return moved < 0 ? (int)moved : -EIO;
    request->offset += (uint64_t)moved;
    for (; request->part_count > 0 && (size_t)moved >= request->parts->iov_len; request->parts++) {
        moved -= (ssize_t)request->parts->iov_len;
        request->part_count--;
    }
    if (request->part_count == 0)
        return 0;
    request->parts->iov_base = (uint8_t *)request->parts->iov_base + moved;
    request->parts->iov_len -= (size_t)moved;
    return 1;
}

static int transfer(int descriptor, struct io_request *request)
{
    int result;

    do {
        ssize_t moved = (request->action == IO_READ ? preadv2 : pwritev2)(
            descriptor, request->parts, (int)request->part_count, (off_t)request->offset,
            uring_disk_write_flags(request));

        result = uring_disk_advance(request, moved < 0 ? -errno : moved);
    } while (result > 0);
    return result;
}

int uring_disk_call(int descriptor, struct io_request *request)
{
    off_t offset = (off_t)request->offset, length = (off_t)request->length;
    int result;

    switch (request->action) {
    case IO_PROBE:
        return os_probe(descriptor, request->offset, &request->length);
    case IO_SYNC:
        result = fdatasync(descriptor);
        break;
    case IO_PUNCH:
    case IO_ZERO:
        result = fallocate(descriptor, uring_disk_fallocate_mode(request), offset, length);
        break;
    case IO_WRITE_BACK:
        result = sync_file_range(descriptor, offset, length,
                                 SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
                                     SYNC_FILE_RANGE_WAIT_AFTER);
        break;
    default:
        ASSERT(request->action == IO_READ || request->action == IO_WRITE);
        return transfer(descriptor, request);
    }
    return result == 0 ? 0 : -errno;
}

int uring_disk_reopen(int descriptor)
{
    char path[32];
    int second;

    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    second = open(path, O_RDONLY | O_CLOEXEC | O_DIRECT);
    if (second < 0 && errno == EINVAL)
        second = open(path, O_RDONLY | O_CLOEXEC);
    return second < 0 ? -errno : second;
}

static void *run_discard(void *context)
{
    struct discard discard = *(struct discard *)context;
    int result = ioctl(discard.disk, BLKDISCARD, discard.range) == 0 ? 0 : -errno;

    free(context);
    close(discard.disk);
    while (write(discard.result_pipe, &result, sizeof result) < 0 && errno == EINTR)
        continue;
    close(discard.result_pipe);
    return NULL;
}

static int start_thread(struct discard facts)
{
    struct discard *discard = malloc(sizeof *discard);
    pthread_attr_t attributes;
    pthread_t thread;
    int error;

    if (!discard)
        return -ENOMEM;
    *discard = facts;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, 256 * KIB);
    error = pthread_create(&thread, &attributes, run_discard, discard);
    pthread_attr_destroy(&attributes);
    if (error)
        free(discard);
    return -error;
}

int uring_disk_start_discard(int descriptor, uint64_t offset, uint64_t length)
{
    int ends[2], disk, result;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return -errno;
    disk = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
    result = disk < 0 ? -errno : start_thread((struct discard){disk, ends[1], {offset, length}});
    if (result == 0)
        return ends[0];
    if (disk >= 0)
        close(disk);
    close(ends[0]);
    close(ends[1]);
    return result;
}

int uring_disk_end_discard(int result_pipe)
{
    int result;

    if (read(result_pipe, &result, sizeof result) != sizeof result)
        result = -EIO;
    close(result_pipe);
    return result;
}
