#include "base/io/os.h"
#include "conf/parse.h"
#include "ctl/common/unit_name.h"
#include "ctl/ctl.h"
#include "host/device/crash_guard.h"
#include "host/device/links.h"
#include "host/device/nbd_netlink.h"
#include "host/device/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    POLL_MS = 10,
    RELEASE_MS = 3000,
};

/* `node` may be NULL. Returns how many devices match. */
static size_t find_by_volume(const char *name, const char *node, struct device *device)
{
    struct device found[DEVICES_MAX];
    size_t match_count = 0;

    for (size_t i = 0, count = kernel_list(found); i < count; i++) {
        if (strcmp(found[i].volume, name) == 0 && (!node || strcmp(found[i].node, node) == 0)) {
            *device = found[i];
            match_count++;
        }
    }
    return match_count;
}

/* A unit must stop even if the config has become unreadable. */
static size_t find_by_instance(const struct invocation *call, struct device *device)
{
    struct conf conf = conf_defaults();
    struct failure ignored;
    bool has_conf = conf_load(&conf, cli_conf_path(&call->cli), &ignored);
    struct unit_name name = unit_name_volume(call->arguments[0], has_conf ? &conf : NULL);

    conf_free(&conf);
    return find_by_volume(name.text, call->name, device);
}

/* `name` may be a symbolic link, such as one in /dev/defer. */
static bool parse_path(const char *name, unsigned *index)
{
    char target[PATH_MAX];

    return kernel_parse_path(name, index) ||
           (strncmp(name, "/dev/", 5) == 0 && realpath(name, target) &&
            kernel_parse_path(target, index));
}

static bool find(const struct invocation *call, struct device *device, struct failure *failure)
{
    const char *name = call->arguments[0];
    size_t match_count;
    unsigned index;

    if (!call->unit && parse_path(name, &index))
        return kernel_describe(index, device) ||
               FAIL(failure, kernel_is_busy(index)
                                 ? "`deferctl attach` did not make it; use `nbd-client -d`"
                                 : "it is not attached");
    match_count =
        call->unit ? find_by_instance(call, device) : find_by_volume(name, call->name, device);
    return match_count == 1 ||
           FAIL(failure, match_count ? "several devices have that volume; name one"
                                     : "that is neither an attached volume nor /dev/nbdX");
}

static bool disconnect(const struct device *device, bool is_forced, struct failure *failure)
{
    int result = device_guard_disconnect(device, is_forced);

    if (result == -EPERM)
        return FAIL(failure, "it needs CAP_SYS_ADMIN; run it as root");
    if (result < 0 && result != -ENODEV)
        return FAIL(failure, "%s; see `dmesg`", strerror(-result));
    if (result == 0)
        device_links_remove(device->index);
    return true;
}

static void await_release(const struct device *device, int limit_ms)
{
    for (int waited_ms = 0; waited_ms < limit_ms && kernel_is_busy(device->index);
         waited_ms += POLL_MS)
        os_sleep_ms(POLL_MS);
    if (kernel_is_busy(device->index))
        fprintf(stderr, "deferctl: %s is free only once the programs that have it open close it\n",
                kernel_path(device->index).text);
}

static bool detach(const struct device *device, struct failure *failure)
{
    struct kernel_path path = kernel_path(device->index);
    int descriptor, flush_error;
    bool is_disconnected;

    /* O_EXCL fails if the device or a partition is mounted, and prevents new mounts while open. */
    descriptor = open(path.text, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (descriptor < 0 && errno == EBUSY)
        return FAIL(failure, "%s is mounted, or claimed by LVM or the like; unmount it first",
                    path.text);
    if (descriptor < 0)
        return FAIL(failure, "%s%s", strerror(errno), errno == EACCES ? "; run it as root" : "");
    /* If deferd has died without a guard, the flush would wait forever behind the requests that
     * were sent to it, so requeue them. Skip that if the device has timed out and shows no request,
     * because it would only wait again. */
    if (kernel_has_requests(device->index) || device_probe(device) == 0)
        kernel_requeue(device);
    /* A failed device cannot be flushed, but must still be detached. */
    flush_error = fsync(descriptor) == 0 ? 0 : errno;
    is_disconnected = disconnect(device, false, failure);
    close(descriptor);
    if (!is_disconnected)
        return false;
    await_release(device, RELEASE_MS);
    return !flush_error ||
           FAIL(failure, "%s is detached, but could not be flushed (%s); check its file system",
                path.text, strerror(flush_error));
}

/* Does not open the device, because even open() can wait for I/O. */
static bool force(const struct device *device, struct failure *failure)
{
    if (!disconnect(device, true, failure))
        return false;
    await_release(device, RELEASE_MS / 10);
    return true;
}

int ctl_detach(struct invocation *call)
{
    struct failure failure;
    struct device device;

    if (!find(call, &device, &failure) || !(call->force ? force : detach)(&device, &failure))
        return cli_fail(&call->cli, "detaching %s: %s", call->arguments[0], failure.text);
    return 0;
}
