/*
 * An NBD server as the backing store. Servers give each connection a few threads, so under load it
 * opens more, if the server allows that. A flush goes to each one that has taken a write.
 */
#include "nbdsrv/backing_nbd_task.h"

enum {
    REMOTES_MAX = BACKING_OPS_MAX / BACKING_WIDTH,
    TASKS_MAX = BACKING_OPS_MAX + REMOTES_MAX,
    BUSY_TASKS =
        BACKING_BACKGROUND_SHARE(BACKING_WIDTH) - 1, /* background work alone can get there */
};

struct nbd_backing {
    struct backing backing;
    struct remotes shared;
    struct remote remotes[REMOTES_MAX];
    struct pool tasks;
    uint8_t *buffers;
    struct list answered;
    size_t flush_count; /* tasks of the flush in flight */
    int flush_result;
};

static void task_end(struct nbd_backing *nbd, struct nbd_task *task, int result)
{
    bool is_flush = task->op->kind == OP_FLUSH;
    void *context = task->context;

    task->remote->task_count--;
    task->remote->has_unflushed |= result == 0 && op_changes_data(task->op);
    pool_give(&nbd->tasks, task);
    if (is_flush && nbd->flush_result == 0)
        nbd->flush_result = result;
    if (!is_flush || --nbd->flush_count == 0)
        nbd->backing.ended(context, is_flush ? nbd->flush_result : result);
}

static void task_start(struct nbd_backing *nbd, struct remote *remote, struct op *op, void *context)
{
    struct nbd_task *task = pool_take(&nbd->tasks);

    task->remote = remote;
    task->op = op;
    task->buffer = nbd->buffers + pool_index(&nbd->tasks, task) * NBD_TASK_BUFFER_BYTES;
    task->answered = &nbd->answered;
    task->context = context;
    remote->task_count++;
    nbd_task_start(task);
    io_soon(nbd->shared.io, &nbd->shared.pump);
}

/* The first that has threads to spare, which keeps flushes few; or else the least busy, and then
 * another connection begins. */
static struct remote *choose_remote(struct nbd_backing *nbd)
{
    struct remote *best = nbd->remotes, *spare = NULL;

    for (struct remote *at = nbd->remotes; at < nbd->remotes + REMOTES_MAX; at++) {
        if (at->is_ready && at->task_count < BUSY_TASKS)
            return at;
        if (!at->is_ready)
            spare = spare ? spare : at;
        else if (!best->is_ready || at->task_count < best->task_count)
            best = at;
    }
    if (spare && best->is_ready && best->can_share)
        remote_offer_work(spare);
    return best;
}

static void start_flush(struct nbd_backing *nbd, struct op *op, void *context)
{
    struct remote *any = choose_remote(nbd);

    ASSERT(nbd->flush_count == 0);
    nbd->flush_result = 0;
    for (struct remote *at = nbd->remotes; at < nbd->remotes + REMOTES_MAX; at++) {
        if (at->has_unflushed) {
            at->has_unflushed = false;
            nbd->flush_count++;
            task_start(nbd, at, op, context);
        }
    }
    if (nbd->flush_count == 0) {
        nbd->flush_count++;
        task_start(nbd, any, op, context);
    }
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);

    if (op->kind == OP_FLUSH)
        start_flush(nbd, op, context);
    else
        task_start(nbd, choose_remote(nbd), op, context);
}

static void pump(struct io_task *pump_task)
{
    struct nbd_backing *nbd = container_of(pump_task, struct nbd_backing, shared.pump);
    struct nbd_task *task;

    while ((task = LIST_FRONT(&nbd->answered, struct nbd_task, link))) {
        int result;

        /* First, so that what a dying connection failed is known for that. */
        remote_check(task->remote);
        list_remove(&task->link);
        result = nbd_task_advance(task);
        if (result <= 0)
            task_end(nbd, task, result);
    }
    for (size_t i = 0; i < REMOTES_MAX; i++) {
        remote_check(&nbd->remotes[i]);
        remote_await_events(&nbd->remotes[i]);
    }
    nbd->backing.width = BACKING_WIDTH * max_u64(nbd->shared.ready_count, 1);
}

/* Only a new connection learns a new size. */
static void measure(struct backing *backing)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);

    nbd->shared.may_grow = true;
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_close(&nbd->remotes[i]);
    remote_offer_work(nbd->remotes);
}

static void close_backing(struct backing *backing)
{
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_close(&container_of(backing, struct nbd_backing, backing)->remotes[i]);
}

static struct nbd_backing *create(struct io *io, const struct conf_volume *volume)
{
    struct nbd_backing *nbd = io_allocate(io, sizeof *nbd);

    *nbd = (struct nbd_backing){
        .backing = {.width = BACKING_WIDTH,
                    .connection = BACKING_CONNECTING,
                    .submit = submit,
                    .measure = measure,
                    .close = close_backing},
        .shared = {.io = io, .volume = volume, .backing = &nbd->backing, .pump.run = pump},
        .buffers = io_allocate(io, (size_t)TASKS_MAX * NBD_TASK_BUFFER_BYTES),
    };
    pool_init(&nbd->tasks, io, sizeof(struct nbd_task), TASKS_MAX);
    list_init(&nbd->answered);
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_init(&nbd->remotes[i], &nbd->shared);
    nbd->remotes->is_first = true;
    return nbd;
}

struct backing *backing_open_nbd(struct io *io, const struct conf_volume *volume,
                                 struct failure *failure)
{
    struct nbd_backing *nbd = create(io, volume);

    return remote_connect_first(nbd->remotes, failure) ? &nbd->backing : NULL;
}

struct backing *backing_start_nbd(struct io *io, const struct conf_volume *volume, uint64_t size,
                                  bool may_grow)
{
    struct nbd_backing *nbd = create(io, volume);

    nbd->backing.size = size;
    nbd->shared.may_grow = may_grow;
    remote_connect_soon(nbd->remotes);
    return &nbd->backing;
}
