#include "host/store/probe.h"

#include "base/io/os.h"
#include "base/io/uring_disk.h"
#include "host/store/cache_disk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libnbd.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#define MARK_NAME "user.defer.volume"
/* A file with more allocated zeros than this before its first data counts as blank. */
#define BLANK_SEARCH_BYTES (64 * MIB)

/* Files. */

/* The mark is "CLUSTER_ID VOLUME_ID LAST_ID [MAP_SEQUENCE]", in hexadecimal. A later release may
 * append fields. */
static struct store_mark read_mark(int descriptor)
{
    char text[256] = "", *at = text;
    struct store_mark mark;

    if (fgetxattr(descriptor, MARK_NAME, text, sizeof text - 1) < 0)
        return (struct store_mark){0};
    mark.cluster_id = strtoull(at, &at, 16);
    mark.volume_id = strtoull(at, &at, 16);
    mark.last_id = strtoull(at, &at, 16);
    mark.map_sequence = strtoull(at, &at, 16);
    return mark.cluster_id && mark.volume_id && mark.last_id >> 62 == 0 ? mark
                                                                        : (struct store_mark){0};
}

/* Syncs through a second descriptor. The kernel reports a write error only once for each open file,
 * and the descriptor that serves the volume must not miss it. */
static void sync_mark(int descriptor)
{
    char path[40];
    int second;

    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    second = open(path, O_RDONLY | O_CLOEXEC);
    if (second < 0)
        return;
    fsync(second);
    close(second);
}

static int write_mark(struct store_job *job)
{
    const struct store_mark *mark = &job->facts.mark;
    bool is_first = read_mark(job->handle).volume_id != mark->volume_id;
    char text[80];
    int length = snprintf(text, sizeof text, "%016" PRIx64 " %016" PRIx64 " %016" PRIx64,
                          mark->cluster_id, mark->volume_id, mark->last_id);

    if (mark->map_sequence)
        length += snprintf(text + length, sizeof text - (size_t)length, " %016" PRIx64,
                           mark->map_sequence);
    if (fsetxattr(job->handle, MARK_NAME, text, (size_t)length, 0) != 0) {
        int error = errno;

        failure_set(&job->failure, "cannot mark %s: %s", job->path, strerror(error));
        return -error;
    }
    if (is_first)
        sync_mark(job->handle);
    return 0;
}

static bool is_blank(int descriptor)
{
    uint8_t bytes[16 * KIB];
    off_t offset = 0;

    for (uint64_t seen = 0; seen < BLANK_SEARCH_BYTES; seen += sizeof bytes) {
        ssize_t length;

        offset = lseek(descriptor, offset, SEEK_DATA);
        length = offset < 0 ? 0 : pread(descriptor, bytes, sizeof bytes, offset);
        if (length <= 0)
            break;
        if (!bytes_are_zero(bytes, (size_t)length))
            return false;
        offset += length;
    }
    return true;
}

static const char *find_format(int descriptor)
{
    /* The names are QEMU's. */
    static const struct {
        const char *name, *magic;
        size_t offset;
    } formats[] = {
        {"qcow2", "QFI\xfb", 0}, {"vmdk", "KDMV", 0},    {"vmdk", "# Disk DescriptorFile", 0},
        {"vhdx", "vhdxfile", 0}, {"vpc", "conectix", 0}, {"vdi", "\x7f\x10\xda\xbe", 64},
    };
    char head[128] = "";

    if (pread(descriptor, head, sizeof head, 0) < 0)
        return NULL;
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        if (memcmp(head + formats[i].offset, formats[i].magic, strlen(formats[i].magic)) == 0)
            return formats[i].name;
    }
    return NULL;
}

const char *store_probe_format(const char *path)
{
    struct stat status;
    int descriptor =
        stat(path, &status) == 0 && S_ISREG(status.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    const char *format = descriptor < 0 ? NULL : find_format(descriptor);

    if (descriptor >= 0)
        close(descriptor);
    return format;
}

/* Devices. */

/* Returns whether the attribute exists and is not empty. */
static bool read_attribute(const struct statx *device, const char *folder, const char *name,
                           char *text, size_t capacity)
{
    char path[96];
    ssize_t length;
    int descriptor;

    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%s%s", device->stx_rdev_major,
             device->stx_rdev_minor, folder, name);
    descriptor = open(path, O_RDONLY | O_CLOEXEC);
    length = descriptor < 0 ? 0 : read(descriptor, text, capacity - 1);
    if (descriptor >= 0)
        close(descriptor);
    while (length > 0 && (text[length - 1] == '\n' || text[length - 1] == ' '))
        length--;
    text[length > 0 ? length : 0] = '\0';
    return length > 0;
}

static void read_serial(const struct statx *device, char serial[STORE_SERIAL_BYTES])
{
    static const char *const names[] = {"dm/uuid",     "md/uuid", "wwid",
                                        "device/wwid", "serial",  "loop/backing_file"};
    char partition[16], text[STORE_SERIAL_BYTES - 32];
    bool is_partition = read_attribute(device, "", "partition", partition, sizeof partition);

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (!read_attribute(device, is_partition ? "../" : "", names[i], text, sizeof text))
            continue;
        snprintf(serial, STORE_SERIAL_BYTES, "%s%s%s", text, is_partition ? " part " : "",
                 partition);
        return;
    }
}

/* Files and devices. */

/* Asks for no timestamp but the birth time. The others make NFS write back the dirty pages. */
static int look_at(int descriptor, const char *path, struct statx *status)
{
    return statx(descriptor, path, path[0] ? 0 : AT_EMPTY_PATH,
                 STATX_TYPE | STATX_INO | STATX_SIZE | STATX_BTIME, status);
}

static bool is_open_on(int descriptor, const char *path)
{
    struct statx named, held;

    if (descriptor < 0 || look_at(AT_FDCWD, path, &named) != 0 ||
        look_at(descriptor, "", &held) != 0)
        return false;
    if (S_ISBLK(named.stx_mode) && S_ISBLK(held.stx_mode))
        return named.stx_rdev_major == held.stx_rdev_major &&
               named.stx_rdev_minor == held.stx_rdev_minor;
    return named.stx_ino == held.stx_ino && named.stx_dev_major == held.stx_dev_major &&
           named.stx_dev_minor == held.stx_dev_minor;
}

/* A file system that keeps whole seconds cannot show a change within the same second. */
static uint64_t read_change_time(int descriptor)
{
    struct statx status;

    if (statx(descriptor, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_CTIME, &status) != 0 ||
        !(status.stx_mask & STATX_CTIME) || status.stx_ctime.tv_nsec == 0)
        return 0;
    return (uint64_t)status.stx_ctime.tv_sec * 1000000000 + status.stx_ctime.tv_nsec;
}

static bool describe(struct store_job *job, int descriptor)
{
    struct store_facts *facts = &job->facts;
    int is_read_only = 0;
    struct statx status;

    if (look_at(descriptor, "", &status) != 0 ||
        (S_ISBLK(status.stx_mode) && ioctl(descriptor, BLKGETSIZE64, &status.stx_size) != 0))
        return FAIL(&job->failure, "cannot examine %s: %s", job->path, strerror(errno));
    *facts = (struct store_facts){.size = status.stx_size};
    if (S_ISBLK(status.stx_mode)) {
        facts->identity.type = STORE_DEVICE;
        read_serial(&status, facts->identity.serial);
        /* A read-only device can still be opened for writing, and its page cache accepts writes. */
        return (job->flags & IO_OPEN_READ_ONLY) ||
               ioctl(descriptor, BLKROGET, &is_read_only) != 0 || !is_read_only ||
               FAIL(&job->failure,
                    "%s is a read-only device; make it writable, or set `read_only = true` for the "
                    "volume",
                    job->path);
    }
    facts->identity = (struct store_identity){.type = STORE_FILE, .inode = status.stx_ino};
    if (status.stx_mask & STATX_BTIME)
        facts->identity.birth_ns =
            (uint64_t)status.stx_btime.tv_sec * 1000000000 + status.stx_btime.tv_nsec;
    facts->mark = read_mark(descriptor);
    facts->change_time_ns = job->wants_change_time ? read_change_time(descriptor) : 0;
    if (job->is_new) {
        facts->is_blank = !facts->mark.volume_id && is_blank(descriptor);
        facts->format = find_format(descriptor);
    }
    return true;
}

/* It uses a second descriptor, so that the first still reports a write that fails here. */
static void drop_page_cache(int handle)
{
    int second = uring_disk_reopen(handle);

    if (second >= 0) {
        uring_disk_call(second, &(struct io_request){.action = IO_WRITE_BACK});
        close(second);
    }
    posix_fadvise(handle, 0, 0, POSIX_FADV_DONTNEED);
}

static int inspect(struct store_job *job)
{
    job->is_new = !is_open_on(job->handle, job->path);
    job->disk.handle = -EIO;
    if (job->is_new &&
        !os_open(job->path, job->flags, job->create_bytes, &job->disk, &job->failure))
        return job->disk.handle;
    if (job->is_new && job->drops_page_cache)
        drop_page_cache(job->disk.handle);
    if (describe(job, job->is_new ? job->disk.handle : job->handle))
        return 0;
    if (job->is_new)
        close(job->disk.handle);
    return -EIO;
}

static int connect_nbd(struct store_job *job)
{
    if (nbd_aio_connect_uri(job->nbd, job->path) == 0)
        return 0;
    failure_set(&job->failure, "%s", nbd_get_error());
    return -EIO;
}

int store_probe_run(struct store_job *job)
{
    switch (job->action) {
    case STORE_MARK:
        return write_mark(job);
    case STORE_EXAMINE:
        return cache_disk_examine(job);
    case STORE_EMPTY:
        return cache_disk_empty(job);
    case STORE_CONNECT:
        return connect_nbd(job);
    default:
        return inspect(job);
    }
}
