/* Runs each image's jobs on a thread, as librbd has no asynchronous calls for them. */
#include "host/rbd/driver.h"

#include "host/rbd/image.h"

#include <string.h>
#include <unistd.h>

struct rbd_driver {
    struct ceph_driver driver;
    struct io *io;
};

static void work(struct work_item *item)
{
    struct rbd_image *image = container_of(item, struct rbd_image, item);
    struct ceph_job *job = image->job;

    image->result = 0;
    if (job->action == CEPH_OPEN)
        image->result = image_open(image, job);
    else if (job->action == CEPH_CLOSE)
        image_close(image);
    else
        image->result = image_run_record_job(image, job);
}

static void done(struct work_item *item)
{
    struct rbd_image *image = container_of(item, struct rbd_image, item);
    struct ceph_job *job = image->job;

    image->job = NULL;
    job->done(job, image->result);
}

static void refuse(struct io_task *task)
{
    done(&container_of(task, struct rbd_image, refusal)->item);
}

/* Call this only once the loop runs. A thread inherits the signal mask, and the daemon has blocked
 * its signals by then. */
static int start_threads(struct rbd_image *image)
{
    int result = image->mailbox.io ? 0 : mailbox_open(&image->mailbox, image->io);

    if (result == 0 && !image->jobs.has_thread)
        result = worker_start(&image->jobs, &image->mailbox);
    if (result == 0 && !image->probes.has_thread)
        result = worker_start(&image->probes, &image->mailbox);
    return result;
}

static void run(struct ceph_image *base, struct ceph_job *job)
{
    struct rbd_image *image = container_of(base, struct rbd_image, image);

    image->job = job;
    image->result = start_threads(image);
    if (image->result == 0) {
        worker_send(&image->jobs, &image->item);
        return;
    }
    failure_set(&job->failure, "cannot start a thread for Ceph: %s; raise the process's limits",
                strerror(-image->result));
    io_soon(image->io, &image->refusal);
}

/* Exits the process if the image is open or has a job. Closing blocks for as long as Ceph is
 * unreachable, and the threads must not use freed memory. */
static void release(struct io_task *task)
{
    struct rbd_image *image = container_of(task, struct rbd_image, release);

    if (image->job || image->cluster)
        _exit(image->io->exit_code);
    worker_stop(&image->jobs);
    worker_stop(&image->probes);
    mailbox_close(&image->mailbox);
}

static struct ceph_image *create(struct ceph_driver *base, const struct ceph_options *options)
{
    struct io *io = container_of(base, struct rbd_driver, driver)->io;
    struct rbd_image *image = io_allocate(io, sizeof *image);

    image->image = (struct ceph_image){run, image_submit};
    image->io = io;
    image->options = *options;
    image->item = (struct work_item){.work = work, .done = done};
    image->refusal.run = refuse;
    image->release.run = release;
    io_at_release(io, &image->release);
    return &image->image;
}

struct ceph_driver *ceph_driver_create(struct io *io)
{
    struct rbd_driver *driver = io_allocate(io, sizeof *driver);

    *driver = (struct rbd_driver){{create}, io};
    return &driver->driver;
}
