/*
 * An NBD server as the backing store, through libnbd, on one connection: a flush covers only the
 * writes of its own. A lost connection is made again.
 */
#include "base/diag.h"
#include "nbdsrv/backing.h"

#include <errno.h>
#include <libnbd.h>
#include <poll.h>
#include <string.h>

enum {
    RECONNECT_MS = 200,
    BUFFER_BYTES = OP_PAGES_MAX * BLOCK_BYTES,
};

struct nbd_backing {
    struct backing backing;
    struct io *io;
    const struct conf_volume *volume;
    struct nbd_handle *handle; /* NULL between attempts */
    bool is_ready, can_flush, can_zero, can_trim, can_tell_status;
    uint64_t payload_bytes_max;

    struct io_task pump;
    struct io_timer reconnect;
    struct io_request poll;
    bool is_polling, poll_is_stale;
    struct pool tasks;
    uint8_t *buffers;
    struct list answered; /* libnbd may not be called from its own callbacks */
    struct diag_limit complaints;
};

/* An op goes out piece by piece, and a piece that the server could not take as it is is widened. */
struct task {
    struct nbd_backing *nbd;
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
    io_soon(task->nbd->io, &task->nbd->pump);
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
    if (cookie == -1)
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
    check_sent(task,
               nbd_aio_pwrite(task->nbd->handle, buffer_of(task), task->wide.end - task->wide.start,
                              task->wide.start, on_done(task), 0));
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
    struct nbd_backing *nbd = task->nbd;
    struct op *op = task->op;
    struct range wide = range_widen((struct range){op->offset, op_end(op)}, nbd->backing.alignment);

    task->piece.end = op_end(op);
    op->status_length = op->length;
    op->status = 0;
    if (nbd->can_tell_status)
        check_sent(task, nbd_aio_block_status(
                             nbd->handle, wide.end - wide.start, wide.start,
                             (nbd_extent_callback){.callback = take_extents, .user_data = task},
                             on_done(task), LIBNBD_CMD_FLAG_REQ_ONE));
    else
        answer(task, 0);
}

/* Returns false if this part of the op has to be written as data. */
static bool start_without_data(struct task *task)
{
    struct nbd_backing *nbd = task->nbd;
    const struct op *op = task->op;
    uint64_t unit = nbd->backing.alignment, start = round_up(task->piece.start, unit);
    uint64_t length = round_down(op_end(op), unit) - min_u64(start, round_down(op_end(op), unit));

    if (op->kind == OP_ZERO && nbd->can_zero && start == task->piece.start && length > 0) {
        task->piece.end = start + length;
        check_sent(task, nbd_aio_zero(nbd->handle, length, start, on_done(task),
                                      op->flags & OP_KEEP_ALLOCATED ? LIBNBD_CMD_FLAG_NO_HOLE : 0));
        return true;
    }
    if (op->kind == OP_STATUS) {
        start_status(task);
        return true;
    }
    if (op->kind != OP_FLUSH && op->kind != OP_TRIM)
        return false;
    task->piece.end = op_end(op);
    if (op->kind == OP_FLUSH && nbd->can_flush)
        check_sent(task, nbd_aio_flush(nbd->handle, on_done(task), 0));
    else if (op->kind == OP_TRIM && nbd->can_trim && length > 0)
        check_sent(task, nbd_aio_trim(nbd->handle, length, start, on_done(task), 0));
    else
        answer(task, 0);
    return true;
}

static void start_piece(struct task *task)
{
    struct nbd_backing *nbd = task->nbd;
    uint64_t unit = nbd->backing.alignment, start = task->piece.end;
    uint64_t most = task->op->kind == OP_ZERO && nbd->can_zero ? unit : nbd->payload_bytes_max;

    task->piece.start = start;
    task->is_reading = false;
    if (!nbd->is_ready) {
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
                   nbd_aio_pread(nbd->handle, buffer_of(task), task->wide.end - task->wide.start,
                                 task->wide.start, on_done(task), 0));
    else
        write_piece(task);
}

static void piece_answered(struct task *task)
{
    struct nbd_backing *nbd = task->nbd;
    const struct op *op = task->op;
    void *context = task->context;
    int result = nbd->is_ready ? task->result : -ENOTCONN;

    if (result == 0 && task->is_reading && op->kind != OP_READ) {
        write_piece(task);
        return;
    }
    if (result == 0 && task->is_reading)
        op_copy_in(op, task->piece.start - op->offset,
                   buffer_of(task) + (task->piece.start - task->wide.start),
                   task->piece.end - task->piece.start);
    if (result == 0 && task->piece.end < op_end(op)) {
        start_piece(task);
        return;
    }
    pool_give(&nbd->tasks, task);
    nbd->backing.ended(context, result);
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);
    struct task *task = pool_take(&nbd->tasks);

    *task = (struct task){.nbd = nbd, .op = op, .context = context, .piece.end = op->offset};
    start_piece(task);
    io_soon(nbd->io, &nbd->pump);
}

/* The connection. */

static bool learn_export(struct nbd_backing *nbd, struct failure *failure)
{
    struct nbd_handle *handle = nbd->handle;
    int64_t size = nbd_get_size(handle), least = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM),
            most = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
    uint64_t alignment = least > 0 ? (uint64_t)least : 1;

    if (!nbd->volume->read_only && nbd_is_read_only(handle) != 0)
        return FAIL(failure, "it is read-only; set `read_only = true` for the volume");
    if (size < 0 || alignment > BLOCK_BYTES || (uint64_t)size % alignment != 0)
        return FAIL(failure, "its minimum block size must divide 4096 and its size");
    if (nbd->backing.alignment &&
        (nbd->backing.size != (uint64_t)size || alignment > nbd->backing.alignment))
        return FAIL(failure, "it came back with another size or block size");
    nbd->backing.size = (uint64_t)size;
    nbd->backing.alignment = max_u64(alignment, nbd->backing.alignment);
    nbd->payload_bytes_max =
        most > 0 ? round_down(min_u64((uint64_t)most, BUFFER_BYTES), alignment) : BUFFER_BYTES;
    nbd->can_flush = nbd_can_flush(handle) == 1;
    nbd->can_zero = nbd_can_zero(handle) == 1;
    nbd->can_trim = nbd_can_trim(handle) == 1;
    nbd->can_tell_status = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1;
    nbd->is_ready = true;
    return true;
}

static void cancel_poll(struct nbd_backing *nbd)
{
    if (nbd->is_polling && !nbd->poll_is_stale)
        io_cancel(nbd->io, &nbd->poll);
    nbd->poll_is_stale = nbd->is_polling;
}

static void disconnect(struct nbd_backing *nbd, const char *cause)
{
    if (nbd->is_ready || diag_is_due(nbd->io, &nbd->complaints))
        diag(nbd->io, DIAG_WARNING,
             "volume %s: no connection to its backing store %s: %s; trying again",
             nbd->volume->name, nbd->volume->backing, cause);
    if (nbd->is_ready)
        nbd->backing.reset(nbd->backing.user);
    nbd->is_ready = false;
    cancel_poll(nbd);
    nbd_close(nbd->handle);
    nbd->handle = NULL;
    io_timer_set(nbd->io, &nbd->reconnect, io_now_ms(nbd->io) + RECONNECT_MS);
}

static void polled(struct io_request *request, int result)
{
    struct nbd_backing *nbd = container_of(request, struct nbd_backing, poll);
    bool is_news = !nbd->poll_is_stale && result > 0;

    nbd->is_polling = nbd->poll_is_stale = false;
    if (is_news && (result & ~POLLOUT) &&
        (nbd_aio_get_direction(nbd->handle) & LIBNBD_AIO_DIRECTION_READ))
        nbd_aio_notify_read(nbd->handle);
    else if (is_news && (nbd_aio_get_direction(nbd->handle) & LIBNBD_AIO_DIRECTION_WRITE))
        nbd_aio_notify_write(nbd->handle);
    io_soon(nbd->io, &nbd->pump);
}

static void await_events(struct nbd_backing *nbd)
{
    unsigned direction = nbd_aio_get_direction(nbd->handle);
    uint64_t events = (direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                      (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0);

    if (nbd->is_polling) {
        if (events & ~nbd->poll.length)
            cancel_poll(nbd);
        return;
    }
    nbd->poll = (struct io_request){
        .done = polled, .action = IO_POLL, .handle = nbd_aio_get_fd(nbd->handle), .length = events};
    nbd->is_polling = true;
    io_submit(nbd->io, &nbd->poll);
}

static void watch_connection(struct nbd_backing *nbd)
{
    struct failure failure;

    if (!nbd->handle)
        return;
    if (nbd_aio_is_dead(nbd->handle) || nbd_aio_is_closed(nbd->handle)) {
        disconnect(nbd, "it is closed");
    } else if (!nbd->is_ready && nbd_aio_is_ready(nbd->handle)) {
        if (learn_export(nbd, &failure))
            diag(nbd->io, DIAG_INFO, "volume %s: its backing store is back", nbd->volume->name);
        else
            disconnect(nbd, failure.text);
    }
}

static void pump(struct io_task *pump_task)
{
    struct nbd_backing *nbd = container_of(pump_task, struct nbd_backing, pump);
    struct task *task;

    /* First, so that what a dying connection failed is known for that. */
    for (watch_connection(nbd); (task = LIST_FRONT(&nbd->answered, struct task, link));
         watch_connection(nbd)) {
        list_remove(&task->link);
        /* A server that is stopping waits for its clients to go. */
        if (task->result == -ESHUTDOWN && nbd->is_ready) {
            task->result = -ENOTCONN;
            nbd_aio_disconnect(nbd->handle, 0);
        }
        piece_answered(task);
    }
    if (nbd->handle)
        await_events(nbd);
}

static bool create_handle(struct nbd_backing *nbd)
{
    nbd->handle = nbd_create();
    return nbd->handle && nbd_add_meta_context(nbd->handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0 &&
           nbd_set_uri_allow_local_file(nbd->handle, true) == 0;
}

static void reconnect(struct io_timer *timer)
{
    struct nbd_backing *nbd = container_of(timer, struct nbd_backing, reconnect);

    if (!create_handle(nbd) || nbd_aio_connect_uri(nbd->handle, nbd->volume->backing) != 0)
        disconnect(nbd, nbd_get_error());
    io_soon(nbd->io, &nbd->pump);
}

static void close_backing(struct backing *backing)
{
    nbd_close(container_of(backing, struct nbd_backing, backing)->handle);
}

struct backing *backing_open_nbd(struct io *io, const struct conf_volume *volume,
                                 struct failure *failure)
{
    struct nbd_backing *nbd = io_allocate(io, sizeof *nbd);

    *nbd = (struct nbd_backing){
        .backing = {.submit = submit, .close = close_backing},
        .io = io,
        .volume = volume,
        .pump.run = pump,
        .reconnect.fire = reconnect,
        .buffers = io_allocate(io, (size_t)BACKING_OPS_MAX * BUFFER_BYTES),
    };
    pool_init(&nbd->tasks, io, sizeof(struct task), BACKING_OPS_MAX);
    list_init(&nbd->answered);
    if (!create_handle(nbd) || nbd_connect_uri(nbd->handle, volume->backing) != 0)
        failure_set(failure, "%s; start that NBD server first", nbd_get_error());
    else if (learn_export(nbd, failure))
        io_soon(io, &nbd->pump);
    if (!nbd->is_ready) {
        failure_prefix(failure, "cannot use %s", volume->backing);
        nbd_close(nbd->handle);
        return NULL;
    }
    if (!nbd->can_flush && !volume->read_only)
        diag(io, DIAG_WARNING,
             "volume %s: its backing store takes no FLUSH, so it must make every write durable "
             "before it answers",
             volume->name);
    return &nbd->backing;
}
