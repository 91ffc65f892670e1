#include "base/io/os.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <isa-l/crc64.h>
#include <libgen.h>
#include <limits.h>
#include <linux/magic.h>
#include <linux/major.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

/* The kernel frees a dead process's io_uring asynchronously, and holds its sockets and locks until
 * then. So retry for a while when an address or a disk is busy. */
enum {
    BUSY_TRIES = 100,
    BUSY_PAUSE_MS = 20,
};

enum {
    UNIX_BUFFER_BYTES = 1 << 20,
    KEEPALIVE_SECONDS = 60,
    KEEPALIVE_PROBES = 9,
};

uint64_t os_now_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

uint64_t os_now_ms(void)
{
    return os_now_us() / 1000;
}

uint64_t os_random(void)
{
    uint64_t value;

    while (getrandom(&value, sizeof value, 0) != sizeof value)
        ASSERT(errno == EINTR);
    return value;
}

void os_sleep_ms(uint64_t duration_ms)
{
    struct timespec pause = {(time_t)(duration_ms / 1000), (long)(duration_ms % 1000) * 1000000};

    nanosleep(&pause, NULL);
}

size_t os_resolve_all(const struct address *address, bool may_ask, struct os_endpoint *endpoints,
                      size_t capacity, struct failure *failure)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM,
                             .ai_flags = AI_NUMERICSERV | (may_ask ? 0 : AI_NUMERICHOST)};
    struct addrinfo *found;
    size_t count = 0;
    char port[8];
    int error;

    memset(endpoints, 0, capacity * sizeof *endpoints);
    if (address->port == 0) {
        struct sockaddr_un local = {.sun_family = AF_UNIX};

        text_copy(local.sun_path, sizeof local.sun_path, address->host);
        memcpy(&endpoints->storage, &local, sizeof local);
        endpoints->length = sizeof local;
        return 1;
    }
    snprintf(port, sizeof port, "%u", address->port);
    error = getaddrinfo(address->host, port, &hints, &found);
    if (error) {
        failure_set(failure, "cannot resolve %s: %s", address->host, gai_strerror(error));
        return 0;
    }
    for (const struct addrinfo *at = found; at && count < capacity; at = at->ai_next) {
        memcpy(&endpoints[count].storage, at->ai_addr, at->ai_addrlen);
        endpoints[count++].length = at->ai_addrlen;
    }
    freeaddrinfo(found);
    return count;
}

bool os_resolve(const struct address *address, struct os_endpoint *endpoint,
                struct failure *failure)
{
    return os_resolve_all(address, true, endpoint, 1, failure) > 0;
}

void os_tune_socket(int descriptor)
{
    /* A Unix socket refuses TCP_NODELAY. Unlike a TCP socket, it does not grow its buffer
     * itself. */
    if (setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0) {
        setsockopt(descriptor, SOL_SOCKET, SO_SNDBUF, &(int){UNIX_BUFFER_BYTES}, sizeof(int));
        return;
    }
    /* Without keepalive, connections from hosts that have lost power would stay open forever. */
    setsockopt(descriptor, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPIDLE, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPINTVL, &(int){KEEPALIVE_SECONDS}, sizeof(int));
    setsockopt(descriptor, IPPROTO_TCP, TCP_KEEPCNT, &(int){KEEPALIVE_PROBES}, sizeof(int));
}

/* Over TCP, a full close by the peer cannot be told from a half-close. */
bool os_has_hung_up(int descriptor)
{
    struct pollfd state = {.fd = descriptor, .events = POLLRDHUP};
    int family = AF_INET;

    if (poll(&state, 1, 0) <= 0)
        return false;
    getsockopt(descriptor, SOL_SOCKET, SO_DOMAIN, &family, &(socklen_t){sizeof family});
    return family != AF_UNIX || state.revents != POLLRDHUP;
}

void os_close(int descriptor)
{
    int family = AF_UNSPEC;

    getsockopt(descriptor, SOL_SOCKET, SO_DOMAIN, &family, &(socklen_t){sizeof family});
    if (family == AF_UNIX)
        shutdown(descriptor, SHUT_RDWR);
    close(descriptor);
}

/* Removes a socket file on which nobody listens, and nothing else. */
static void remove_stale_socket(const char *path, const struct os_endpoint *endpoint)
{
    struct stat status;
    int probe;

    if (lstat(path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return;
    if (connect(probe, (const struct sockaddr *)&endpoint->storage, endpoint->length) != 0 &&
        errno == ECONNREFUSED)
        unlink(path);
    close(probe);
}

static int bind_when_free(int descriptor, const struct address *address,
                          const struct os_endpoint *endpoint)
{
    for (int tries = 0; tries < BUSY_TRIES; tries++) {
        if (address->port == 0)
            remove_stale_socket(address->host, endpoint);
        if (bind(descriptor, (const struct sockaddr *)&endpoint->storage, endpoint->length) == 0)
            return listen(descriptor, SOMAXCONN) == 0 ? 0 : -errno;
        if (errno != EADDRINUSE)
            return -errno;
        os_sleep_ms(BUSY_PAUSE_MS);
    }
    return -EADDRINUSE;
}

bool os_listen(const struct address *address, int *descriptor, struct failure *failure)
{
    struct os_endpoint endpoint;
    int result;

    if (!os_resolve(address, &endpoint, failure))
        return false;
    *descriptor = socket(endpoint.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (*descriptor < 0)
        return FAIL(failure, "cannot listen on %s: %s", address->text, strerror(errno));
    setsockopt(*descriptor, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    fchmod(*descriptor, 0600); /* bind() gives a socket file this mode */
    result = address->port == 0 ? os_make_parents(address->host) : 0;
    if (result == 0)
        result = bind_when_free(*descriptor, address, &endpoint);
    if (result == 0)
        return true;
    close(*descriptor);
    return FAIL(failure, "cannot listen on %s: %s%s", address->text, strerror(-result),
                result == -EADDRINUSE ? "; stop what uses it, or choose another address" : "");
}

static int sync_parent(const char *path)
{
    char copy[PATH_MAX];
    int folder, result;

    text_copy(copy, sizeof copy, path);
    folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return -errno;
    result = fsync(folder) == 0 ? 0 : -errno;
    close(folder);
    return result;
}

int os_make_parents(const char *path)
{
    char prefix[PATH_MAX];

    if (!text_copy(prefix, sizeof prefix, path))
        return -ENAMETOOLONG;
    for (char *slash = strchr(prefix, '/'); slash; slash = strchr(slash + 1, '/')) {
        int result = 0;

        if (slash == prefix)
            continue;
        *slash = '\0';
        if (mkdir(prefix, 0700) == 0)
            result = sync_parent(prefix);
        else if (errno != EEXIST && access(prefix, F_OK) != 0)
            result = -errno;
        *slash = '/';
        if (result < 0)
            return result;
    }
    return 0;
}

/* The file appears whole or not at all, so a crash cannot leave one of the wrong size. */
static int create_file(const char *path, uint64_t size)
{
    char draft[PATH_MAX + 32];
    int result = os_make_parents(path), descriptor;

    if (result < 0)
        return result;
    snprintf(draft, sizeof draft, "%s.%d.new", path, getpid());
    descriptor = open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (descriptor < 0)
        return -errno;
    if (ftruncate(descriptor, (off_t)size) != 0 || fsync(descriptor) != 0 ||
        (link(draft, path) != 0 && errno != EEXIST))
        result = -errno;
    close(descriptor);
    unlink(draft);
    return result < 0 ? result : sync_parent(path);
}

/* Checks for a record lock, which QEMU takes instead of flock(). Defer takes none itself, as that
 * would keep `qemu-img` from inspecting the file. */
static bool has_record_lock(int descriptor, bool read_only)
{
    struct flock lock = {.l_type = read_only ? F_RDLCK : F_WRLCK, .l_whence = SEEK_SET};

    return fcntl(descriptor, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

/* Returns a locked descriptor, or a negative errno: EBUSY if somebody else has the disk. */
static int open_locked(const char *path, unsigned flags, bool is_device)
{
    bool read_only = flags & IO_OPEN_READ_ONLY;
    /* On a block device, O_EXCL refuses one that is mounted. */
    int mode = O_CLOEXEC | (read_only ? O_RDONLY : O_RDWR | (is_device ? O_EXCL : 0));
    int descriptor = open(path, mode), error;

    if (descriptor < 0)
        return -errno;
    if (flock(descriptor, (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0)
        error = errno == EWOULDBLOCK ? EBUSY : errno;
    else
        error = has_record_lock(descriptor, read_only) ? EBUSY : 0;
    if (error) {
        close(descriptor);
        return -error;
    }
    /* If the file system has no direct I/O, the page cache is as safe, only slower. overlayfs
     * accepts O_DIRECT even if the layer below does not, and then fails the next call. */
    if ((flags & IO_OPEN_DIRECT) && fcntl(descriptor, F_SETFL, O_DIRECT) == 0 &&
        lseek(descriptor, 0, SEEK_END) < 0)
        fcntl(descriptor, F_SETFL, 0);
    return descriptor;
}

enum {
    BOOT_ID_BYTES = 40
};

static bool read_boot_id(char text[BOOT_ID_BYTES])
{
    int boot = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    bool is_known = boot >= 0 && read(boot, text, BOOT_ID_BYTES) > 0;

    if (boot >= 0)
        close(boot);
    return is_known;
}

uint64_t os_boot_id(void)
{
    char text[BOOT_ID_BYTES] = "";

    read_boot_id(text);
    return crc64_ecma_refl(0, (const unsigned char *)text, sizeof text) | 1;
}

/* A lock excludes only processes that open the same inode under the same running kernel. It does
 * not cover a copy of the file. So the id is a hash of the boot id, device and inode. */
static uint64_t identify_lock(int descriptor)
{
    struct {
        char boot_id[BOOT_ID_BYTES];
        uint64_t device, inode;
    } facts = {0};
    struct stat status;

    if (!read_boot_id(facts.boot_id) || fstat(descriptor, &status) != 0)
        return os_random() | 1;
    facts.device = status.st_dev;
    facts.inode = status.st_ino;
    return crc64_ecma_refl(0, (const unsigned char *)&facts, sizeof facts) | 1;
}

/* Returns the first digit of a sysfs queue limit, or 0 if it is unknown. A partition uses the queue
 * of its disk. */
static char read_queue_limit(dev_t device, const char *name)
{
    char path[128], first = 0;
    int limit = -1;

    for (int is_partition = 0; limit < 0 && is_partition <= 1; is_partition++) {
        snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%squeue/%s", major(device), minor(device),
                 is_partition ? "../" : "", name);
        limit = open(path, O_RDONLY | O_CLOEXEC);
    }
    if (limit < 0)
        return 0;
    if (read(limit, &first, 1) != 1)
        first = 0;
    close(limit);
    return first;
}

/* A loop device passes a punch on to its backing file. */
static enum io_punch punch_of_device(dev_t device)
{
    if (read_queue_limit(device, "write_zeroes_max_bytes") == '0')
        return IO_PUNCH_IS_REFUSED;
    if (major(device) == LOOP_MAJOR ||
        read_queue_limit(device, "write_zeroes_unmap_max_bytes") > '0')
        return IO_PUNCH_FREES;
    return IO_PUNCH_MAY_ALLOCATE;
}

static bool is_in_ram(int descriptor)
{
    struct statfs system;

    return fstatfs(descriptor, &system) == 0 &&
           (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC);
}

static bool is_on_fuse(int descriptor)
{
    struct statfs system;

    return fstatfs(descriptor, &system) == 0 && system.f_type == FUSE_SUPER_MAGIC;
}

bool os_open(const char *path, unsigned flags, uint64_t create_bytes, struct io_disk *disk,
             struct failure *failure)
{
    struct stat status;

    if ((flags & IO_OPEN_CREATE) && stat(path, &status) != 0 && errno == ENOENT) {
        int result = create_file(path, create_bytes);

        if (result < 0)
            return FAIL(failure, "cannot create %s: %s", path, strerror(-result));
    }
    if (stat(path, &status) != 0)
        return FAIL(failure, "cannot open %s: %s", path, strerror(errno));
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return FAIL(failure, "%s is neither a file nor a block device", path);
    for (int tries = 1;; tries++) {
        disk->handle = open_locked(path, flags, S_ISBLK(status.st_mode));
        if (disk->handle != -EBUSY || tries == BUSY_TRIES)
            break;
        os_sleep_ms(BUSY_PAUSE_MS);
    }
    if (disk->handle == -EBUSY)
        return FAIL(failure, "%s is in use by another process, or mounted; stop that first", path);
    if (disk->handle < 0)
        return FAIL(failure, "cannot open %s: %s", path, strerror(-disk->handle));
    disk->size = (uint64_t)lseek(disk->handle, 0, SEEK_END);
    disk->lock_id = identify_lock(disk->handle);
    disk->is_device = S_ISBLK(status.st_mode);
    disk->punch = disk->is_device ? punch_of_device(status.st_rdev) : IO_PUNCH_FREES;
    disk->is_volatile = !disk->is_device && is_in_ram(disk->handle);
    disk->is_fuse = !disk->is_device && is_on_fuse(disk->handle);
    return true;
}

bool os_identify(const char *path, char type[NAME_BYTES])
{
    blkid_probe probe = blkid_new_probe_from_filename(path);
    const char *found = NULL;

    if (!probe)
        return false;
    blkid_probe_enable_partitions(probe, 1);
    if (blkid_do_fullprobe(probe) == 0 &&
        blkid_probe_lookup_value(probe, "TYPE", &found, NULL) != 0)
        blkid_probe_lookup_value(probe, "PTTYPE", &found, NULL);
    if (found)
        text_copy(type, NAME_BYTES, found);
    blkid_free_probe(probe);
    return found != NULL;
}

void os_make_private(int descriptor)
{
    struct stat status;

    if (fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode) && (status.st_mode & 077))
        fchmod(descriptor, status.st_mode & 0700);
}

bool os_probe(int descriptor, uint64_t offset, uint64_t *length)
{
    off_t data = lseek(descriptor, (off_t)offset, SEEK_DATA);
    off_t end = data == (off_t)offset ? lseek(descriptor, data, SEEK_HOLE) : data;

    if (data < 0)
        return errno == ENXIO; /* nothing but hole up to the end */
    if (end > (off_t)offset)
        *length = min_u64(*length, (uint64_t)end - offset);
    return data != (off_t)offset;
}
