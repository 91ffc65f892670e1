#include "base/os.h"
#include "ctl/ctl.h"
#include "host/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

enum {
    POLL_MS = 10,
    RELEASE_MS = 3000,
};

static bool find_by_volume(const char *name, struct device *device, struct failure *failure)
{
    struct device found[DEVICES_MAX];
    size_t match_count = 0;

    for (size_t i = 0, count = kernel_list(found); i < count; i++) {
        if (strcmp(found[i].volume, name) == 0) {
            *device = found[i];
            match_count++;
        }
    }
    return match_count == 1 ||
           FAIL(failure, match_count ? "several devices have that volume; name one"
                                     : "that is neither an attached volume nor /dev/nbdX");
}

static bool find(const char *name, struct device *device, struct failure *failure)
{
    unsigned index;

    if (!kernel_parse_path(name, &index))
        return find_by_volume(name, device, failure);
    return kernel_describe(index, device) ||
           FAIL(failure, kernel_is_busy(index)
                             ? "`deferctl attach` did not make it; use `nbd-client -d`"
                             : "it is not attached");
}

static bool detach(const struct device *device, struct failure *failure)
{
    int descriptor, flush_error, result;
    char path[32];

    snprintf(path, sizeof path, "/dev/nbd%u", device->index);
    /* This fails while it or a partition is mounted, and keeps that from happening meanwhile. */
    descriptor = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (descriptor < 0 && errno == EBUSY)
        return FAIL(failure, "%s is mounted, or claimed by LVM or the like; unmount it first",
                    path);
    if (descriptor < 0)
        return FAIL(failure, "%s%s", strerror(errno), errno == EACCES ? "; run it as root" : "");
    /* A device that has failed takes no flush, and must still go. */
    flush_error = fsync(descriptor) == 0 ? 0 : errno;
    result = kernel_disconnect(device);
    close(descriptor);
    if (result == -EPERM)
        return FAIL(failure, "it needs CAP_SYS_ADMIN; run it as root");
    if (result < 0 && result != -ENODEV)
        return FAIL(failure, "%s; see `dmesg`", strerror(-result));
    for (int waited_ms = 0; waited_ms < RELEASE_MS && kernel_is_busy(device->index);
         waited_ms += POLL_MS)
        os_sleep_ms(POLL_MS);
    if (kernel_is_busy(device->index))
        fprintf(stderr, "deferctl: %s is free only once the programs that have it open close it\n",
                path);
    return !flush_error ||
           FAIL(failure, "%s is detached, but could not be flushed (%s); check its file system",
                path, strerror(flush_error));
}

int ctl_detach(struct invocation *call)
{
    struct failure failure;
    struct device device;

    if (!find(call->arguments[0], &device, &failure) || !detach(&device, &failure))
        return cli_fail(&call->cli, "detaching %s: %s", call->arguments[0], failure.text);
    return 0;
}
