#include "nbdsrv/data.h"

#include <errno.h>

struct data_request {
    struct data_link *from;
    struct op *op;
    struct server_volume *volume;
    uint64_t session, id, epoch, deadline_ms;
    struct client_read read;
};

static void send_blocks(struct link *link, const struct data_request *request)
{
    struct server_volume *volume = request->volume;
    const struct op *op = request->op;

    if (link && (request->read.flags & (READ_HINTS | READ_LAST_RESORT)) == READ_HINTS)
        directory_send_hints(&volume->reads.shared->directory, volume->reads.key, &volume->leases,
                             request->from->member,
                             range_widen(op_blocks(op), (uint64_t)OP_PAGES_MAX * BLOCK_BYTES), link,
                             request->id);
    EACH_BIT (i, request->read.wanted) {
        struct message message = {.type = op->pages[i] ? MESSAGE_DATA : MESSAGE_ELSEWHERE,
                                  .flags = request->read.masters & bit(i) ? MESSAGE_MASTER : 0,
                                  .code = request->read.places[i].holder,
                                  .id = request->id,
                                  .offset = op->offset + i * BLOCK_BYTES,
                                  .value = request->read.places[i].version};

        message.length = (uint32_t)(block_end(message.offset, op_end(op)) - message.offset);
        if (op->pages[i])
            link_send_page(link, &message, op->pages[i]);
        else
            link_send(link, &message);
    }
}

static void wake_first(struct data_share *share)
{
    struct data_link *first = LIST_FRONT(&share->line, struct data_link, in_line);

    if (first)
        io_soon(first->ops->io, &first->resume);
}

static void leave_line(struct data_link *data)
{
    if (!list_is_linked(&data->in_line))
        return;
    list_remove(&data->in_line);
    wake_first(data->share);
}

static void op_sent(struct op *op, int result)
{
    struct data_link *from = op->submitter;

    (void)result;
    if (op->kind == OP_READ) {
        from->read_ops--;
        from->read_pages -= op_page_count(op);
        io_soon(from->ops->io, &from->resume);
    }
    budget_give(from->share->budget, &from->share->held, op);
    wake_first(from->share);
    op_free(op);
}

static void op_done(struct op *op, int result)
{
    struct data_request *request = op->submitter;
    struct data_link *from = request->from;
    struct link *link = request->session == from->session ? from->link : NULL;

    if (op->kind == OP_READ && result == 0)
        send_blocks(link, request);
    link_send(link, &(struct message){.type = MESSAGE_REPLY,
                                      .code = message_code_of(result),
                                      .id = request->id,
                                      .length = op->status_length,
                                      .value = op->status});
    pool_give(&from->links->pools->requests, request);
    op->done = op_sent;
    op->submitter = from;
    if (link && op->kind == OP_READ)
        output_trail(&link->conn.output, op);
    else
        op_sent(op, 0);
}

/* The fence. It is checked as the op enters the store, whose order does the rest. */
static bool is_current_owner(const struct data_request *request)
{
    const struct registry *registry = request->from->links->registry;

    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (stream->roster.epoch == request->epoch && stream->volume == request->volume)
            return registry_live_owner(registry, stream) == request->from->member;
    }
    return false;
}

static void run(struct data_request *request)
{
    struct server_volume *volume = request->volume;
    struct op *op = request->op;

    if (request->from->is_through)
        leases_submit(&volume->leases, op, request->from->member, request->deadline_ms);
    else if (op->kind == OP_READ)
        reads_submit(&volume->reads, op, &request->read);
    else if (op->kind == OP_STATUS || is_current_owner(request))
        store_submit(&volume->store, op);
    else
        op_done(op, -ESTALE);
}

static bool is_valid(const struct data_link *from, const struct server_volume *volume,
                     const struct message *message)
{
    enum op_kind kind = message->code;

    if (!volume || message->type != MESSAGE_OP || kind < OP_READ || kind > OP_STATUS ||
        kind == OP_FLUSH ||
        (op_kind_changes_data(kind) ? volume->conf->read_only : from->is_through))
        return false;
    if (kind == OP_READ &&
        (message->offset % BLOCK_BYTES != 0 ||
         (message->value & ~first_bits(op_pages_needed(kind, message->offset, message->length)))))
        return false;
    return message->length > 0 && range_fits(message->offset, message->length, volume->info.size) &&
           op_longest(kind, message->offset, message->length) == message->length;
}

static bool authority_has_room(const struct data_link *from, size_t op_count, size_t page_count)
{
    struct op_load room = budget_allowance(from->share->budget, from->share->held);

    return op_count <= room.ops && page_count <= room.pages;
}

/* A member that stops reading keeps its reads, so it gets at most twice what it leaves over. */
static bool has_its_share(const struct data_link *from, size_t page_count)
{
    return from->read_ops > 0 &&
           !authority_has_room(from, 1 + from->read_ops / 2, page_count + from->read_pages / 2);
}

/* Returns whether it may go on. If not, the link is resumed when it is worth asking again. Links
 * take turns, or a large op might never find room. */
static bool admit(struct data_link *from, bool is_read, size_t page_count)
{
    struct list *line = &from->share->line;

    if (is_read && has_its_share(from, page_count)) {
        leave_line(from);
        return false;
    }
    if ((list_is_empty(line) || line->next == &from->in_line) &&
        authority_has_room(from, 1, page_count)) {
        leave_line(from);
        return true;
    }
    if (!list_is_linked(&from->in_line))
        list_append(line, &from->in_line);
    return false;
}

static enum verdict take_op(struct data_link *from, const struct message *message)
{
    struct server_volume *volume = volumes_find(from->links->registry->volumes, message->subject);
    size_t page_count = op_pages_needed(message->code, message->offset, message->length);
    struct data_request *request;
    struct op *op;

    if (volume && message->type == MESSAGE_FORWARD)
        return reads_take_discard(&volume->reads, message);
    if (!is_valid(from, volume, message))
        return VERDICT_INVALID;
    if (!admit(from, message->code == OP_READ, page_count))
        return VERDICT_LATER;
    from->read_ops += message->code == OP_READ;
    from->read_pages += message->code == OP_READ ? page_count : 0;
    op = op_new(from->ops, message->code, message->offset, message->length);
    budget_take(from->share->budget, &from->share->held, op);
    request = pool_take(&from->links->pools->requests);
    *request = (struct data_request){
        .from = from,
        .op = op,
        .volume = volume,
        .session = from->session,
        .id = message->id,
        .epoch = message->epoch,
        .deadline_ms = message->value,
        .read = {.member = from->member, .wanted = message->value, .flags = message->flags},
    };
    /* A client keeps no copy of what it has been answered for. */
    if (op_changes_data(op))
        op->flags = OP_DURABLE | (message->flags & (OP_BACKGROUND | OP_PATIENT));
    if (op->kind == OP_ZERO && (message->flags & OP_AS_TRIM))
        op->kind = OP_TRIM;
    else if (op->kind == OP_ZERO)
        op->flags |= message->flags & (OP_KEEP_ALLOCATED | OP_FAST);
    op->done = op_done;
    op->submitter = request;
    from->next_offset = op->offset;
    if (op->kind == OP_WRITE)
        from->receiving = request;
    else
        run(request);
    return VERDICT_TAKEN;
}

static enum verdict link_message(struct link *link, const struct message *message)
{
    struct data_link *from = link->owner;
    struct data_request *request = from->receiving;

    if (!request)
        return take_op(from, message);
    if (!link_take_data(message, request->op, &from->next_offset, from->links->pages))
        return VERDICT_INVALID;
    if (from->next_offset == op_end(request->op)) {
        from->receiving = NULL;
        run(request);
    }
    return VERDICT_TAKEN;
}

static void link_closed(struct link *link)
{
    member_disconnect(((struct data_link *)link->owner)->member);
}

static void close_link(struct data_link *data)
{
    link_close(data->link);
    data->link = NULL;
    data->session++;
    leave_line(data);
    if (data->receiving)
        op_done(data->receiving->op, -ENOTCONN);
    data->receiving = NULL;
}

void data_links_close(struct data_links *links, const struct member *member)
{
    close_link(&links->all[2 * member->index]);
    close_link(&links->all[2 * member->index + 1]);
}

static void room_came_free(struct io_task *task)
{
    struct data_link *data = container_of(task, struct data_link, resume);

    if (data->link)
        link_resume(data->link);
}

void data_links_visit(struct data_links *links, struct link *link, const struct hello *hello)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct member *member = members_find(links->registry->members, hello->from);
    struct data_link *data;

    if (!member || !member->control || member->life != hello->life) {
        door_refuse(link, false, "its session has ended");
        return;
    }
    data = &links->all[2 * member->index + (hello->purpose == LINK_THROUGH)];
    /* Only a hello that was held up in an earlier session comes second. */
    if (data->link) {
        door_refuse(link, false, "its session has that link already");
        return;
    }
    data->link = link;
    door_welcome(link, &handler, data);
}

/* One that is alone has nothing to leave over. */
static struct budget budget_for(size_t authority_count)
{
    struct op_load all = {DATA_OPS_MAX, DATA_PAGES_MAX};

    return authority_count == 1 ? (struct budget){.reserve = all}
                                : (struct budget){.reserve = {1, OP_PAGES_MAX}, .spare = all};
}

struct op_load data_pools_capacity(size_t authority_count)
{
    struct budget budget = budget_for(authority_count);

    return (struct op_load){2 * (budget.spare.ops + authority_count * budget.reserve.ops),
                            2 * (budget.spare.pages + authority_count * budget.reserve.pages)};
}

void data_pools_init(struct data_pools *pools, struct io *io, size_t authority_count)
{
    for (size_t i = 0; i < COUNT_OF(pools->ops); i++) {
        pools->budgets[i] = budget_for(authority_count);
        budget_init_pool(&pools->budgets[i], &pools->ops[i], io, authority_count);
    }
    pool_init(&pools->requests, io, sizeof(struct data_request),
              data_pools_capacity(authority_count).ops);
}

void data_links_init(struct data_links *links, struct registry *registry, struct page_pool *pages,
                     struct data_pools *pools)
{
    size_t count = 2 * registry->members->conf->member_capacity;

    links->registry = registry;
    links->pages = pages;
    links->pools = pools;
    links->all = io_allocate(registry->io, count * sizeof *links->all);
    for (size_t i = 0; i < COUNT_OF(links->shares); i++) {
        links->shares[i].budget = &pools->budgets[i];
        list_init(&links->shares[i].line);
    }
    for (size_t i = 0; i < count; i++) {
        struct data_link *data = &links->all[i];

        data->links = links;
        data->member = &registry->members->all[i / 2];
        data->is_through = i % 2;
        data->ops = &pools->ops[i % 2];
        data->share = &links->shares[i % 2];
        data->resume.run = room_came_free;
    }
}
