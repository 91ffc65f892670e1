#include "nbdsrv/store/backing_rbd.h"

#include <errno.h>

struct task {
    struct rbd_backing *rbd;
    struct list link;
    void *context;
    uint64_t since_ms;
    int result; /* of a refused op */
    struct ceph_request request;
};

static void task_free(struct task *task)
{
    list_remove(&task->link);
    pool_give(&task->rbd->tasks, task);
}

static void refuse(struct rbd_backing *rbd, void *context, int result)
{
    struct task *task = pool_take(&rbd->tasks);

    *task = (struct task){.rbd = rbd, .context = context, .result = result};
    list_append(&rbd->refused, &task->link);
    io_soon(rbd->io, &rbd->refuse);
}

static void end_refused(struct io_task *refuse_task)
{
    struct rbd_backing *rbd = container_of(refuse_task, struct rbd_backing, refuse);
    struct task *task;

    while ((task = LIST_FRONT(&rbd->refused, struct task, link))) {
        void *context = task->context;
        int result = task->result;

        task_free(task);
        rbd->backing.ended(context, result);
    }
}

static void orphan(struct task *task)
{
    if (!task->request.op)
        return;
    task->request.op = NULL;
    refuse(task->rbd, task->context, -EIO);
}

static void request_done(struct ceph_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    struct rbd_backing *rbd = task->rbd;
    void *context = task->context;
    bool is_orphan;

    /* Detach first, so that no client sees the error. The client will retry at the next leader. */
    if (rbd->is_attached && (result == -ESHUTDOWN || result == -EROFS))
        rbd->fenced(rbd, result);
    is_orphan = !request->op;
    task_free(task);
    if (!is_orphan)
        rbd->backing.ended(context, result);
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    struct rbd_backing *rbd = container_of(backing, struct rbd_backing, backing);
    struct task *task;

    if (!rbd->is_attached) {
        refuse(rbd, context, -ENOTCONN);
        return;
    }
    /* librbd allocates zeros by writing them. */
    if ((op->flags & OP_FAST) && (op->flags & OP_KEEP_ALLOCATED)) {
        refuse(rbd, context, -ENOTSUP);
        return;
    }
    task = pool_take(&rbd->tasks);
    *task = (struct task){.rbd = rbd,
                          .context = context,
                          .since_ms = io_recent_ms(rbd->io),
                          .request = {request_done, op}};
    list_append(&rbd->running, &task->link);
    rbd->image->submit(rbd->image, &task->request);
}

void rbd_backing_attach(struct rbd_backing *rbd)
{
    ASSERT(rbd_backing_is_idle(rbd));
    rbd->is_attached = true;
}

void rbd_backing_detach(struct rbd_backing *rbd)
{
    rbd->is_attached = false;
    LIST_EACH (task, &rbd->running, struct task, link)
        orphan(task);
}

bool rbd_backing_is_idle(const struct rbd_backing *rbd)
{
    return list_is_empty(&rbd->running);
}

uint64_t rbd_backing_wait_ms(const struct rbd_backing *rbd)
{
    const struct task *oldest = LIST_FRONT(&rbd->running, struct task, link);

    return oldest ? io_now_ms(rbd->io) - oldest->since_ms : 0;
}

void rbd_backing_init(struct rbd_backing *rbd, struct io *io, struct ceph_image *image)
{
    rbd->backing = (struct backing){
        .width = BACKING_OPS_MAX, .alignment = 1, .is_durable = true, .submit = submit};
    rbd->io = io;
    rbd->image = image;
    rbd->refuse.run = end_refused;
    /* Each op may have been abandoned to librbd, and followed by another. */
    pool_init(&rbd->tasks, io, sizeof(struct task), 2 * (size_t)BACKING_OPS_MAX);
    list_init(&rbd->running);
    list_init(&rbd->refused);
}
