#include "nbdsrv/store/backing_nbd_task.h"

#include <errno.h>
#include <string.h>

static uint64_t unit_of(const struct nbd_task *task)
{
    return task->remote->shared->backing->alignment;
}

static bool is_zeroing(const struct nbd_task *task)
{
    return task->op->kind == OP_ZERO || task->op->kind == OP_TRIM;
}

/* libnbd may not be called from its own callbacks. */
static void answer(struct nbd_task *task, int result)
{
    struct remotes *shared = task->remote->shared;

    task->result = result;
    list_move(task->answered, &task->link);
    io_soon(shared->io, &shared->pump);
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int command_done(void *context, int *error)
{
    answer(context, -*error);
    return 1;
}

static nbd_completion_callback on_done(struct nbd_task *task)
{
    return (nbd_completion_callback){.callback = command_done, .user_data = task};
}

static void check_sent(struct nbd_task *task, int64_t cookie)
{
    if (cookie == -1 && task->remote->is_leaving)
        answer(task, -ENOTCONN);
    else if (cookie == -1)
        answer(task, nbd_get_errno() ? -nbd_get_errno() : -EIO);
}

/* Data. */

static uint8_t *piece_bytes(const struct nbd_task *task)
{
    return task->buffer + (task->piece.start - task->wide.start);
}

static void send_read(struct nbd_task *task)
{
    check_sent(task,
               nbd_aio_pread(task->remote->handle, task->buffer, task->wide.end - task->wide.start,
                             task->wide.start, on_done(task), 0));
}

static void send_write(struct nbd_task *task)
{
    size_t length = task->piece.end - task->piece.start;

    if (task->op->kind == OP_WRITE)
        op_copy_out(task->op, task->piece.start - task->op->offset, piece_bytes(task), length);
    else
        memset(piece_bytes(task), 0, length);
    task->is_writing_edges = false;
    check_sent(task,
               nbd_aio_pwrite(task->remote->handle, task->buffer, task->wide.end - task->wide.start,
                              task->wide.start, on_done(task), 0));
}

static void start_transfer(struct nbd_task *task, bool is_write)
{
    task->wide = range_widen(task->piece, unit_of(task));
    task->is_writing_edges = is_write && !range_covers(task->piece, task->wide);
    if (is_write && !task->is_writing_edges)
        send_write(task);
    else
        send_read(task);
}

static void start_next_transfer(struct nbd_task *task)
{
    uint64_t start = task->piece.end;

    task->piece =
        (struct range){start, min_u64(op_end(task->op), round_down(start, unit_of(task)) +
                                                            task->remote->payload_bytes_max)};
    start_transfer(task, task->op->kind == OP_WRITE);
}

/* Block status. */

/* NOLINTBEGIN(readability-non-const-parameter): libnbd's signature */
static int take_extents(void *context, const char *name, uint64_t offset, uint32_t *pairs,
                        size_t count, int *error)
/* NOLINTEND(readability-non-const-parameter) */
{
    struct nbd_task *task = context;

    (void)name;
    (void)error;
    if (count >= 2 && offset + pairs[0] > task->piece.start) {
        task->piece.end = min_u64(task->piece.end, offset + pairs[0]);
        task->status = pairs[1] & (OP_STATUS_HOLE | OP_STATUS_ZERO);
    }
    return 0;
}

/* Shortens the piece to its first extent. Reporting all of it as data is always correct. */
static void start_status(struct nbd_task *task)
{
    const struct remote *remote = task->remote;

    task->status = 0;
    if (!remote->can_tell_status) {
        answer(task, 0);
        return;
    }
    task->wide = range_widen(task->piece, unit_of(task));
    task->wide.end = min_u64(task->wide.end, task->wide.start + remote->command_bytes_max);
    task->piece.end = min_u64(task->piece.end, task->wide.end);
    check_sent(task, nbd_aio_block_status(
                         remote->handle, task->wide.end - task->wide.start, task->wide.start,
                         (nbd_extent_callback){.callback = take_extents, .user_data = task},
                         on_done(task), LIBNBD_CMD_FLAG_REQ_ONE));
}

/* Zeroes and trims. */

static struct zero_means means_for(const struct nbd_task *task)
{
    const struct remote *remote = task->remote;
    const struct op *op = task->op;
    uint64_t zero = bit(op->flags & OP_KEEP_ALLOCATED ? ZERO_IN_PLACE : ZERO_PUNCH);
    bool is_aligned = (op->offset | op->length) % unit_of(task) == 0;

    return (struct zero_means){
        .offered = (remote->can_zero ? zero : 0) | (remote->can_trim ? bit(ZERO_DISCARD) : 0) |
                   (remote->can_tell_status ? bit(ZERO_PROBE) : 0),
        .fast = remote->can_zero_fast && is_aligned ? zero : 0,
        .unit = unit_of(task),
        .command_bytes_max = remote->command_bytes_max,
        .data_bytes_max = remote->payload_bytes_max,
    };
}

static void start_zero_step(struct nbd_task *task)
{
    enum zero_action action = task->zeroing.action;
    struct range step = task->piece = task->zeroing.step;
    struct nbd_handle *handle = task->remote->handle;
    uint32_t flags = (action == ZERO_IN_PLACE ? LIBNBD_CMD_FLAG_NO_HOLE : 0) |
                     (task->op->flags & OP_FAST ? LIBNBD_CMD_FLAG_FAST_ZERO : 0);

    if (action == ZERO_WRITE || action == ZERO_READ)
        start_transfer(task, action == ZERO_WRITE);
    else if (action == ZERO_PROBE)
        start_status(task);
    else if (action == ZERO_DISCARD)
        check_sent(task, nbd_aio_trim(handle, step.end - step.start, step.start, on_done(task), 0));
    else
        check_sent(task,
                   nbd_aio_zero(handle, step.end - step.start, step.start, on_done(task), flags));
}

static int advance_zeroing(struct nbd_task *task, int result)
{
    struct zeroing *zeroing = &task->zeroing;

    zeroing->step = task->piece;
    if (zeroing->action == ZERO_PROBE && result == 0)
        result = (task->status & OP_STATUS_ZERO) != 0;
    result =
        zeroing_advance(zeroing, result, zeroing->action == ZERO_READ ? piece_bytes(task) : NULL);
    if (result > 0)
        start_zero_step(task);
    return result;
}

/* The task. */

static void refuse(struct nbd_task *task, int result)
{
    task->is_refused = true;
    answer(task, result);
}

void nbd_task_start(struct nbd_task *task)
{
    const struct remote *remote = task->remote;
    struct op *op = task->op;

    task->piece = (struct range){op->offset, op->kind == OP_STATUS ? op_end(op) : op->offset};
    if (!remote->is_ready)
        refuse(task, -ENOTCONN);
    else if (op->kind == OP_READ || op->kind == OP_WRITE)
        start_next_transfer(task);
    else if (op->kind == OP_STATUS)
        start_status(task);
    else if (op->kind == OP_FLUSH && remote->can_flush)
        check_sent(task, nbd_aio_flush(remote->handle, on_done(task), 0));
    else if (op->kind == OP_FLUSH)
        answer(task, 0);
    else if (zeroing_begin(&task->zeroing, op, means_for(task)) > 0)
        start_zero_step(task);
    else
        refuse(task, -ENOTSUP);
}

static int advance(struct nbd_task *task)
{
    struct op *op = task->op;
    int result = task->remote->is_ready ? task->result : -ENOTCONN;

    if (result == -ESHUTDOWN) {
        result = -ENOTCONN;
        remote_leave(task->remote);
    }
    if (task->is_refused || result == -ENOTCONN)
        return result;
    if (result == 0 && task->is_writing_edges) {
        send_write(task);
        return 1;
    }
    if (is_zeroing(task))
        return advance_zeroing(task, result);
    if (op->kind == OP_STATUS) {
        op->status = task->status;
        op->status_length = (uint32_t)(task->piece.end - op->offset);
        return result;
    }
    if (result == 0 && op->kind == OP_READ)
        op_copy_in(op, task->piece.start - op->offset, piece_bytes(task),
                   task->piece.end - task->piece.start);
    if (result < 0 || task->piece.end == op_end(op))
        return result;
    start_next_transfer(task);
    return 1;
}

int nbd_task_advance(struct nbd_task *task)
{
    struct remotes *shared = task->remote->shared;
    int result = advance(task);

    if (result > 0)
        shared->backing->advanced_ms = task->op->advanced_ms = io_now_ms(shared->io);
    return result;
}
