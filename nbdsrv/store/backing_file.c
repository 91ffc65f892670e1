/* Uses a file or block device as the backing store. */
#include "nbdsrv/store/backing.h"
#include "nbdsrv/store/error_isolation.h"
#include "nbdsrv/store/zeroing.h"

#include <errno.h>

/* A longer write goes to another thread, so that this one can receive the next request. */
#define QUICK_BYTES (32 * KIB)

#define CHECK_BYTES (256 * KIB)

_Static_assert((int)BACKING_OPS_MAX <= (int)IO_OWN_THREAD_REQUESTS_MAX,
               "each op may need the thread");

struct file_backing {
    struct backing backing;
    struct io *io;
    int handle;
    bool is_device;
    struct zero_means means;
    struct error_isolation isolation;
    struct pool tasks;
    uint8_t *zeros;       /* one block */
    uint8_t *check_bytes; /* for `checking` */
    struct task *checking;
    struct list checks; /* trims that wait to read */
    uint64_t unsynced_bytes;
};

struct task {
    struct file_backing *file;
    struct op *op;
    void *context;
    struct zeroing zeroing;
    struct list link; /* in `checks` */
    struct io_request request;
    struct iovec parts[OP_PAGES_MAX];
};

static void task_end(struct io_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    struct file_backing *file = task->file;
    const struct op *op = task->op;
    void *context = task->context;

    pool_give(&file->tasks, task);
    error_isolation_take_end(&file->isolation, op, context, result);
}

static void probed(struct io_request *request, int result)
{
    struct op *op = container_of(request, struct task, request)->op;

    op->status_length = (uint32_t)request->length;
    op->status = result == 1 ? OP_STATUS_HOLE | OP_STATUS_ZERO : 0;
    task_end(request, result < 0 ? result : 0);
}

static void submit_request(struct task *task)
{
    struct file_backing *file = task->file;
    struct io_request *request = &task->request;
    bool is_change =
        request->action == IO_WRITE || request->action == IO_PUNCH || request->action == IO_ZERO;

    request->needs_own_thread = file->backing.has_other_volumes && is_change && !file->is_device;
    request->needs_worker = file->backing.has_other_volumes && request->action != IO_DISCARD;
    io_submit(file->io, request);
}

/* Zeroes and trims. */

static void step_done(struct io_request *request, int result);

static void prepare_step(struct task *task, enum io_action action)
{
    struct range step = task->zeroing.step;

    task->request = (struct io_request){.done = step_done,
                                        .action = action,
                                        .handle = task->file->handle,
                                        .offset = step.start,
                                        .length = step.end - step.start,
                                        .parts = task->parts};
}

static uint64_t bytes_left(const struct task *task)
{
    return op_end(task->op) - task->zeroing.step.start;
}

/* The trim with the least left goes first. With round robin, many large trims would all end
 * late. */
static void start_next_check(struct file_backing *file)
{
    struct task *task = LIST_FRONT(&file->checks, struct task, link);
    struct range wide;

    if (!task || file->checking)
        return;
    LIST_EACH (other, &file->checks, struct task, link)
        task = bytes_left(other) < bytes_left(task) ? other : task;
    list_remove(&task->link);
    file->checking = task;
    wide = range_widen(task->zeroing.step, BLOCK_BYTES);
    prepare_step(task, IO_READ);
    task->request.offset = wide.start;
    task->request.is_direct = task->zeroing.action == ZERO_READ;
    task->parts[task->request.part_count++] = (struct iovec){
        task->file->check_bytes, min_u64(wide.end, task->file->backing.size) - wide.start};
    submit_request(task);
}

static void start_writing(struct task *task)
{
    struct range step = task->zeroing.step;

    prepare_step(task, IO_WRITE);
    for (uint64_t at = step.start; at < step.end; at = block_end(at, step.end))
        task->parts[task->request.part_count++] =
            (struct iovec){task->file->zeros, block_end(at, step.end) - at};
    submit_request(task);
}

static void start_command(struct task *task)
{
    static const enum io_action actions[] = {[ZERO_PUNCH] = IO_PUNCH,
                                             [ZERO_IN_PLACE] = IO_ZERO,
                                             [ZERO_DISCARD] = IO_DISCARD,
                                             [ZERO_PROBE] = IO_PROBE};

    prepare_step(task, actions[task->zeroing.action]);
    submit_request(task);
}

/* EIO and ENOSPC may come from any earlier write, and the next flush handles those. */
static void written_back(struct io_request *request, int result)
{
    if (result == 0 || result == -EIO || result == -ENOSPC)
        start_command(container_of(request, struct task, request));
    else
        step_done(request, -ENOTSUP);
}

static void start_step(struct task *task)
{
    struct file_backing *file = task->file;

    if (task->zeroing.action == ZERO_READ || task->zeroing.action == ZERO_READ_CACHED) {
        list_append(&file->checks, &task->link);
        start_next_check(file);
    } else if (task->zeroing.action == ZERO_WRITE) {
        start_writing(task);
    } else if (file->is_device) {
        /* Write the page cache back first, or a command that the device refuses would bring older
         * data back. */
        prepare_step(task, IO_WRITE_BACK);
        task->request.done = written_back;
        submit_request(task);
    } else {
        start_command(task);
    }
}

static void step_done(struct io_request *request, int result)
{
    struct task *task = container_of(request, struct task, request);
    struct file_backing *file = task->file;
    struct range *step = &task->zeroing.step;

    if (request->action == IO_PROBE)
        step->end = step->start + request->length;
    result = zeroing_advance(&task->zeroing, result, file->check_bytes + step->start % BLOCK_BYTES);
    if (file->checking == task)
        file->checking = NULL;
    if (result > 0) {
        file->backing.advanced_ms = task->op->advanced_ms = io_now_ms(file->io);
        start_step(task);
    }
    start_next_check(file);
    if (result <= 0)
        task_end(request, result);
}

/* The refusal goes through a probe, because no op may end inside the call that submits it. */
static void zero_refused(struct io_request *request, int result)
{
    (void)result;
    task_end(request, -ENOTSUP);
}

static void start_zero(struct task *task)
{
    if (zeroing_begin(&task->zeroing, task->op, task->file->means) > 0) {
        start_step(task);
        return;
    }
    task->request = (struct io_request){.done = zero_refused,
                                        .action = IO_PROBE,
                                        .handle = task->file->handle,
                                        .offset = task->op->offset,
                                        .length = task->op->length};
    submit_request(task);
}

/* A device zeros whole sectors only, and may zero in place by writing. */
static struct zero_means means_of(const struct io_disk *disk)
{
    uint64_t punch = disk->punch == IO_PUNCH_IS_REFUSED ? 0 : bit(ZERO_PUNCH);

    return (struct zero_means){
        .offered = punch | bit(ZERO_IN_PLACE) | bit(disk->is_device ? ZERO_DISCARD : ZERO_PROBE),
        .fast = punch | (disk->is_device ? 0 : bit(ZERO_IN_PLACE)),
        .punch_frees = disk->punch == IO_PUNCH_FREES,
        .has_page_cache = true,
        .unit = BLOCK_BYTES,
        .command_bytes_max = ZERO_COMMAND_BYTES,
        .data_bytes_max = CHECK_BYTES,
    };
}

/* The store. */

static void start(struct backing *backing, struct op *op, void *context)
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
    submit_request(task);
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    error_isolation_submit(&container_of(backing, struct file_backing, backing)->isolation, op,
                           context);
}

void backing_file_grow(struct backing *backing, uint64_t size)
{
    if (size <= backing->size)
        return;
    backing->size = size;
    backing->grown(backing->user);
}

static void measure(struct backing *backing)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);

    if (file->handle >= 0)
        backing_file_grow(backing, io_measure(file->io, file->handle));
}

static void close_file(struct backing *backing)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);

    if (file->handle >= 0)
        io_close_store(file->io, file->handle);
    file->handle = -1;
}

void backing_file_use(struct backing *backing, const struct io_disk *disk)
{
    struct file_backing *file = container_of(backing, struct file_backing, backing);

    close_file(backing);
    backing->size = disk->size;
    file->handle = disk->handle;
    file->is_device = disk->is_device;
    file->means = means_of(disk);
    file->unsynced_bytes = disk->size; /* assume that all of it is unsynced */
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
    file->isolation.backing = &file->backing;
    file->isolation.start = start;
    file->handle = -1;
    file->zeros = io_allocate_blocks(io, 1);
    file->check_bytes = io_allocate_blocks(io, CHECK_BYTES / BLOCK_BYTES);
    list_init(&file->checks);
    pool_init(&file->tasks, io, sizeof(struct task), BACKING_OPS_MAX);
    return &file->backing;
}
