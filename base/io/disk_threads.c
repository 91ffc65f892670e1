#include "base/io/disk_threads.h"

#include "base/io/uring_disk.h"
#include "base/pool.h"

#include <unistd.h>

/* A thread belongs to a handle number, and is reused for the next disk that gets that number. */
struct disk_thread {
    struct list link;
    int handle;
    int second_handle; /* used only by the thread; see uring_disk_reopen(); negative until needed */
    struct worker worker;
    struct pool calls;
};

struct disk_call {
    struct work_item item;
    struct disk_thread *thread;
    struct io_request *request; /* NULL to close the disk */
    int result;
};

static bool needs_second_handle(const struct io_request *request)
{
    return request->action == IO_WRITE_BACK || (request->action == IO_READ && request->is_direct);
}

bool disk_threads_needed(const struct io_request *request)
{
    return request->needs_own_thread || request->action == IO_PROBE || needs_second_handle(request);
}

static int run_request(struct disk_thread *thread, struct io_request *request)
{
    if (!needs_second_handle(request))
        return uring_disk_call(thread->handle, request);
    if (thread->second_handle < 0)
        thread->second_handle = uring_disk_reopen(thread->handle);
    return thread->second_handle < 0 ? thread->second_handle
                                     : uring_disk_call(thread->second_handle, request);
}

static void work(struct work_item *item)
{
    struct disk_call *call = container_of(item, struct disk_call, item);
    struct disk_thread *thread = call->thread;

    if (call->request) {
        call->result = run_request(thread, call->request);
        return;
    }
    if (thread->second_handle >= 0)
        close(thread->second_handle);
    thread->second_handle = -1;
    close(thread->handle);
}

static void work_done(struct work_item *item)
{
    struct disk_call *call = container_of(item, struct disk_call, item);
    struct io_request *request = call->request;
    int result = call->result;

    pool_give(&call->thread->calls, call);
    if (request)
        request->done(request, result);
}

static struct disk_thread *thread_for(struct disk_threads *threads, int handle)
{
    struct disk_thread *added;

    LIST_EACH (thread, &threads->all, struct disk_thread, link) {
        if (thread->handle == handle)
            return thread;
    }
    added = io_allocate(threads->io, sizeof *added);
    added->handle = handle;
    added->second_handle = -1;
    /* Leave room for closes too, which can pile up while their completions wait for the loop. */
    pool_init(&added->calls, threads->io, sizeof(struct disk_call),
              2 * (size_t)IO_OWN_THREAD_REQUESTS_MAX);
    worker_start(&added->worker, &threads->mailbox);
    list_append(&threads->all, &added->link);
    return added;
}

static void submit(struct disk_threads *threads, int handle, struct io_request *request)
{
    struct disk_thread *thread = thread_for(threads, handle);
    struct disk_call *call = pool_take(&thread->calls);

    *call = (struct disk_call){
        .item = {.work = work, .done = work_done}, .thread = thread, .request = request};
    if (thread->worker.has_thread) {
        worker_send(&thread->worker, &call->item);
        return;
    }
    /* The thread could not be started. Blocking the loop is better than failing the request. */
    work(&call->item);
    mailbox_post(&threads->mailbox, &call->item);
}

void disk_threads_submit(struct disk_threads *threads, struct io_request *request)
{
    submit(threads, request->handle, request);
}

void disk_threads_close(struct disk_threads *threads, int handle)
{
    submit(threads, handle, NULL);
}

void disk_threads_init(struct disk_threads *threads, struct io *io)
{
    threads->io = io;
    list_init(&threads->all);
    ASSERT(mailbox_open(&threads->mailbox, io) == 0);
}

void disk_threads_release(struct disk_threads *threads)
{
    LIST_EACH (thread, &threads->all, struct disk_thread, link) {
        worker_stop_or_exit(&thread->worker);
        if (thread->second_handle >= 0)
            close(thread->second_handle);
    }
    mailbox_close(&threads->mailbox);
}
