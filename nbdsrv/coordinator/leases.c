#include "nbdsrv/coordinator/leases.h"

#include <errno.h>

enum {
    TICK_MS = 100
};

/* For all tenants together. Beyond it, sets get coarser. */
#define RANGES_BYTES (8 * MIB)

struct ticket {
    struct list link;
    struct range range;
    bool is_exclusive, wants_hints;
    bool is_blocked; /* an owner lacks its data */
    bool is_failing; /* the store has failed the last write to its range */
    bool is_resting; /* so it asks again only at the next tick */
    struct member *member;
    struct op *op; /* NULL if it asks for a lease */
    uint64_t id, since_ms, deadline_ms;
    uint32_t stall_ms; /* for a refusal with -EAGAIN: the time since the last progress */
};

size_t leases_set_capacity(const struct conf *conf)
{
    uint64_t tenants = 2 * max_u64(conf->client_count, 1) * conf->volume_count;

    return min_u64(max_u64(RANGES_BYTES / sizeof(struct range) / tenants, 64),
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

static struct tenant *client_of(struct leases *leases, const struct member *member)
{
    return &leases->clients[member->index];
}

static void tenant_add(struct tenant *tenant, struct range range)
{
    ranges_coarsen(&tenant->ranges);
    ranges_add(&tenant->ranges, range);
}

static void share(struct leases *leases, struct tenant *client, struct range range)
{
    if (!client->ranges.items)
        ranges_init(&client->ranges, leases->io, leases_set_capacity(leases->members->conf));
    tenant_add(client, range);
    if (!list_is_linked(&client->link))
        list_append(&leases->sharers, &client->link);
}

/* A writer's own stream is in nobody's way but that of its ops, which would pass it by. */
static bool is_own_stream(const struct tenant *stream, const struct ticket *ticket)
{
    return !ticket->op && stream->is_writer && stream->member == ticket->member;
}

static struct tenant *find_own_stream(struct leases *leases, const struct ticket *ticket)
{
    LIST_EACH (stream, &leases->streams, struct tenant, link) {
        if (is_own_stream(stream, ticket))
            return stream;
    }
    return NULL;
}

static bool tickets_compete(const struct ticket *a, const struct ticket *b)
{
    return (a->is_exclusive || b->is_exclusive) && (a->op || b->op || a->member != b->member);
}

static void ticket_free(struct leases *leases, struct ticket *ticket)
{
    if (!ticket->op && ticket->member)
        client_of(leases, ticket->member)->acquire_count--;
    list_remove(&ticket->link);
    pool_give(&leases->ticket_pool, ticket);
}

static void ticket_refuse(struct leases *leases, struct ticket *ticket, int result)
{
    struct op *op = ticket->op;

    if (!op)
        member_send(ticket->member,
                    MESSAGE(deny, .volume_id = leases->volume_id, .request_id = ticket->id,
                            .result = result, .stall_ms = ticket->stall_ms));
    else
        op->stall_ms = ticket->stall_ms;
    ticket_free(leases, ticket);
    if (op)
        op->done(op, result);
    wake(leases);
}

/* Recalls. */

static bool is_recalling(const struct tenant *tenant, struct range range)
{
    for (size_t i = 0; i < tenant->recall_count; i++) {
        if (range_touches(tenant->recalls[i].range, range))
            return true;
    }
    return false;
}

/* Returns whether the tenant is in the way. */
static bool recall(struct leases *leases, struct tenant *tenant, struct range range)
{
    if (!ranges_touch(&tenant->ranges, range))
        return false;
    if (!tenant->member || !tenant->member->is_synced || tenant->recall_count == RECALLS_MAX ||
        is_recalling(tenant, range))
        return true;
    tenant->recalls[tenant->recall_count++] = (struct recall){++leases->last_recall_id, range};
    if (tenant->stream_id)
        member_send(tenant->member, MESSAGE(hand_over, .stream_id = tenant->stream_id,
                                            .recall_id = leases->last_recall_id, .range = range));
    else
        member_send(tenant->member, MESSAGE(recall, .volume_id = leases->volume_id,
                                            .recall_id = leases->last_recall_id, .range = range));
    return true;
}

static void range_is_blocked(struct leases *leases, struct range range)
{
    LIST_EACH (ticket, &leases->tickets, struct ticket, link) {
        if (!range_touches(ticket->range, range))
            continue;
        ticket->is_blocked = ticket->is_resting = true;
        if (!ticket->op)
            ticket_refuse(leases, ticket, -ENODATA);
    }
}

/* The tenant may give up more than was asked. That counts only if no grant has crossed it. */
static enum verdict take_answer(struct leases *leases, struct tenant *tenant, uint64_t recall_id,
                                int result, struct range room, uint64_t grant_count)
{
    struct range core;
    size_t at = 0;

    while (at < tenant->recall_count && tenant->recalls[at].id != recall_id)
        at++;
    if (at == tenant->recall_count) /* asked of an owner that has been replaced since */
        return VERDICT_TAKEN;
    core = tenant->recalls[at].range;
    tenant->recalls[at] = tenant->recalls[--tenant->recall_count];
    wake(leases);
    if (result < 0) {
        range_is_blocked(leases, core);
        return VERDICT_TAKEN;
    }
    if (!range_covers(room, core))
        return VERDICT_INVALID;
    if ((tenant->is_writer || !tenant->stream_id) &&
        grant_count != client_of(leases, tenant->member)->grant_count)
        room = core;
    ranges_coarsen(&tenant->ranges);
    ranges_remove(&tenant->ranges, room);
    if (!tenant->stream_id && tenant->ranges.count == 0)
        list_remove(&tenant->link);
    return VERDICT_TAKEN;
}

enum verdict leases_take_yield(struct leases *leases, struct member *member,
                               const struct yield_message *yield)
{
    return take_answer(leases, client_of(leases, member), yield->recall_id, 0, yield->range,
                       yield->grant_count);
}

enum verdict leases_take_handed(struct leases *leases, struct tenant *stream,
                                const struct handed_over_message *handed)
{
    return take_answer(leases, stream, handed->recall_id, handed->result, handed->range,
                       handed->grant_count);
}

/* Grants. */

static void avoid_recalls(const struct tenant *tenant, struct range core, struct range *room)
{
    for (size_t i = 0; i < tenant->recall_count; i++)
        range_avoid(tenant->recalls[i].range, core, room);
}

/* All the free space around the request, so that a lone client asks once. */
static struct range widest_grant(struct leases *leases, const struct ticket *ticket)
{
    struct range room = {0, round_up(leases->size, BLOCK_BYTES)};

    LIST_EACH (stream, &leases->streams, struct tenant, link) {
        if (is_own_stream(stream, ticket))
            avoid_recalls(stream, ticket->range, &room);
        else
            ranges_narrow(&stream->ranges, ticket->range, &room);
    }
    LIST_EACH (client, &leases->sharers, struct tenant, link) {
        if (client->member != ticket->member && ticket->is_exclusive)
            ranges_narrow(&client->ranges, ticket->range, &room);
    }
    LIST_EACH (other, &leases->tickets, struct ticket, link) {
        if (other != ticket && tickets_compete(ticket, other))
            range_avoid(other->range, ticket->range, &room);
    }
    avoid_recalls(client_of(leases, ticket->member), ticket->range, &room);
    return room;
}

static void grant(struct leases *leases, struct ticket *ticket)
{
    struct tenant *client = client_of(leases, ticket->member);
    struct tenant *stream = find_own_stream(leases, ticket);
    struct range range;

    /* The answer to a recall would take the new lease with it. */
    if (is_recalling(client, ticket->range) || (stream && is_recalling(stream, ticket->range)))
        return;
    if (ticket->is_exclusive && !stream) {
        ticket_refuse(leases, ticket, -ESTALE);
        return;
    }
    range = widest_grant(leases, ticket);
    share(leases, client, range);
    if (ticket->is_exclusive)
        tenant_add(stream, range);
    client->grant_count++;
    member_send(ticket->member,
                MESSAGE(grant, .volume_id = leases->volume_id, .request_id = ticket->id,
                        .range = range, .is_exclusive = ticket->is_exclusive,
                        .stream_id = ticket->is_exclusive ? stream->stream_id : 0));
    if (ticket->wants_hints)
        leases->wants_hints(leases, ticket->member, range_widen(ticket->range, LEASE_EXTENT_BYTES));
    ticket_free(leases, ticket);
}

static bool must_let_earlier_pass(const struct leases *leases, const struct ticket *ticket)
{
    LIST_EACH (earlier, &leases->tickets, struct ticket, link) {
        if (earlier == ticket)
            break;
        if (range_touches(earlier->range, ticket->range) && tickets_compete(earlier, ticket))
            return true;
    }
    return false;
}

/* Returns whether the way is clear already. */
static bool clear_the_way(struct leases *leases, const struct ticket *ticket)
{
    bool is_clear = true;

    LIST_EACH (stream, &leases->streams, struct tenant, link) {
        if (!is_own_stream(stream, ticket))
            is_clear &= !recall(leases, stream, ticket->range);
    }

    LIST_EACH (client, &leases->sharers, struct tenant, link) {
        if (ticket->is_exclusive && (ticket->op || client->member != ticket->member))
            is_clear &= !recall(leases, client, ticket->range);
    }
    return is_clear;
}

void leases_note_write(struct leases *leases, struct range range, int result)
{
    LIST_EACH (ticket, &leases->tickets, struct ticket, link) {
        if (range_touches(ticket->range, range))
            ticket->is_failing = result < 0;
    }
}

void leases_note_destage(struct leases *leases, struct tenant *stream)
{
    stream->progress_ms = io_recent_ms(leases->io);
}

/* Writes to the store bring a ticket nearer its turn only if the streams in its way are among the
 * writers, and its own range can be destaged too. */
static uint64_t progress_for(const struct leases *leases, const struct ticket *ticket)
{
    uint64_t progress_ms = leases->store->progress_ms;

    if (ticket->is_blocked || ticket->is_failing ||
        store_is_writing_since(leases->store, ticket->range, ticket->since_ms))
        return 0;
    LIST_EACH (stream, &leases->streams, struct tenant, link) {
        if (!is_own_stream(stream, ticket) && ranges_touch(&stream->ranges, ticket->range))
            progress_ms = min_u64(progress_ms, stream->member ? stream->progress_ms : 0);
    }
    return progress_ms;
}

/* Returns whether it has. */
static bool expire(struct leases *leases, struct ticket *ticket, uint64_t now_ms)
{
    uint64_t timeout_ms = leases->members->conf->io_timeout_ms, progress_ms;

    if (now_ms < ticket->deadline_ms)
        return false;
    progress_ms = progress_for(leases, ticket);
    if (!ticket->member && now_ms < progress_ms + timeout_ms && progress_ms > ticket->since_ms) {
        ticket->deadline_ms = progress_ms + timeout_ms;
        return false;
    }
    if (!ticket->member || progress_ms <= ticket->since_ms) {
        ticket_refuse(leases, ticket, -ETIMEDOUT);
        return true;
    }
    ticket->stall_ms = (uint32_t)min_u64(now_ms - progress_ms, UINT32_MAX);
    ticket_refuse(leases, ticket, -EAGAIN);
    return true;
}

static void pump(struct io_task *task)
{
    struct leases *leases = container_of(task, struct leases, pump);
    bool is_open = may_serve(leases);
    uint64_t now_ms = io_now_ms(leases->io);

    LIST_EACH (ticket, &leases->tickets, struct ticket, link) {
        struct op *op = ticket->op;

        if (expire(leases, ticket, now_ms) || !is_open || ticket->is_resting ||
            must_let_earlier_pass(leases, ticket) || !clear_the_way(leases, ticket))
            continue;
        if (!op) {
            grant(leases, ticket);
            continue;
        }
        /* The store keeps it ahead of whatever is granted from now on. */
        ticket_free(leases, ticket);
        leases->run(leases, op);
    }
    if (!list_is_empty(&leases->tickets))
        io_timer_by(leases->io, &leases->tick, now_ms + TICK_MS);
}

static void tick(struct io_timer *timer)
{
    struct leases *leases = container_of(timer, struct leases, tick);

    LIST_EACH (ticket, &leases->tickets, struct ticket, link)
        ticket->is_resting = false;
    wake(leases);
}

static void enqueue(struct leases *leases, const struct ticket *wish)
{
    struct ticket *ticket = pool_take(&leases->ticket_pool);

    *ticket = *wish;
    ticket->since_ms = io_now_ms(leases->io);
    if (!ticket->member)
        ticket->deadline_ms = ticket->since_ms + leases->members->conf->io_timeout_ms;
    list_append(&leases->tickets, &ticket->link);
    wake(leases);
}

void leases_submit(struct leases *leases, struct op *op, struct member *member,
                   uint64_t deadline_ms)
{
    bool is_alone = !member && list_is_empty(&leases->tickets) && list_is_empty(&leases->streams) &&
                    (list_is_empty(&leases->sharers) || !op_changes_data(op));

    /* Without a mandate, the cache may be behind what another server has written. */
    if ((is_alone && may_serve(leases)) || op->kind == OP_FLUSH)
        leases->run(leases, op);
    else
        enqueue(leases, &(struct ticket){.range = op_blocks(op),
                                         .is_exclusive = op_changes_data(op),
                                         .member = member,
                                         .op = op,
                                         .deadline_ms = deadline_ms});
}

enum verdict leases_take_acquire(struct leases *leases, struct member *member,
                                 const struct acquire_message *acquire)
{
    const struct conf *conf = leases->members->conf;
    struct tenant *client = client_of(leases, member);

    if (client->acquire_count == ACQUIRES_MAX ||
        acquire->range.end > round_up(leases->size, BLOCK_BYTES))
        return VERDICT_INVALID;
    client->acquire_count++;
    /* The client asks again if it still cares, and learns meanwhile whether things are moving. */
    enqueue(leases,
            &(struct ticket){.range = acquire->range,
                             .is_exclusive = acquire->is_exclusive,
                             .wants_hints = acquire->wants_hints,
                             .member = member,
                             .id = acquire->request_id,
                             .deadline_ms = io_now_ms(leases->io) +
                                            min_u64(4 * conf->lease_ms, conf->io_timeout_ms / 2)});
    return VERDICT_TAKEN;
}

bool leases_keep_still(const struct leases *leases, const struct member *member, struct range range)
{
    const struct tenant *client = &leases->clients[member->index];

    LIST_EACH (stream, &leases->streams, struct tenant, link) {
        if (ranges_touch(&stream->ranges, range))
            return false;
    }
    return ranges_cover(&client->ranges, range) && !is_recalling(client, range);
}

/* Tenants coming and going. */

void leases_add_stream(struct leases *leases, struct tenant *stream)
{
    list_append(&leases->streams, &stream->link);
}

void leases_remove_stream(struct leases *leases, struct tenant *stream)
{
    list_remove(&stream->link);
    wake(leases);
}

void leases_set_owner(struct leases *leases, struct tenant *stream, struct member *member,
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
    LIST_EACH (ticket, &leases->tickets, struct ticket, link) {
        if (ticket->member == member)
            ticket_refuse(leases, ticket, -ENOTCONN);
    }
}

void leases_refuse_all(struct leases *leases)
{
    LIST_EACH (ticket, &leases->tickets, struct ticket, link)
        ticket_refuse(leases, ticket, -ENOTCONN);
}

void leases_member_cleared(struct leases *leases, struct member *member)
{
    struct tenant *client = client_of(leases, member);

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
        .clients = io_allocate(members->io, node_count * sizeof(struct tenant)),
        .pump.run = pump,
        .tick.fire = tick,
    };
    list_init(&leases->sharers);
    list_init(&leases->streams);
    list_init(&leases->tickets);
    pool_init(&leases->ticket_pool, leases->io, sizeof(struct ticket),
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
