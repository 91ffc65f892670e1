/*
 * An NBD server as the backing store. Servers give each connection a few threads, so under load it
 * opens more, if the server allows that. A flush goes to each one that has taken a write.
 */
#include "nbdsrv/remote.h"

#include <errno.h>
#include <string.h>

enum {
    BUFFER_BYTES = OP_PAGES_MAX * BLOCK_BYTES,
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
    struct list answered; /* libnbd may not be called from its own callbacks */
    size_t flush_count;   /* tasks of the flush in flight */
    int flush_result;
};

/* An op goes out piece by piece, and a piece that the server could not take as it is is widened. */
struct task {
    struct nbd_backing *nbd;
    struct remote *remote;
    struct op *op;
    void *context;
    struct list link;
    int result;
    struct range piece, wide;
    bool is_reading;
};

static uint8_t *buffer_of(const struct task *task)
{
    return task->nbd->buffers + pool_index(&task->nbd->tasks, task) * BUFFER_BYTES;
}

static void answer(struct task *task, int result)
{
    task->result = result;
    list_move(&task->nbd->answered, &task->link);
    io_soon(task->nbd->shared.io, &task->nbd->shared.pump);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int command_done(void *context, int *error)
{
    answer(context, -*error);
    return 1;
}

static nbd_completion_callback on_done(struct task *task)
{
    return (nbd_completion_callback){.callback = command_done, .user_data = task};
}

static void check_sent(struct task *task, int64_t cookie)
{
    if (cookie == -1 && task->remote->is_leaving)
        answer(task, -ENOTCONN);
    else if (cookie == -1)
        answer(task, nbd_get_errno() ? -nbd_get_errno() : -EIO);
}

static void write_piece(struct task *task)
{
    uint8_t *start = buffer_of(task) + (task->piece.start - task->wide.start);
    size_t length = task->piece.end - task->piece.start;

    if (task->op->kind == OP_WRITE)
        op_copy_out(task->op, task->piece.start - task->op->offset, start, length);
    else
        memset(start, 0, length);
    task->is_reading = false;
    check_sent(task, nbd_aio_pwrite(task->remote->handle, buffer_of(task),
                                    task->wide.end - task->wide.start, task->wide.start,
                                    on_done(task), 0));
}

/* NOLINTBEGIN(readability-non-const-parameter): libnbd's signature */
static int take_extents(void *context, const char *name, uint64_t offset, uint32_t *pairs,
                        size_t count, int *error)
/* NOLINTEND(readability-non-const-parameter) */
{
    struct op *op = ((struct task *)context)->op;

    (void)name;
    (void)error;
    if (count >= 2 && offset + pairs[0] > op->offset) {
        op->status_length = (uint32_t)min_u64(op->length, offset + pairs[0] - op->offset);
        op->status = pairs[1] & (OP_STATUS_HOLE | OP_STATUS_ZERO);
    }
    return 0;
}

/* "It is all data" is always a true answer. */
static void start_status(struct task *task)
{
    const struct remote *remote = task->remote;
    struct op *op = task->op;
    struct range wide =
        range_widen((struct range){op->offset, op_end(op)}, task->nbd->backing.alignment);

    task->piece.end = op_end(op);
    op->status_length = op->length;
    op->status = 0;
    if (remote->can_tell_status)
        check_sent(task, nbd_aio_block_status(
                             remote->handle, wide.end - wide.start, wide.start,
                             (nbd_extent_callback){.callback = take_extents, .user_data = task},
                             on_done(task), LIBNBD_CMD_FLAG_REQ_ONE));
    else
        answer(task, 0);
}

/* Returns false if this part of the op has to be written as data. */
static bool start_without_data(struct task *task)
{
    const struct remote *remote = task->remote;
    const struct op *op = task->op;
    uint64_t unit = task->nbd->backing.alignment, start = round_up(task->piece.start, unit);
    uint64_t length = round_down(op_end(op), unit) - min_u64(start, round_down(op_end(op), unit));

    if ((op->flags & OP_FAST) && !(remote->can_zero_fast && length == op->length)) {
        answer(task, -ENOTSUP);
        return true;
    }
    if (op->kind == OP_ZERO && remote->can_zero && start == task->piece.start && length > 0) {
        task->piece.end = start + length;
        check_sent(task,
                   nbd_aio_zero(remote->handle, length, start, on_done(task),
                                (op->flags & OP_KEEP_ALLOCATED ? LIBNBD_CMD_FLAG_NO_HOLE : 0) |
                                    (op->flags & OP_FAST ? LIBNBD_CMD_FLAG_FAST_ZERO : 0)));
        return true;
    }
    if (op->kind == OP_STATUS) {
        start_status(task);
        return true;
    }
    if (op->kind != OP_FLUSH && op->kind != OP_TRIM)
        return false;
    task->piece.end = op_end(op);
    if (op->kind == OP_FLUSH && remote->can_flush)
        check_sent(task, nbd_aio_flush(remote->handle, on_done(task), 0));
    else if (op->kind == OP_TRIM && remote->can_trim && length > 0)
        check_sent(task, nbd_aio_trim(remote->handle, length, start, on_done(task), 0));
    else
        answer(task, 0);
    return true;
}

static void start_piece(struct task *task)
{
    const struct remote *remote = task->remote;
    uint64_t unit = task->nbd->backing.alignment, start = task->piece.end;
    uint64_t most =
        task->op->kind == OP_ZERO && remote->can_zero ? unit : remote->payload_bytes_max;

    task->piece.start = start;
    task->is_reading = false;
    if (!remote->is_ready) {
        answer(task, -ENOTCONN);
        return;
    }
    if (start_without_data(task))
        return;
    task->piece.end = min_u64(op_end(task->op), round_down(start, unit) + most);
    task->wide = range_widen(task->piece, unit);
    task->is_reading = task->op->kind == OP_READ || !range_covers(task->piece, task->wide);
    if (task->is_reading)
        check_sent(task,
                   nbd_aio_pread(remote->handle, buffer_of(task), task->wide.end - task->wide.start,
                                 task->wide.start, on_done(task), 0));
    else
        write_piece(task);
}

static void task_end(struct task *task, int result)
{
    struct nbd_backing *nbd = task->nbd;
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

static void piece_answered(struct task *task)
{
    const struct op *op = task->op;
    int result = task->remote->is_ready ? task->result : -ENOTCONN;

    if (result == -ESHUTDOWN) {
        result = -ENOTCONN;
        remote_leave(task->remote);
    }
    if (result == 0 && task->is_reading && op->kind != OP_READ) {
        write_piece(task);
        return;
    }
    if (result == 0 && task->is_reading)
        op_copy_in(op, task->piece.start - op->offset,
                   buffer_of(task) + (task->piece.start - task->wide.start),
                   task->piece.end - task->piece.start);
    if (result == 0 && task->piece.end < op_end(op))
        start_piece(task);
    else
        task_end(task, result);
}

static void task_start(struct nbd_backing *nbd, struct remote *remote, struct op *op, void *context)
{
    struct task *task = pool_take(&nbd->tasks);

    *task = (struct task){
        .nbd = nbd, .remote = remote, .op = op, .context = context, .piece.end = op->offset};
    remote->task_count++;
    start_piece(task);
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
    struct task *task;

    while ((task = LIST_FRONT(&nbd->answered, struct task, link))) {
        /* First, so that what a dying connection failed is known for that. */
        remote_check(task->remote);
        list_remove(&task->link);
        piece_answered(task);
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
        .buffers = io_allocate(io, (size_t)TASKS_MAX * BUFFER_BYTES),
    };
    pool_init(&nbd->tasks, io, sizeof(struct task), TASKS_MAX);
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
