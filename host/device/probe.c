#include "host/device/probe.h"

#include "base/io/os.h"
#include "host/device/nbd_netlink.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    SAMPLE_MS = 4,
    BLOCKED_SAMPLES = 10,   /* in a row */
    UNCLEAR_SAMPLES = 1500, /* twice the time that the kernel takes to requeue requests */
};

/* The child. It writes a byte to `report` once the device is open, and exits with an errno. */
_Noreturn static void read_last_sector(const struct device *device, int report)
{
    _Alignas(BLOCK_BYTES) char sector[KERNEL_SECTOR_BYTES];
    int descriptor;

    dup2(report, STDOUT_FILENO);
    close(STDIN_FILENO);
    closefrom(STDERR_FILENO);
    descriptor = open(kernel_path(device->index).text, O_RDONLY | O_DIRECT);
    if (descriptor < 0 || write(STDOUT_FILENO, "", 1) != 1)
        _exit(errno);
    /* A direct read waits for writeback of its page. Avoid the first page, which is a
     * superblock. */
    _exit(pread(descriptor, sector, sizeof sector, (off_t)(device->size - sizeof sector)) < 0
              ? ETIMEDOUT
              : 0);
}

/* Returns 1 in an uninterruptible sleep, 0 in any other state, or a negative errno. */
static int is_blocked(pid_t pid)
{
    char path[32], text[128] = "", *name_end;
    int descriptor;

    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return -errno;
    name_end = read(descriptor, text, sizeof text - 1) > 0 ? strrchr(text, ')') : NULL;
    close(descriptor);
    return name_end && strncmp(name_end, ") D", 3) == 0;
}

/* Waits until the child exits or stays blocked. Opening a failed device scans its partitions, and
 * the scan waits for any writeback that is stuck in flight. So if the device has requests, a child
 * that is blocked in open() proves nothing, and the result is -EBUSY. */
static int watch(const struct device *device, pid_t child, int report)
{
    unsigned blocked_count = 0;
    bool was_open = false;
    int status;

    while (waitpid(child, &status, WNOHANG) != child) {
        bool is_open = poll(&(struct pollfd){report, POLLIN, 0}, 1, 0) == 1;
        int state = is_blocked(child);

        if (state < 0)
            return state;
        blocked_count = state && is_open == was_open ? blocked_count + 1 : 0;
        was_open = is_open;
        if (blocked_count >= BLOCKED_SAMPLES && (is_open || !kernel_has_requests(device->index)))
            return 0;
        if (blocked_count >= UNCLEAR_SAMPLES)
            return -EBUSY;
        os_sleep_ms(SAMPLE_MS);
    }
    return WIFEXITED(status) ? -WEXITSTATUS(status) : -EINTR;
}

static int probe(const struct device *device)
{
    int report[2], result;
    pid_t child;

    if (pipe2(report, O_CLOEXEC) != 0)
        return -errno;
    child = fork();
    if (child == 0)
        read_last_sector(device, report[1]);
    result = child < 0 ? -errno : watch(device, child, report[0]);
    close(report[0]);
    close(report[1]);
    return result;
}

int device_probe(const struct device *device)
{
    int result = probe(device);

    return result == -EBUSY ? -ETIMEDOUT : result;
}

void device_requeue(const struct device *device)
{
    int result;

    /* The probe's read would make an idle device fail. */
    if (!kernel_has_requests(device->index))
        return;
    result = probe(device);
    if (result == 0)
        kernel_requeue(device);
    else if (result == -EBUSY)
        kernel_disconnect(device); /* a requeue would hide a possible failure */
}
