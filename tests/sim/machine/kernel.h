/* Simulates a host's nbd kernel driver with one device. The device sends no requests. It only
 * records whether it was connected, resized or failed. */
#pragma once

#include "base/io/device_driver.h"
#include "tests/sim/machine/sim.h"

/* Ready when zeroed. */
struct sim_kernel {
    bool has_device, has_failed;
    struct device device;
    uint64_t connect_count;

    struct device_driver driver;
    struct sim_host *host;
    struct device_job *job;
    struct io_timer delay;
};

/* Returns the driver for the process that has just started on the host. */
struct device_driver *sim_kernel_serve(struct sim_kernel *kernel, struct sim_host *host);
