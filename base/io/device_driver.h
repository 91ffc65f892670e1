/*
 * The interface to the kernel NBD devices that `deferctl attach` creates. The kernel stores a
 * string with each device, its *label*. The label is Defer's only record of the device, and lasts
 * exactly as long as the device does.
 */
#pragma once

#include "base/util.h"

#include <sys/uio.h>

enum {
    DEVICES_MAX = 256,
    DEVICE_LABEL_BYTES = 64 + 2 * NAME_BYTES,
};

#define DEVICE_FLUSHER_WARNING                                                                     \
    "PR_SET_IO_FLUSHER is refused (%s), so this host's devices may hang when memory is short; "    \
    "give the daemon CAP_SYS_RESOURCE"

struct device {
    unsigned index; /* the X of /dev/nbdX */
    uint64_t size;
    uint64_t serial; /* differs between devices that have had the same index; never 0 */

    /* The fields of the label. */
    uint64_t cluster_id, volume_id;
    uint64_t loss_count; /* the volume's loss count when the device was attached */
    char node[NAME_BYTES], volume[NAME_BYTES];
};

void device_write_label(const struct device *device, char label[DEVICE_LABEL_BYTES]);

/* Returns false if the label belongs to another program. */
bool device_read_label(struct device *device, const char *label);

enum device_action {
    DEVICE_LIST, /* fills `found` with all devices that have a label */
    /* Gives the device a new socket. The result is the handle of the socket's other end. If the
     * kernel has already failed the device's I/O, this disconnects it and fails with ETIMEDOUT. */
    DEVICE_CONNECT,
    DEVICE_RESIZE,
    DEVICE_FAIL,     /* disconnects it, so that all its I/O fails */
    DEVICE_PREFAULT, /* backs `ram` with real memory, and changes none of its bytes */
};

/* The job belongs to the driver from `submit` until `done`. */
struct device_job {
    /* Negative: an errno, which is ENODEV if that device is gone. */
    void (*done)(struct device_job *job, int result);
    enum device_action action;
    struct device device;
    uint64_t timeout_ms; /* how long a connected device waits for a daemon that hangs */
    /* Set by DEVICE_CONNECT: the errno from locking memory and from PR_SET_IO_FLUSHER, or 0. */
    int lock_error, flusher_error;
    struct iovec ram;
    size_t found_count;
    struct device found[DEVICES_MAX];
};

/* The driver runs one job at a time. */
struct device_driver {
    void (*submit)(struct device_driver *driver, struct device_job *job);
};
