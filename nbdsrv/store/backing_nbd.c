/*
 * Uses an NBD server as the backing store. NBD servers give each connection only a few threads, so
 * under load this opens more connections, if the server allows that. A flush goes to each
 * connection that has taken a write.
 */
#include "nbdsrv/store/backing_nbd_task.h"
#include "nbdsrv/store/error_isolation.h"

enum {
    GROWTH_MS = 3000, /* a store that limits its clients may refuse the first attempts */
    REMOTES_MAX = BACKING_OPS_MAX / BACKING_WIDTH,
    TASKS_MAX = BACKING_OPS_MAX + REMOTES_MAX,
    BUSY_TASKS =
        BACKING_BACKGROUND_SHARE(BACKING_WIDTH) - 1, /* background work alone can reach this */
};

enum measuring {
    MEASURING_NOTHING,
    MEASURING_BY_PROBE,
    MEASURING_AWAITS_QUIET, /* to replace the connections */
    MEASURING_RECONNECTS,   /* the probe stays open, as some servers exit with no client */
};

struct nbd_backing {
    struct backing backing;
    struct remotes shared;
    struct remote remotes[REMOTES_MAX];
    struct remote probe; /* only a new connection learns a new size */
    enum measuring measuring;
    struct error_isolation isolation;
    struct pool tasks;
    uint8_t *buffers;
    struct list answered;
    size_t flush_count; /* tasks of the flush in flight */
    int flush_result;
};

static void task_end(struct nbd_backing *nbd, struct nbd_task *task, int result)
{
    const struct op *op = task->op;
    bool is_flush = op->kind == OP_FLUSH;
    void *context = task->context;

    task->remote->task_count--;
    task->remote->has_unflushed |= result == 0 && op_changes_data(op);
    pool_give(&nbd->tasks, task);
    if (is_flush && nbd->flush_result == 0)
        nbd->flush_result = result;
    if (!is_flush || --nbd->flush_count == 0)
        error_isolation_take_end(&nbd->isolation, op, context,
                                 is_flush ? nbd->flush_result : result);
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

/* Returns the first connection with spare threads, which keeps flushes few. If there is none,
 * returns the least busy one and starts another connection. */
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

static void start(struct backing *backing, struct op *op, void *context)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);

    if (op->kind == OP_FLUSH)
        start_flush(nbd, op, context);
    else
        task_start(nbd, choose_remote(nbd), op, context);
}

static void submit(struct backing *backing, struct op *op, void *context)
{
    error_isolation_submit(&container_of(backing, struct nbd_backing, backing)->isolation, op,
                           context);
}

/* The size. */

static void measure(struct backing *backing)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);

    if (nbd->remotes->is_ready && nbd->measuring != MEASURING_AWAITS_QUIET) {
        nbd->measuring = MEASURING_BY_PROBE;
        remote_close(&nbd->probe);
        remote_offer_work(&nbd->probe);
        return;
    }
    nbd->measuring = MEASURING_RECONNECTS;
    nbd->shared.may_grow_until_ms = io_now_ms(nbd->shared.io) + GROWTH_MS;
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_close(&nbd->remotes[i]);
    remote_offer_work(nbd->remotes);
}

/*
 * A server that hangs up on the probe is still listening, but limits its clients. It will accept
 * the first connection again after that closes. A server that leaves the probe waiting may exit
 * instead, as qemu-nbd does.
 */
static void review_probe(struct nbd_backing *nbd)
{
    struct remote *probe = &nbd->probe;

    if (probe->has_handshake ? remote_size(probe) != nbd->backing.size : probe->was_turned_away) {
        nbd->measuring = MEASURING_AWAITS_QUIET;
        nbd->backing.measure_again(nbd->backing.user);
        return;
    }
    if (!probe->handle)
        diag(nbd->shared.io, DIAG_INFO,
             "volume %s: its backing store takes no second connection, so its size was not "
             "checked; if it has grown, restart it and reload again",
             nbd->shared.volume->name);
    nbd->measuring = MEASURING_NOTHING;
    remote_close(probe);
}

static void review_measuring(struct nbd_backing *nbd)
{
    const struct remote *first = nbd->remotes;

    remote_check(&nbd->probe);
    if (nbd->measuring == MEASURING_BY_PROBE && (nbd->probe.has_handshake || !nbd->probe.handle))
        review_probe(nbd);
    if (nbd->measuring == MEASURING_RECONNECTS && (first->is_ready || !first->handle)) {
        nbd->measuring = MEASURING_NOTHING;
        remote_close(&nbd->probe);
    }
    remote_await_events(&nbd->probe);
}

/* The store. */

static void pump(struct io_task *pump_task)
{
    struct nbd_backing *nbd = container_of(pump_task, struct nbd_backing, shared.pump);
    struct nbd_task *task;

    while ((task = LIST_FRONT(&nbd->answered, struct nbd_task, link))) {
        int result;

        /* Check first, so that a failure is attributed to the connection if that has died. */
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
    review_measuring(nbd);
    nbd->backing.width = BACKING_WIDTH * max_u64(nbd->shared.ready_count, 1);
}

static void close_backing(struct backing *backing)
{
    struct nbd_backing *nbd = container_of(backing, struct nbd_backing, backing);

    nbd->measuring = MEASURING_NOTHING;
    remote_close(&nbd->probe);
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_close(&nbd->remotes[i]);
}

static struct nbd_backing *create(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume)
{
    struct nbd_backing *nbd = io_allocate(io, sizeof *nbd);

    *nbd = (struct nbd_backing){
        .backing = {.width = BACKING_WIDTH,
                    .connection = BACKING_CONNECTING,
                    .submit = submit,
                    .measure = measure,
                    .close = close_backing},
        .shared = {.io = io,
                   .volume = volume,
                   .driver = driver,
                   .backing = &nbd->backing,
                   .pump.run = pump},
        .isolation = {.backing = &nbd->backing, .start = start},
        .buffers = io_allocate(io, (size_t)TASKS_MAX * NBD_TASK_BUFFER_BYTES),
    };
    pool_init(&nbd->tasks, io, sizeof(struct nbd_task), TASKS_MAX);
    list_init(&nbd->answered);
    for (size_t i = 0; i < REMOTES_MAX; i++)
        remote_init(&nbd->remotes[i], &nbd->shared);
    remote_init(&nbd->probe, &nbd->shared);
    nbd->remotes->is_first = nbd->probe.is_probe = true;
    return nbd;
}

struct backing *backing_open_nbd(struct io *io, struct store_driver *driver,
                                 const struct conf_volume *volume, struct failure *failure)
{
    struct nbd_backing *nbd = create(io, driver, volume);

    return remote_connect_first(nbd->remotes, failure) ? &nbd->backing : NULL;
}

struct backing *backing_start_nbd(struct io *io, struct store_driver *driver,
                                  const struct conf_volume *volume, uint64_t size, bool may_grow)
{
    struct nbd_backing *nbd = create(io, driver, volume);

    nbd->backing.size = size;
    nbd->shared.may_grow = may_grow;
    remote_connect_soon(nbd->remotes);
    return &nbd->backing;
}
