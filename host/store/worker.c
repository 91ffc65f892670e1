#include "host/store/worker.h"

#include "base/io/worker.h"
#include "host/store/probe.h"

#include <libnbd.h>
#include <unistd.h>

enum {
    /* One thread serves all stores. Another starts if the queue does not move for this long. */
    QUEUE_MS = 50,
};

struct store_worker {
    struct store_driver driver;
    struct io *io;
    struct mailbox mailbox;
    struct list threads, queue;
    struct io_timer queue_timer;
    struct io_task release;
};

struct thread {
    struct store_worker *pool;
    struct list link;
    struct worker worker;
    struct work_item item;
    struct store_job *job; /* NULL while it is idle */
    int result;
};

static void dispatch(struct store_worker *pool)
{
    LIST_EACH (thread, &pool->threads, struct thread, link) {
        if (thread->job || list_is_empty(&pool->queue))
            continue;
        thread->job = LIST_FRONT(&pool->queue, struct store_job, link);
        list_remove(&thread->job->link);
        worker_send(&thread->worker, &thread->item);
        io_timer_cancel(pool->io, &pool->queue_timer);
    }
    if (!list_is_empty(&pool->queue))
        io_timer_by(pool->io, &pool->queue_timer,
                    list_is_empty(&pool->threads) ? 0 : io_now_ms(pool->io) + QUEUE_MS);
}

static void work(struct work_item *item)
{
    struct thread *thread = container_of(item, struct thread, item);

    thread->result = store_probe_run(thread->job);
}

static void work_done(struct work_item *item)
{
    struct thread *thread = container_of(item, struct thread, item);
    struct store_job *job = thread->job;

    thread->job = NULL;
    job->done(job, thread->result);
    dispatch(thread->pool);
}

static void add_thread(struct io_timer *timer)
{
    struct store_worker *pool = container_of(timer, struct store_worker, queue_timer);
    struct thread *thread = io_allocate(pool->io, sizeof *thread);
    struct store_job *job = LIST_FRONT(&pool->queue, struct store_job, link);

    thread->pool = pool;
    thread->item = (struct work_item){.work = work, .done = work_done};
    if (worker_start(&thread->worker, &pool->mailbox) == 0) {
        list_append(&pool->threads, &thread->link);
    } else if (job) { /* Blocking the loop is better than serving no volume. */
        list_remove(&job->link);
        job->done(job, store_probe_run(job));
    }
    dispatch(pool);
}

static void submit(struct store_driver *driver, struct store_job *job)
{
    struct store_worker *pool = container_of(driver, struct store_worker, driver);

    list_append(&pool->queue, &job->link);
    dispatch(pool);
}

static int call(struct store_driver *driver, struct store_job *job)
{
    (void)driver;
    return store_probe_run(job);
}

/* Exits the process if a hung store blocks a thread, so that the thread cannot use freed memory. */
static void release(struct io_task *task)
{
    struct store_worker *pool = container_of(task, struct store_worker, release);

    LIST_EACH (thread, &pool->threads, struct thread, link) {
        worker_stop_or_exit(&thread->worker);
        if (thread->job)
            nbd_close(thread->job->nbd);
    }
    LIST_EACH (job, &pool->queue, struct store_job, link)
        nbd_close(job->nbd);
    mailbox_close(&pool->mailbox);
}

struct store_driver *store_worker_create(struct io *io)
{
    struct store_worker *pool = io_allocate(io, sizeof *pool);

    pool->driver = (struct store_driver){submit, call};
    pool->io = io;
    pool->queue_timer.fire = add_thread;
    pool->release.run = release;
    list_init(&pool->threads);
    list_init(&pool->queue);
    ASSERT(mailbox_open(&pool->mailbox, io) == 0);
    io_at_release(io, &pool->release);
    return &pool->driver;
}
