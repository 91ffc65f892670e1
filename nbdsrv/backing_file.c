/* A file or block device as the backing store. */
#include "nbdsrv/backing.h"

#include <errno.h>

/* A longer write is better left to another thread, while this one receives the next. */
#define QUICK_BYTES (32 * KIB)

struct file_backing {
    struct backing backing;
    struct io *io;
    int handle;
    bool is_device;
    struct pool tasks;
    uint8_t *zeros; /* one block */
    uint64_t unsynced_bytes;
};

/* Zeroing takes the best way that the store has, and each failure leads to the next. */
enum zero_method {
    ZERO_BY_PUNCHING,
    ZERO_IN_PLACE,
    ZERO_BY_WRITING,
};

struct task {
    struct file_backing *file;
    struct op *op;
    void *context;
    enum zero_method method;
    struct range stages[3], *stage; /* what is left to zero */
    uint64_t step_end;
    struct io_request request;
    struct iovec parts[OP_PAGES_MAX];
};

static void task_end(struct io_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    struct file_backing *file = task->file;
    void *context = task->context;

    pool_give(&file->tasks, task);
    file->backing.ended(context, result);
}

static void probed(struct io_request *request, int result)
{
    struct op *op = container_of(request, struct task, request)->op;

    op->status_length = (uint32_t)request->length;
    op->status = result == 1 ? OP_STATUS_HOLE | OP_STATUS_ZERO : 0;
    task_end(request, result < 0 ? result : 0);
}

static void zero_step(struct task *task);

/* A device may zero in place by writing. */
static bool is_slow(const struct task *task)
{
    return task->method == ZERO_BY_WRITING ||
           (task->method == ZERO_IN_PLACE && task->file->is_device);
}

static void zero_step_done(struct io_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    bool is_unsupported =
        request->action != IO_WRITE && (result == -EOPNOTSUPP || result == -EINVAL);

    if (is_unsupported && task->op->kind == OP_TRIM) {
        task_end(request, 0);
        return;
    }
    if (is_unsupported)
        task->method++;
    else
        task->stage->start = task->step_end;
    if (result < 0 && !is_unsupported)
        task_end(request, result);
    else
        zero_step(task);
}

/* By way of a probe, as no op may end inside the call that submits it. */
static void zero_refused(struct io_request *request, int result)
{
    (void)result;
    task_end(request, -ENOTSUP);
}

static void zero_step(struct task *task)
{
    struct io_request *request = &task->request;
    struct range *stage = task->stage;

    while (stage->start == stage->end) {
        if (++stage == task->stages + COUNT_OF(task->stages)) {
            task_end(request, 0);
            return;
        }
    }
    task->stage = stage;
    *request = (struct io_request){.done = zero_step_done,
                                   .handle = task->file->handle,
                                   .offset = stage->start,
                                   .length = stage->end - stage->start,
                                   .parts = task->parts};
    task->step_end = stage->end;
    if (stage == task->stages && is_slow(task) && (task->op->flags & OP_FAST)) {
        request->done = zero_refused;
        request->action = IO_PROBE;
    } else if (stage == task->stages && task->method != ZERO_BY_WRITING) {
        request->action = task->method == ZERO_BY_PUNCHING ? IO_PUNCH : IO_ZERO;
    } else {
        task->step_end = stage->start + op_longest(OP_WRITE, stage->start, request->length);
        request->action = IO_WRITE;
        for (uint64_t at = stage->start; at < task->step_end; at = block_end(at, stage->end))
            task->parts[request->part_count++] =
                (struct iovec){task->file->zeros, block_end(at, stage->end) - at};
    }
    io_submit(task->file->io, request);
}

/* A block device zeros whole sectors only, so the ragged ends are written. They go last, so that a
 * refusal leaves all as it was. */
static void start_zero(struct task *task)
{
    uint64_t start = task->op->offset, end = op_end(task->op);
    uint64_t inner_start = min_u64(round_up(start, BLOCK_BYTES), end);
    uint64_t inner_end = max_u64(round_down(end, BLOCK_BYTES), inner_start);

    task->stages[0] = (struct range){inner_start, inner_end};
    task->stages[1] = (struct range){start, inner_start};
    task->stages[2] = (struct range){inner_end, end};
    task->stage = task->stages;
    task->method = task->op->flags & OP_KEEP_ALLOCATED ? ZERO_IN_PLACE : ZERO_BY_PUNCHING;
    zero_step(task);
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);
    struct task *task = pool_take(&file->tasks);

    task->file = file;
    task->op = op;
    task->context = context;
    file->unsynced_bytes += op_changes_data(op) ? op->length : 0;
    if (op->kind == OP_ZERO || op->kind == OP_TRIM) {
        start_zero(task);
        return;
    }
    task->request = (struct io_request){.done = task_end,
                                        .action = IO_SYNC,
                                        .handle = file->handle,
                                        .offset = op->offset,
                                        .length = op->length};
    if (op->kind == OP_STATUS) {
        task->request.done = probed;
        task->request.action = IO_PROBE;
    } else if (op->kind == OP_FLUSH) {
        task->request.may_block =
            backing->may_block && file->tasks.used == 1 && file->unsynced_bytes <= QUICK_BYTES;
        file->unsynced_bytes = 0;
    } else {
        task->request.action = op->kind == OP_READ ? IO_READ : IO_WRITE;
        task->request.may_block =
            backing->may_block && op->kind == OP_WRITE && op->length <= QUICK_BYTES;
        task->request.parts = task->parts;
        task->request.part_count = op_to_parts(op, 0, task->parts);
    }
    io_submit(file->io, &task->request);
}

static void measure(struct backing *backing)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);
    uint64_t size = io_measure(file->io, file->handle);

    if (size <= backing->size)
        return;
    backing->size = size;
    backing->grown(backing->user);
}

static void close_file(struct backing *backing)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);

    if (file->handle >= 0)
        io_close(file->io, file->handle);
    file->handle = -1;
}

void backing_file_use(struct backing *backing, const struct io_disk *disk)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);

    close_file(backing);
    backing->size = disk->size;
    file->handle = disk->handle;
    file->is_device = disk->is_device;
    file->unsynced_bytes = disk->size; /* for all that it knows */
}

struct backing *backing_file_create(struct io *io)
{
    struct file_backing *file = io_allocate(io, sizeof *file);

    file->backing = (struct backing){.width = BACKING_WIDTH,
                                     .alignment = 1,
                                     .submit = submit,
                                     .measure = measure,
                                     .close = close_file};
    file->io = io;
    file->handle = -1;
    file->zeros = io_allocate_blocks(io, 1);
    pool_init(&file->tasks, io, sizeof(struct task), BACKING_OPS_MAX);
    return &file->backing;
}
