#include "tests/sim/machine/kernel.h"

#include "tests/sim/machine/net.h"

#include <errno.h>

static int run(struct sim_kernel *kernel, struct device_job *job)
{
    if (job->action == DEVICE_LIST) {
        job->found[0] = kernel->device;
        job->found_count = kernel->has_device;
        return 0;
    }
    if (job->action == DEVICE_PREFAULT)
        return 0;
    if (!kernel->has_device || kernel->has_failed)
        return -ENODEV;
    if (job->action == DEVICE_RESIZE)
        kernel->device.size = job->device.size;
    kernel->has_failed = job->action == DEVICE_FAIL;
    kernel->connect_count += job->action == DEVICE_CONNECT;
    return job->action == DEVICE_CONNECT ? net_socket(&kernel->host->process->io, NULL) : 0;
}

static void delay_ended(struct io_timer *timer)
{
    struct sim_kernel *kernel = container_of(timer, struct sim_kernel, delay);

    kernel->job->done(kernel->job, run(kernel, kernel->job));
}

static void submit(struct device_driver *driver, struct device_job *job)
{
    struct sim_kernel *kernel = container_of(driver, struct sim_kernel, driver);
    struct io *io = &kernel->host->process->io;

    kernel->job = job;
    io_timer_set(io, &kernel->delay, io_now_ms(io) + sim_below(kernel->host->sim, 5));
}

struct device_driver *sim_kernel_serve(struct sim_kernel *kernel, struct sim_host *host)
{
    kernel->driver.submit = submit;
    kernel->host = host;
    kernel->delay = (struct io_timer){.fire = delay_ended};
    return &kernel->driver;
}
