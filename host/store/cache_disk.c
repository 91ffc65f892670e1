#include "host/store/cache_disk.h"

#include "base/io/os.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PIECE_BYTES MIB

/* Returns 1 if the disk has only zeros, 0 if it has data, or a negative errno. */
static int is_blank(int descriptor, uint64_t size, uint8_t *buffer)
{
    for (uint64_t offset = 0, length; offset < size; offset += length) {
        ssize_t count;

        length = size - offset;
        if (os_probe(descriptor, offset, &length))
            continue;
        /* Direct I/O needs whole blocks. The read is short at the end of a file. */
        offset = round_down(offset, BLOCK_BYTES);
        count = pread(descriptor, buffer, PIECE_BYTES, (off_t)offset);
        if (count < 0)
            return -errno;
        if (!bytes_are_zero(buffer, (size_t)count))
            return 0;
        length = PIECE_BYTES;
    }
    return 1;
}

int cache_disk_examine(struct store_job *job)
{
    uint8_t *buffer;
    int result;

    job->signature[0] = '\0';
    job->facts.is_blank = false;
    if (os_identify(job->path, job->signature))
        return 0;
    buffer = aligned_alloc(BLOCK_BYTES, PIECE_BYTES);
    result = buffer ? is_blank(job->handle, job->disk.size, buffer) : -ENOMEM;
    free(buffer);
    if (result < 0) {
        failure_set(&job->failure, "cannot read %s: %s", job->path, strerror(-result));
        return result;
    }
    job->facts.is_blank = result;
    return 0;
}

int cache_disk_empty(struct store_job *job)
{
    int error;

    os_make_private(job->handle);
    if (ftruncate(job->handle, 0) == 0 && ftruncate(job->handle, (off_t)job->create_bytes) == 0)
        return 0;
    error = errno;
    failure_set(&job->failure, "cannot set the size of %s: %s", job->path, strerror(error));
    return -error;
}
