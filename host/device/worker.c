#include "host/device/worker.h"

#include "host/device/crash_guard.h"
#include "host/device/links.h"
#include "host/device/nbd_netlink.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

struct device_worker {
    struct device_driver driver;
    struct io *io;
    struct io_request finished;
    struct io_task release;
    pthread_t thread;
    bool has_thread;

    /* The thread owns these until it is joined. */
    struct device_job *job;
    int result;
};

static int connect_device(struct device_job *job)
{
    int result;

    /* Paging this process in could wait for the device. */
    job->lock_error = mlockall(MCL_CURRENT | MCL_ONFAULT) == 0 ? 0 : errno;
    /* This thread has inherited the flag, unless the kernel refused it at startup. */
    job->flusher_error = prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0 ? 0 : errno;
    result = device_guard_connect(&job->device, job->timeout_ms);
    if (result >= 0)
        device_links_add(&job->device); /* an older deferctl does not create the links */
    if (result == -ETIMEDOUT)
        device_links_remove(job->device.index);
    return result;
}

static void run_job(struct device_worker *worker)
{
    struct device_job *job = worker->job;

    worker->result = 0;
    switch (job->action) {
    case DEVICE_LIST:
        job->found_count = kernel_list(job->found);
        device_links_prune();
        break;
    case DEVICE_CONNECT:
        worker->result = connect_device(job);
        break;
    case DEVICE_RESIZE:
        worker->result = kernel_resize(&job->device);
        break;
    case DEVICE_FAIL:
        worker->result = device_guard_disconnect(&job->device, false);
        if (worker->result == 0)
            device_links_remove(job->device.index);
        break;
    case DEVICE_PREFAULT:
        if (madvise(job->ram.iov_base, job->ram.iov_len, MADV_POPULATE_WRITE) != 0)
            worker->result = -errno;
        break;
    }
}

static void *run_thread(void *context)
{
    struct device_worker *worker = context;

    run_job(worker);
    eventfd_write(worker->finished.handle, 1);
    return NULL;
}

static void finished(struct io_request *request, int result)
{
    struct device_worker *worker = container_of(request, struct device_worker, finished);
    eventfd_t count;

    (void)result;
    if (eventfd_read(request->handle, &count) != 0) {
        io_submit(worker->io, request);
        return;
    }
    if (worker->has_thread)
        pthread_join(worker->thread, NULL);
    worker->has_thread = false;
    worker->job->done(worker->job, worker->result);
}

static void submit(struct device_driver *driver, struct device_job *job)
{
    struct device_worker *worker = container_of(driver, struct device_worker, driver);
    pthread_attr_t attributes;

    worker->job = job;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 512 * KIB);
    /* Listing touches only sysfs and the links, so it needs no thread. */
    if (job->action == DEVICE_LIST) {
        run_thread(worker);
    } else {
        int error = pthread_create(&worker->thread, &attributes, run_thread, worker);

        worker->has_thread = error == 0;
        if (error) {
            worker->result = -error;
            eventfd_write(worker->finished.handle, 1);
        }
    }
    pthread_attr_destroy(&attributes);
    io_submit(worker->io, &worker->finished);
}

/* Exits the process if the thread is still blocked, so that the thread cannot use freed memory. */
static void release(struct io_task *task)
{
    struct device_worker *worker = container_of(task, struct device_worker, release);

    if (worker->has_thread &&
        pthread_timedjoin_np(worker->thread, NULL, &(struct timespec){time(NULL) + 2, 0}) != 0)
        _exit(worker->io->exit_code);
    close(worker->finished.handle);
}

struct device_driver *device_worker_create(struct io *io)
{
    struct device_worker *worker = io_allocate(io, sizeof *worker);

    worker->driver.submit = submit;
    worker->io = io;
    worker->finished = (struct io_request){.done = finished,
                                           .action = IO_POLL,
                                           .handle = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC),
                                           .length = POLLIN};
    ASSERT(worker->finished.handle >= 0);
    worker->release.run = release;
    io_at_release(io, &worker->release);
    return &worker->driver;
}
