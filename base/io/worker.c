#include "base/io/worker.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

static void mailbox_ready(struct io_request *request, int result)
{
    struct mailbox *mailbox = container_of(request, struct mailbox, poll);
    struct list items;
    eventfd_t count;

    (void)result;
    eventfd_read(request->handle, &count);
    io_submit(mailbox->io, request);
    list_init(&items);
    pthread_mutex_lock(&mailbox->mutex);
    list_splice(&items, &mailbox->items);
    pthread_mutex_unlock(&mailbox->mutex);
    LIST_EACH (item, &items, struct work_item, link) {
        list_remove(&item->link);
        item->done(item);
    }
}

int mailbox_open(struct mailbox *mailbox, struct io *io)
{
    int handle = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);

    if (handle < 0)
        return -errno;
    mailbox->io = io;
    mailbox->poll = (struct io_request){
        .done = mailbox_ready, .action = IO_POLL, .handle = handle, .length = POLLIN};
    pthread_mutex_init(&mailbox->mutex, NULL);
    list_init(&mailbox->items);
    io_submit(io, &mailbox->poll);
    return 0;
}

void mailbox_post(struct mailbox *mailbox, struct work_item *item)
{
    bool was_empty;

    pthread_mutex_lock(&mailbox->mutex);
    was_empty = list_is_empty(&mailbox->items);
    list_append(&mailbox->items, &item->link);
    pthread_mutex_unlock(&mailbox->mutex);
    if (was_empty)
        eventfd_write(mailbox->poll.handle, 1);
}

void mailbox_close(struct mailbox *mailbox)
{
    if (mailbox->io)
        close(mailbox->poll.handle);
}

static void *work(void *context)
{
    struct worker *worker = context;

    for (;;) {
        struct work_item *item;

        pthread_mutex_lock(&worker->mutex);
        while (!(item = LIST_FRONT(&worker->items, struct work_item, link)) && !worker->is_ending)
            pthread_cond_wait(&worker->wakeup, &worker->mutex);
        if (item)
            list_remove(&item->link);
        pthread_mutex_unlock(&worker->mutex);
        if (!item)
            return NULL;
        item->work(item);
        mailbox_post(worker->mailbox, item);
    }
}

int worker_start(struct worker *worker, struct mailbox *mailbox)
{
    sigset_t all, before;
    int error;

    worker->mailbox = mailbox;
    pthread_mutex_init(&worker->mutex, NULL);
    pthread_cond_init(&worker->wakeup, NULL);
    list_init(&worker->items);
    /* Block all signals in the worker, so that only the loop's thread gets them. */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    error = pthread_create(&worker->thread, NULL, work, worker);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    worker->has_thread = error == 0;
    return -error;
}

void worker_send(struct worker *worker, struct work_item *item)
{
    pthread_mutex_lock(&worker->mutex);
    list_append(&worker->items, &item->link);
    pthread_cond_signal(&worker->wakeup);
    pthread_mutex_unlock(&worker->mutex);
}

static void ask_to_end(struct worker *worker)
{
    pthread_mutex_lock(&worker->mutex);
    worker->is_ending = true;
    pthread_cond_signal(&worker->wakeup);
    pthread_mutex_unlock(&worker->mutex);
}

void worker_stop(struct worker *worker)
{
    if (!worker->has_thread)
        return;
    ask_to_end(worker);
    pthread_join(worker->thread, NULL);
}

void worker_stop_or_exit(struct worker *worker)
{
    struct timespec deadline;

    if (!worker->has_thread)
        return;
    ask_to_end(worker);
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += 1;
    if (pthread_timedjoin_np(worker->thread, NULL, &deadline) != 0)
        _exit(worker->mailbox->io->exit_code);
}
