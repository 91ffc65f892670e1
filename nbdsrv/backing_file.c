/* A file or block device as the backing store. */
#include "nbdsrv/backing.h"

#include <errno.h>

/* A longer write is better left to another thread, while this one receives the next. */
#define QUICK_BYTES (32 * KIB)

struct file_backing {
    struct backing backing;
    struct io *io;
    int handle;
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
    uint64_t offset, step_end;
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

static void zero_step_done(struct io_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    bool is_unsupported =
        request->action != IO_WRITE && (result == -EOPNOTSUPP || result == -EINVAL);

    if (is_unsupported && task->op->kind == OP_TRIM) {
        task_end(request, 0);
    } else if (is_unsupported) {
        task->method++;
        zero_step(task);
    } else if (result == 0 && task->step_end < op_end(task->op)) {
        task->offset = task->step_end;
        zero_step(task);
    } else {
        task_end(request, result);
    }
}

/* A block device zeros whole sectors only, so the ragged ends are written. */
static void zero_step(struct task *task)
{
    struct io_request *request = &task->request;
    uint64_t offset = task->offset, end = op_end(task->op);
    bool is_ragged = offset % BLOCK_BYTES != 0 || end - offset < BLOCK_BYTES;

    *request = (struct io_request){.done = zero_step_done,
                                   .handle = task->file->handle,
                                   .offset = offset,
                                   .parts = task->parts};
    if (!is_ragged && task->method != ZERO_BY_WRITING) {
        task->step_end = round_down(end, BLOCK_BYTES);
        request->action = task->method == ZERO_BY_PUNCHING ? IO_PUNCH : IO_ZERO;
        request->length = task->step_end - offset;
    } else {
        task->step_end = is_ragged ? block_end(offset, end)
                                   : offset + op_longest(OP_WRITE, offset, end - offset);
        request->action = IO_WRITE;
        for (uint64_t at = offset; at < task->step_end; at = block_end(at, end))
            task->parts[request->part_count++] =
                (struct iovec){task->file->zeros, block_end(at, end) - at};
    }
    io_submit(task->file->io, request);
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
        task->offset = op->offset;
        task->method = op->flags & OP_KEEP_ALLOCATED ? ZERO_IN_PLACE : ZERO_BY_PUNCHING;
        zero_step(task);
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

struct backing *backing_open_file(struct io *io, const struct conf_volume *volume, bool may_create,
                                  struct failure *failure)
{
    unsigned flags = (volume->read_only ? IO_OPEN_READ_ONLY : 0) |
                     (may_create && volume->size ? IO_OPEN_CREATE : 0);
    struct file_backing *file;
    struct io_disk disk;

    if (!io_open(io, volume->backing, flags, volume->size, &disk, failure))
        return NULL;
    file = io_allocate(io, sizeof *file);
    file->backing = (struct backing){
        .size = disk.size, .width = BACKING_WIDTH, .alignment = 1, .submit = submit};
    file->io = io;
    file->handle = disk.handle;
    file->unsynced_bytes = disk.size; /* for all that it knows */
    file->zeros = io_allocate_blocks(io, 1);
    pool_init(&file->tasks, io, sizeof(struct task), BACKING_OPS_MAX);
    return &file->backing;
}
