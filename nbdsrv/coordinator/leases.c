#include "nbdsrv/coordinator/leases.h"

#include <errno.h>

enum {
    TICK_MS = 100
};

/* The memory for the range sets of all lease holders. A full set merges ranges. */
#define RANGES_BYTES (8 * MIB)

struct waiter {
    struct list link;
    struct range range;
    bool is_exclusive, wants_hints;
    bool is_blocked;    /* a primary lacks the data of its range */
    bool is_failing;    /* the store has failed the last write to its range */
    bool is_resting;    /* it recalls again only at the next tick */
    bool is_unadmitted; /* a write of the server's own, which may yet be refused */
    struct member *member;
    struct op *op; /* NULL if it asks for a lease */
    uint64_t id, since_ms, deadline_ms;
    uint32_t stall_ms; /* for a refusal with -EAGAIN: the time since the last progress */
};

size_t leases_set_capacity(const struct conf *conf)
{
    uint64_t holders = 2 * max_u64(conf->client_count, 1) * conf->volume_count;

    return min_u64(max_u64(RANGES_BYTES / sizeof(struct range) / holders, 64),
                   min_u64(16384, conf->limits.lease_ranges));
}

static void wake(struct leases *leases)
{
    io_soon(leases->io, &leases->pump);
}

static bool may_serve(const struct leases *leases)
{
    return members_may_serve(leases->members) && !leases->store->is_held;
}

void leases_resume(struct leases *leases)
{
    wake(leases);
}

static struct lease_holder *client_of(struct leases *leases, const struct member *member)
{
    return &leases->clients[member->index];
}

static void holder_add(struct lease_holder *holder, struct range range)
{
    ranges_coarsen(&holder->ranges);
    ranges_add(&holder->ranges, range);
}

static void share(struct leases *leases, struct lease_holder *client, struct range range)
{
    if (!client->ranges.items)
        ranges_init(&client->ranges, leases->io, leases_set_capacity(leases->members->conf));
    holder_add(client, range);
    if (!list_is_linked(&client->link))
        list_append(&leases->sharers, &client->link);
}

/* A writer's own stream does not conflict with its lease requests. It does conflict with the
 * writer's write-through ops, which would bypass the stream. */
static bool is_own_stream(const struct lease_holder *stream, const struct waiter *waiter)
{
    return !waiter->op && stream->is_writer && stream->member == waiter->member;
}

static struct lease_holder *find_own_stream(struct leases *leases, const struct waiter *waiter)
{
    LIST_EACH (stream, &leases->streams, struct lease_holder, link) {
        if (is_own_stream(stream, waiter))
            return stream;
    }
    return NULL;
}

static bool is_own_write(const struct waiter *waiter)
{
    return !waiter->member && waiter->is_exclusive;
}

static bool waiters_compete(const struct waiter *a, const struct waiter *b)
{
    /* A host that may not write must not be able to delay the one that may. That includes a delay
     * through the server's own reads, because the writer's requests queue behind those. */
    if ((a->is_unadmitted && !is_own_write(b)) || (b->is_unadmitted && !is_own_write(a)))
        return false;
    return (a->is_exclusive || b->is_exclusive) && (a->op || b->op || a->member != b->member);
}

static void waiter_free(struct leases *leases, struct waiter *waiter)
{
    if (!waiter->op && waiter->member)
        client_of(leases, waiter->member)->acquire_count--;
    list_remove(&waiter->link);
    pool_give(&leases->waiter_pool, waiter);
}

static void waiter_refuse(struct leases *leases, struct waiter *waiter, int result)
{
    struct op *op = waiter->op;

    if (!op)
        member_send(waiter->member,
                    MESSAGE(deny, .volume_id = leases->volume_id, .request_id = waiter->id,
                            .result = result, .stall_ms = waiter->stall_ms));
    else
        op->stall_ms = waiter->stall_ms;
    waiter_free(leases, waiter);
    if (op)
        op->done(op, result);
    wake(leases);
}

/* Recalls. */

static bool is_recalling(const struct lease_holder *holder, struct range range)
{
    for (size_t i = 0; i < holder->recall_count; i++) {
        if (range_touches(holder->recalls[i].range, range))
            return true;
    }
    return false;
}

/* Recalls the range from the holder. Returns whether the holder still has any of it. */
static bool recall(struct leases *leases, struct lease_holder *holder, struct range range)
{
    if (!ranges_touch(&holder->ranges, range))
        return false;
    if (!holder->member || !holder->member->is_synced || holder->recall_count == RECALLS_MAX ||
        is_recalling(holder, range))
        return true;
    holder->recalls[holder->recall_count++] = (struct recall){++leases->last_recall_id, range};
    if (holder->stream_id)
        member_send(holder->member, MESSAGE(hand_over, .stream_id = holder->stream_id,
                                            .recall_id = leases->last_recall_id, .range = range));
    else
        member_send(holder->member, MESSAGE(recall, .volume_id = leases->volume_id,
                                            .recall_id = leases->last_recall_id, .range = range));
    return true;
}

static void range_is_blocked(struct leases *leases, struct range range)
{
    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        if (!range_touches(waiter->range, range))
            continue;
        waiter->is_blocked = waiter->is_resting = true;
        if (!waiter->op)
            waiter_refuse(leases, waiter, -ENODATA);
    }
}

/* The holder may give up more than was recalled. The excess counts only if no grant crossed the
 * reply in flight. */
static enum handler_result take_answer(struct leases *leases, struct lease_holder *holder,
                                       uint64_t recall_id, int result, struct range room,
                                       uint64_t grant_count)
{
    struct range core;
    size_t at = 0;

    while (at < holder->recall_count && holder->recalls[at].id != recall_id)
        at++;
    if (at == holder->recall_count) /* the recall went to a previous primary */
        return HANDLER_DONE;
    core = holder->recalls[at].range;
    holder->recalls[at] = holder->recalls[--holder->recall_count];
    wake(leases);
    if (result < 0) {
        range_is_blocked(leases, core);
        return HANDLER_DONE;
    }
    if (!range_covers(room, core))
        return HANDLER_INVALID;
    if ((holder->is_writer || !holder->stream_id) &&
        grant_count != client_of(leases, holder->member)->grant_count)
        room = core;
    ranges_coarsen(&holder->ranges);
    ranges_remove(&holder->ranges, room);
    if (!holder->stream_id && holder->ranges.count == 0)
        list_remove(&holder->link);
    return HANDLER_DONE;
}

enum handler_result leases_take_yield(struct leases *leases, struct member *member,
                                      const struct yield_message *yield)
{
    return take_answer(leases, client_of(leases, member), yield->recall_id, 0, yield->range,
                       yield->grant_count);
}

enum handler_result leases_take_handed_over(struct leases *leases, struct lease_holder *stream,
                                            const struct handed_over_message *handed)
{
    return take_answer(leases, stream, handed->recall_id, handed->result, handed->range,
                       handed->grant_count);
}

/* Grants. */

static void avoid_recalls(const struct lease_holder *holder, struct range core, struct range *room)
{
    for (size_t i = 0; i < holder->recall_count; i++)
        range_avoid(holder->recalls[i].range, core, room);
}

/* Returns all the free space around the request, so that a lone client asks only once. */
static struct range widest_grant(struct leases *leases, const struct waiter *waiter)
{
    struct range room = {0, round_up(leases->size, BLOCK_BYTES)};

    LIST_EACH (stream, &leases->streams, struct lease_holder, link) {
        if (is_own_stream(stream, waiter))
            avoid_recalls(stream, waiter->range, &room);
        else
            ranges_narrow(&stream->ranges, waiter->range, &room);
    }
    LIST_EACH (client, &leases->sharers, struct lease_holder, link) {
        if (client->member != waiter->member && waiter->is_exclusive)
            ranges_narrow(&client->ranges, waiter->range, &room);
    }
    LIST_EACH (other, &leases->waiters, struct waiter, link) {
        if (other != waiter && waiters_compete(waiter, other))
            range_avoid(other->range, waiter->range, &room);
    }
    avoid_recalls(client_of(leases, waiter->member), waiter->range, &room);
    return room;
}

static void grant(struct leases *leases, struct waiter *waiter)
{
    struct lease_holder *client = client_of(leases, waiter->member);
    struct lease_holder *stream = find_own_stream(leases, waiter);
    struct range range;

    /* The reply to a pending recall would give up the new lease too. */
    if (is_recalling(client, waiter->range) || (stream && is_recalling(stream, waiter->range)))
        return;
    if (waiter->is_exclusive && !stream) {
        waiter_refuse(leases, waiter, -ESTALE);
        return;
    }
    range = widest_grant(leases, waiter);
    share(leases, client, range);
    if (waiter->is_exclusive)
        holder_add(stream, range);
    client->grant_count++;
    member_send(waiter->member,
                MESSAGE(grant, .volume_id = leases->volume_id, .request_id = waiter->id,
                        .range = range, .is_exclusive = waiter->is_exclusive,
                        .stream_id = waiter->is_exclusive ? stream->stream_id : 0));
    if (waiter->wants_hints)
        leases->wants_hints(leases, waiter->member, range_widen(waiter->range, LEASE_EXTENT_BYTES));
    waiter_free(leases, waiter);
}

static bool must_let_earlier_pass(const struct leases *leases, const struct waiter *waiter)
{
    LIST_EACH (earlier, &leases->waiters, struct waiter, link) {
        if (earlier == waiter)
            break;
        if (range_touches(earlier->range, waiter->range) && waiters_compete(earlier, waiter))
            return true;
    }
    return false;
}

/* Recalls the leases that conflict with the waiter. Returns true if there are none. */
static bool recall_conflicts(struct leases *leases, const struct waiter *waiter)
{
    bool is_clear = true;

    LIST_EACH (stream, &leases->streams, struct lease_holder, link) {
        if (!is_own_stream(stream, waiter))
            is_clear &= !recall(leases, stream, waiter->range);
    }

    LIST_EACH (client, &leases->sharers, struct lease_holder, link) {
        if (waiter->is_exclusive && (waiter->op || client->member != waiter->member))
            is_clear &= !recall(leases, client, waiter->range);
    }
    return is_clear;
}

void leases_note_write(struct leases *leases, struct range range, int result)
{
    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        if (range_touches(waiter->range, range))
            waiter->is_failing = result < 0;
    }
}

void leases_note_destage(struct leases *leases, struct lease_holder *stream)
{
    stream->progress_ms = io_recent_ms(leases->io);
}

/* Returns when the waiter last made progress. Writes to the store count only if the streams that
 * block it are destaging too, and its own range can be destaged. */
static uint64_t progress_for(const struct leases *leases, const struct waiter *waiter)
{
    uint64_t progress_ms = leases->store->progress_ms;

    if (waiter->is_blocked || waiter->is_failing ||
        store_is_writing_since(leases->store, waiter->range, waiter->since_ms))
        return 0;
    LIST_EACH (stream, &leases->streams, struct lease_holder, link) {
        if (!is_own_stream(stream, waiter) && ranges_touch(&stream->ranges, waiter->range))
            progress_ms = min_u64(progress_ms, stream->member ? stream->progress_ms : 0);
    }
    return progress_ms;
}

/* Refuses the waiter if it has timed out. Returns whether it did. */
static bool expire(struct leases *leases, struct waiter *waiter, uint64_t now_ms)
{
    uint64_t timeout_ms = leases->members->conf->io_timeout_ms, progress_ms;

    if (now_ms < waiter->deadline_ms)
        return false;
    progress_ms = progress_for(leases, waiter);
    if (!waiter->member && now_ms < progress_ms + timeout_ms && progress_ms > waiter->since_ms) {
        waiter->deadline_ms = progress_ms + timeout_ms;
        return false;
    }
    if (!waiter->member || progress_ms <= waiter->since_ms) {
        waiter_refuse(leases, waiter, -ETIMEDOUT);
        return true;
    }
    waiter->stall_ms = (uint32_t)min_u64(now_ms - progress_ms, UINT32_MAX);
    waiter_refuse(leases, waiter, -EAGAIN);
    return true;
}

/* Refuses the waiter if its host may not write. Returns whether it may go on. */
static bool check_writer(struct leases *leases, struct waiter *waiter)
{
    enum write_verdict verdict =
        waiter->is_exclusive ? leases->judge_write(leases, waiter->member) : WRITE_ALLOWED;

    waiter->is_unadmitted = verdict == WRITE_WAITS;
    /* Version 1 would ask for the lease again at once, unless it is told that the range is
     * blocked. */
    if (verdict == WRITE_REFUSED)
        waiter_refuse(leases, waiter, waiter->op ? -ENOTWRITER : -ENODATA);
    return verdict == WRITE_ALLOWED;
}

static void pump(struct io_task *task)
{
    struct leases *leases = container_of(task, struct leases, pump);
    bool is_open = may_serve(leases);
    uint64_t now_ms = io_now_ms(leases->io);

    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        struct op *op = waiter->op;

        if (expire(leases, waiter, now_ms) || !is_open || !check_writer(leases, waiter) ||
            waiter->is_resting || must_let_earlier_pass(leases, waiter) ||
            !recall_conflicts(leases, waiter))
            continue;
        if (!op) {
            grant(leases, waiter);
            continue;
        }
        /* The store orders the op before all I/O under leases that are granted later. */
        waiter_free(leases, waiter);
        leases->run(leases, op);
    }
    if (!list_is_empty(&leases->waiters))
        io_timer_by(leases->io, &leases->tick, now_ms + TICK_MS);
}

static void tick(struct io_timer *timer)
{
    struct leases *leases = container_of(timer, struct leases, tick);

    LIST_EACH (waiter, &leases->waiters, struct waiter, link)
        waiter->is_resting = false;
    wake(leases);
}

static void enqueue(struct leases *leases, const struct waiter *model)
{
    struct waiter *waiter = pool_take(&leases->waiter_pool);

    *waiter = *model;
    waiter->since_ms = io_now_ms(leases->io);
    if (!waiter->member)
        waiter->deadline_ms = waiter->since_ms + leases->members->conf->io_timeout_ms;
    list_append(&leases->waiters, &waiter->link);
    wake(leases);
}

void leases_submit(struct leases *leases, struct op *op, struct member *member,
                   uint64_t deadline_ms)
{
    bool is_alone = !member && list_is_empty(&leases->waiters) && list_is_empty(&leases->streams) &&
                    (list_is_empty(&leases->sharers) || !op_changes_data(op));

    /* Without a leader lease, the cache may be older than what another server has written. */
    if ((is_alone && may_serve(leases) &&
         (!op_changes_data(op) || leases->judge_write(leases, NULL) == WRITE_ALLOWED)) ||
        op->kind == OP_FLUSH)
        leases->run(leases, op);
    else
        enqueue(leases, &(struct waiter){.range = op_blocks(op),
                                         .is_exclusive = op_changes_data(op),
                                         .member = member,
                                         .op = op,
                                         .deadline_ms = deadline_ms});
}

enum handler_result leases_take_acquire(struct leases *leases, struct member *member,
                                        const struct acquire_message *acquire)
{
    const struct conf *conf = leases->members->conf;
    struct lease_holder *client = client_of(leases, member);

    if (client->acquire_count == ACQUIRES_MAX ||
        acquire->range.end > round_up(leases->size, BLOCK_BYTES))
        return HANDLER_INVALID;
    client->acquire_count++;
    /* The deadline is short. The refusal tells the client whether there is progress, and the client
     * asks again if it still needs the lease. */
    enqueue(leases,
            &(struct waiter){.range = acquire->range,
                             .is_exclusive = acquire->is_exclusive,
                             .wants_hints = acquire->wants_hints,
                             .member = member,
                             .id = acquire->request_id,
                             .deadline_ms = io_now_ms(leases->io) +
                                            min_u64(4 * conf->lease_ms, conf->io_timeout_ms / 2)});
    return HANDLER_DONE;
}

bool leases_protect_range(const struct leases *leases, const struct member *member,
                          struct range range)
{
    const struct lease_holder *client = &leases->clients[member->index];

    LIST_EACH (stream, &leases->streams, struct lease_holder, link) {
        if (ranges_touch(&stream->ranges, range))
            return false;
    }
    return ranges_cover(&client->ranges, range) && !is_recalling(client, range);
}

/* Adding and removing lease holders. */

void leases_add_stream(struct leases *leases, struct lease_holder *stream)
{
    list_append(&leases->streams, &stream->link);
}

void leases_remove_stream(struct leases *leases, struct lease_holder *stream)
{
    list_remove(&stream->link);
    wake(leases);
}

void leases_set_primary(struct leases *leases, struct lease_holder *stream, struct member *member,
                        bool is_writer)
{
    if (stream->member == member && stream->is_writer == is_writer)
        return;
    stream->member = member;
    stream->is_writer = is_writer;
    stream->recall_count = 0;
    wake(leases);
}

void leases_member_lost(struct leases *leases, struct member *member)
{
    client_of(leases, member)->recall_count = 0;
    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        if (waiter->member == member)
            waiter_refuse(leases, waiter, -ENOTCONN);
    }
}

void leases_refuse_all(struct leases *leases)
{
    LIST_EACH (waiter, &leases->waiters, struct waiter, link)
        waiter_refuse(leases, waiter, -ENOTCONN);
}

void leases_refuse_own_writes(struct leases *leases, uint64_t until_ms)
{
    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        if (is_own_write(waiter) && waiter->since_ms <= until_ms)
            waiter_refuse(leases, waiter, -ENOTWRITER);
    }
    wake(leases);
}

bool leases_have_own_writes(const struct leases *leases)
{
    LIST_EACH (waiter, &leases->waiters, struct waiter, link) {
        if (is_own_write(waiter))
            return true;
    }
    return false;
}

void leases_member_cleared(struct leases *leases, struct member *member)
{
    struct lease_holder *client = client_of(leases, member);

    ranges_clear(&client->ranges);
    list_remove(&client->link);
    client->grant_count = 0;
    wake(leases);
}

void leases_init(struct leases *leases, struct members *members, struct store *store,
                 size_t op_capacity)
{
    size_t node_count = members->conf->member_capacity;

    *leases = (struct leases){
        .io = members->io,
        .members = members,
        .store = store,
        .clients = io_allocate(members->io, node_count * sizeof(struct lease_holder)),
        .pump.run = pump,
        .tick.fire = tick,
    };
    list_init(&leases->sharers);
    list_init(&leases->streams);
    list_init(&leases->waiters);
    pool_init(&leases->waiter_pool, leases->io, sizeof(struct waiter),
              op_capacity + node_count * ACQUIRES_MAX);
    for (size_t i = 0; i < node_count; i++)
        leases->clients[i].member = &members->all[i];
}

void leases_assume_held(struct leases *leases)
{
    for (size_t i = 1; i <= leases->members->conf->client_count; i++) {
        if (leases->members->all[i].has_lease)
            share(leases, &leases->clients[i], RANGE_ALL);
    }
}
