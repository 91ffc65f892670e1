#include "nbdsrv/store/store.h"

#include <errno.h>
#include <string.h>

enum {
    RETRY_MS = 100,
    CHECKS_PER_TIMEOUT = 16,
};

struct job {
    struct store *store;
    struct op *op; /* NULL for the store's own flush */
    struct range range;
    struct list order_link, queue_link;
    size_t blocker_count, follower_count;
    uint64_t generation, deadline_ms;
    bool is_probe; /* from store_try() */
    struct change_ticket ticket;
    uint64_t started_ms;  /* IO_NEVER unless it is in flight at the backing store */
    uint64_t since_ms;    /* when its sender began to wait */
    uint64_t progress_ms; /* when an earlier job is last known to have succeeded */
    struct op call;       /* the backing store's copy. After a timeout, `op` points here */
};

static void wake(struct store *store)
{
    io_soon(store->io, &store->pump);
}

static bool must_wait_for(const struct job *later, const struct job *earlier)
{
    return range_touches(later->range, earlier->range) &&
           (op_changes_data(later->op) || op_changes_data(earlier->op));
}

static void make_ready(struct job *job)
{
    struct store *store = job->store;
    struct list *queue = job->op->flags & OP_BACKGROUND ? &store->background : &store->ready;

    if (job->ticket.save_number)
        queue = &store->unmarked;
    list_move(job->op->kind == OP_FLUSH ? &store->written : queue, &job->queue_link);
    wake(store);
}

static bool has_timed_out(const struct job *job)
{
    return job->op == &job->call;
}

/* Removes the job from the order, and unblocks the jobs that waited only for it. */
static void job_leave(struct job *job)
{
    struct store *store = job->store;

    for (struct list *at = job->order_link.previous; job->blocker_count > 0; at = at->previous) {
        struct job *earlier = container_of(at, struct job, order_link);

        if (must_wait_for(job, earlier)) {
            job->blocker_count--;
            earlier->follower_count--;
        }
    }
    for (struct list *at = job->order_link.next; job->follower_count > 0; at = at->next) {
        struct job *later = container_of(at, struct job, order_link);

        if (!must_wait_for(later, job))
            continue;
        job->follower_count--;
        if (--later->blocker_count == 0)
            make_ready(later);
    }
    store->writer_count -= op_changes_data(job->op);
    list_remove(&job->order_link);
    list_remove(&job->queue_link);
}

static void job_end(struct job *job, int result)
{
    struct store *store = job->store;
    struct op *op = job->op;

    if (result == 0 && op_changes_data(op))
        store->progress_ms = io_recent_ms(store->io);
    store->unsynced_count +=
        op_changes_data(op) && (result < 0 || has_timed_out(job) || !(op->flags & OP_DURABLE));
    /* A destage, which has no timeout, is repeated until it succeeds. A probe changes no data.
     * After one failed flush, a write may fail in a flush that the backing store makes for it. */
    if (op_changes_data(op) && (result < 0 || has_timed_out(job)) && !(op->flags & OP_NO_TIMEOUT) &&
        !job->is_probe) {
        store->has_abandoned_write = true;
        store->has_unstored_pages |= store->has_failed_flush;
    }
    if (job->order_link.next != &store->all) {
        struct job *next = container_of(job->order_link.next, struct job, order_link);

        next->progress_ms =
            result == 0 ? io_recent_ms(store->io) : max_u64(next->progress_ms, job->progress_ms);
    }
    job_leave(job);
    if (has_timed_out(job)) {
        op_drop_pages(op);
        op = NULL;
    }
    pool_give(&store->jobs, job);
    if (op)
        op->done(op, result);
}

/* The job keeps its place in the order while it waits for the retry. */
static void job_retry(struct job *job)
{
    struct store *store = job->store;
    uint64_t now_ms = io_now_ms(store->io);

    if (now_ms >= job->deadline_ms || store->is_abandoned) {
        job_end(job, -EIO);
        return;
    }
    list_move(&store->resting, &job->queue_link);
    io_timer_by(store->io, &store->retry, now_ms + RETRY_MS);
}

static void rest_ended(struct io_timer *timer)
{
    LIST_EACH (job, &container_of(timer, struct store, retry)->resting, struct job, queue_link)
        make_ready(job);
}

static void backing_reset(void *user)
{
    struct store *store = user;

    store->generation++;
    store->changing(store, RANGE_ALL);
    store->was_reset(store);
    if (store->has_lost_writes || !(store->has_unflushed || store->flush_covers_unflushed))
        return;
    store->has_lost_writes = true;
    diag(
        store->io, DIAG_ERROR,
        "volume %s: the backing store may have lost writes that NBD clients of this server had not "
        "flushed; every FLUSH and drain fails until nbdsrv is restarted",
        store->name);
}

static void flush_ended(struct store *store, int result)
{
    if (result < 0 && result != -ENOTCONN && diag_is_due(store->io, &store->warning_limit))
        diag(store->io, DIAG_ERROR, "volume %s: cannot flush the backing store: %s; check it",
             store->name, strerror(-result));
    /* The kernel reports a failed sync once, and drops the pages. */
    if (result < 0 && !store->backing->is_durable)
        backing_reset(store);
    if (result < 0 && result != -ENOTCONN && !store->backing->is_durable) {
        store->has_failed_flush = true;
        store->has_unstored_pages |= store->has_abandoned_write || store->flush_covers_abandoned;
    }
    store->is_flushing = store->flush_covers_unflushed = store->flush_covers_abandoned = false;
    LIST_EACH (job, &store->flushing, struct job, queue_link) {
        if (job->op->kind != OP_FLUSH) {
            if (job->generation == store->generation)
                job_end(job, 0);
            else
                job_retry(job);
        } else if (result == -ENOTCONN && !store->has_lost_writes) {
            job_retry(job);
        } else {
            job_end(job, store->has_lost_writes ? -EIO : result);
        }
    }
}

static void op_ended(struct job *job, int result)
{
    struct store *store = job->store;
    const struct op *op = job->op;
    bool has_written = result == 0 && op_changes_data(op) && !store->backing->is_durable;
    bool is_put_off = result < 0 && result != -ENOTCONN && (op->flags & OP_RETRY);

    store->background_count -= (op->flags & OP_BACKGROUND) != 0;
    if (is_put_off && diag_is_due(store->io, &store->warning_limit))
        diag(store->io, DIAG_WARNING,
             "volume %s: cannot write the backing store: %s; check it; trying again", store->name,
             strerror(-result));
    if (has_timed_out(job)) {
        job_end(job, result);
    } else if (is_put_off || result == -ENOTCONN ||
               (has_written && job->generation != store->generation)) {
        job_retry(job);
    } else if (has_written && (op->flags & OP_DURABLE)) {
        list_append(&store->written, &job->queue_link);
    } else {
        store->has_unflushed |= has_written;
        job_end(job, result);
    }
}

static struct store_lane *lane_of(struct store *store, const struct op *op)
{
    return &store->lanes[op->kind != OP_READ && op->kind != OP_STATUS];
}

static void run(struct job *job, struct op *op)
{
    struct store *store = job->store;
    struct store_lane *lane = lane_of(store, op);

    job->started_ms = io_recent_ms(store->io);
    if (lane->running_count++ == 0)
        lane->active_ms = job->started_ms;
    store->running_count++;
    store->backing->submit(store->backing, op, job);
}

static void backing_ended(void *context, int result)
{
    struct job *job = context;
    struct store *store = job->store;
    const struct op *op = job->op ? job->op : &store->flush;
    struct store_lane *lane = lane_of(store, op);

    job->started_ms = IO_NEVER;
    lane->running_count--;
    lane->active_ms = io_recent_ms(store->io);
    store->running_count--;
    store->answered(store, op, result);
    if (job->op) {
        budget_give(&store->account, op_load_of(op));
        job->op->status = job->call.status;
        job->op->status_length = job->call.status_length;
        op_ended(job, result);
    } else {
        pool_give(&store->jobs, job);
        flush_ended(store, result);
    }
    wake(store);
}

static void start_flush(struct store *store)
{
    struct job *job = pool_take(&store->jobs);

    job->store = store;
    list_splice(&store->flushing, &store->written);
    store->is_flushing = true;
    store->flush_covers_unflushed = store->has_unflushed;
    store->flush_covers_abandoned = store->has_abandoned_write;
    store->has_unflushed = store->has_abandoned_write = false;
    run(job, &store->flush);
}

static void start(struct job *job)
{
    struct store *store = job->store;

    list_remove(&job->queue_link);
    job->generation = store->generation;
    store->background_count += (job->op->flags & OP_BACKGROUND) != 0;
    op_add_pages(job->op, store->pages);
    budget_take(&store->account, op_load_of(job->op));
    job->call = *job->op;
    run(job, &job->call);
}

static void put_off(struct list *queue)
{
    struct job *job;

    while ((job = LIST_FRONT(queue, struct job, queue_link)))
        job_retry(job);
}

static void pump(struct io_task *task)
{
    struct store *store = container_of(task, struct store, pump);

    if (store->is_held || store->is_abandoned)
        put_off(&store->unmarked);
    if (store->is_held) {
        put_off(&store->ready);
        put_off(&store->background);
        put_off(&store->written);
    }
    if (!store->is_flushing && (!list_is_empty(&store->written) ||
                                ((store->wants_measure || store->is_held) && store->has_unflushed)))
        start_flush(store);
    if (store->wants_measure && store->running_count == 0) {
        store->wants_measure = false;
        store->backing->measure(store->backing);
    }
    /* One place is left for the flush. */
    while (!store->wants_measure && !store->is_held && store->running_count < BACKING_OPS_MAX - 1) {
        struct job *job = LIST_FRONT(&store->ready, struct job, queue_link);

        if (!job && store->background_count < BACKING_BACKGROUND_SHARE(store->backing->width))
            job = LIST_FRONT(&store->background, struct job, queue_link);
        if (!job || !op_load_fits(op_load_of(job->op), budget_allowance(&store->account)))
            return;
        start(job);
    }
}

static void time_out(struct job *job)
{
    struct op *op = job->op;

    if (job->started_ms == IO_NEVER) {
        job_end(job, -EIO);
        return;
    }
    for (size_t i = 0; i < op_page_count(op); i++)
        page_hold(op->pages[i]);
    job->op = &job->call;
    op->done(op, -EIO);
}

static void await_timeouts(struct store *store)
{
    if (store->watchdog.order == 0 && !list_is_empty(&store->all))
        io_timer_set(store->io, &store->watchdog,
                     io_recent_ms(store->io) + 1 + store->timeout_ms / CHECKS_PER_TIMEOUT);
}

/* Later ops that succeed do not count as progress: one call can hang while all others end. */
static void check_for_timeouts(struct io_timer *timer)
{
    struct store *store = container_of(timer, struct store, watchdog);
    uint64_t now_ms = io_now_ms(store->io), progress_ms = 0;

    LIST_EACH (job, &store->all, struct job, order_link) {
        progress_ms = max_u64(progress_ms, max_u64(job->progress_ms, job->call.advanced_ms));
        if (now_ms >= max_u64(progress_ms, job->since_ms) + store->timeout_ms &&
            !has_timed_out(job) && !(job->op->flags & OP_NO_TIMEOUT))
            time_out(job);
    }
    await_timeouts(store);
}

static void submit(struct store *store, struct op *op, uint64_t since_ms, uint64_t retry_ms)
{
    struct job *job = pool_take(&store->jobs);
    uint64_t alignment = store->backing->alignment ? store->backing->alignment : BLOCK_BYTES;

    job->started_ms = IO_NEVER;
    job->store = store;
    job->op = op;
    if (op_changes_data(op)) {
        store->changing(store, op_blocks(op));
        job->ticket = store->record_change(store, op_blocks(op));
    }
    job->is_probe = retry_ms == 0;
    job->since_ms = since_ms;
    job->deadline_ms = since_ms + retry_ms;
    if (op->kind != OP_FLUSH)
        job->range = range_widen((struct range){op->offset, op_end(op)}, alignment);
    store->writer_count += op_changes_data(op);
    for (struct list *at = store->all.next; store->writer_count && at != &store->all;
         at = at->next) {
        struct job *earlier = container_of(at, struct job, order_link);

        if (must_wait_for(job, earlier)) {
            job->blocker_count++;
            earlier->follower_count++;
        }
    }
    list_append(&store->all, &job->order_link);
    if (job->blocker_count == 0)
        make_ready(job);
    await_timeouts(store);
}

void store_submit(struct store *store, struct op *op)
{
    store_submit_since(store, op, io_recent_ms(store->io));
}

void store_submit_since(struct store *store, struct op *op, uint64_t since_ms)
{
    submit(store, op, since_ms, store->timeout_ms);
}

void store_try(struct store *store, struct op *op)
{
    submit(store, op, io_recent_ms(store->io), 0);
}

static void sort_again(struct list *queue)
{
    struct list jobs;

    list_init(&jobs);
    list_splice(&jobs, queue);
    LIST_EACH (job, &jobs, struct job, queue_link)
        make_ready(job);
}

void store_allow_writes(struct store *store, uint64_t save_number)
{
    LIST_EACH (job, &store->all, struct job, order_link) {
        if (job->ticket.save_number <= save_number)
            job->ticket.save_number = 0;
    }
    sort_again(&store->unmarked);
}

void store_renew_tickets(struct store *store)
{
    LIST_EACH (job, &store->all, struct job, order_link) {
        if (op_changes_data(job->op))
            job->ticket = store->record_change(store, op_blocks(job->op));
    }
    sort_again(&store->ready);
    sort_again(&store->background);
    sort_again(&store->unmarked);
}

bool store_has_write_before(const struct store *store, uint32_t generation)
{
    LIST_EACH (job, &store->all, struct job, order_link) {
        if (op_changes_data(job->op) && job->ticket.generation < generation)
            return true;
    }
    return false;
}

void store_hold(struct store *store, bool is_held)
{
    if (store->is_held && !is_held)
        rest_ended(&store->retry);
    store->is_held = is_held;
    wake(store);
}

static uint64_t age_ms(const struct store *store, uint64_t since_ms)
{
    uint64_t now_ms = io_now_ms(store->io);

    return now_ms - min_u64(now_ms, max_u64(since_ms, store->backing->advanced_ms));
}

uint64_t store_stall_ms(const struct store *store, uint64_t limit_ms)
{
    uint64_t stall_ms = 0;

    for (size_t i = 0; i < COUNT_OF(store->lanes); i++) {
        if (store->lanes[i].running_count > 0)
            stall_ms = max_u64(stall_ms, age_ms(store, store->lanes[i].active_ms));
    }
    /* While other ops end, an old op may just be at the back of a slow store's queue. */
    LIST_EACH (job, &store->all, struct job, order_link) {
        if (job->started_ms != IO_NEVER && age_ms(store, job->started_ms) >= store->timeout_ms / 2)
            stall_ms = max_u64(stall_ms, age_ms(store, job->started_ms));
    }
    return stall_ms >= limit_ms ? stall_ms : 0;
}

bool store_is_writing_since(const struct store *store, struct range range, uint64_t since_ms)
{
    LIST_EACH (job, &store->all, struct job, order_link) {
        if (job->started_ms <= since_ms && op_changes_data(job->op) &&
            range_touches(job->range, range))
            return job->call.advanced_ms <= since_ms;
    }
    return false;
}

uint64_t store_idle_ms(const struct store *store)
{
    return store_is_idle(store)
               ? age_ms(store, max_u64(store->lanes[0].active_ms, store->lanes[1].active_ms))
               : 0;
}

void store_measure(struct store *store)
{
    store->wants_measure = true;
    wake(store);
}

static void backing_wants_measure(void *user)
{
    store_measure(user);
}

static void backing_grown(void *user)
{
    struct store *store = user;

    io_soon(store->io, store->watcher);
}

/* The spare capacity is as much as a single store can use. */
void store_budget_init(struct budget *budget, struct page_pool *pages, size_t volume_capacity)
{
    *budget = (struct budget){.volume_reserve = {1, OP_PAGES_MAX},
                              .spare = {16 * (size_t)BACKING_OPS_MAX, 6144}};
    page_pool_reserve(pages, budget_capacity(budget, volume_capacity, 0).pages);
}

void store_init(struct store *store, struct io *io, struct backing *backing,
                struct page_pool *pages, struct budget *budget, const char *name, size_t capacity,
                uint64_t timeout_ms)
{
    *store = (struct store){
        .io = io,
        .backing = backing,
        .pages = pages,
        .name = name,
        .timeout_ms = timeout_ms,
        .flush.kind = OP_FLUSH,
        .pump.run = pump,
        .retry.fire = rest_ended,
        .watchdog.fire = check_for_timeouts,
        .account = {.budget = budget, .volume_load = &store->load},
    };
    pool_init(&store->jobs, io, sizeof(struct job), capacity + BACKING_OPS_MAX);
    list_init(&store->all);
    list_init(&store->ready);
    list_init(&store->background);
    list_init(&store->written);
    list_init(&store->flushing);
    list_init(&store->unmarked);
    list_init(&store->resting);
    backing->ended = backing_ended;
    backing->reset = backing_reset;
    backing->grown = backing_grown;
    backing->measure_again = backing_wants_measure;
    backing->user = store;
}
