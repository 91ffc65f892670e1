#include "nbdsrv/data/data_links.h"

#include <errno.h>

static void send_blocks(struct link *link, const struct data_request *request)
{
    struct server_volume *volume = request->volume;
    const struct op *op = request->op;
    struct disk_redirect_message on_disks = request->read.on_disks;

    if (link && (request->read.flags & (READ_HINTS | READ_LAST_RESORT)) == READ_HINTS)
        directory_send_hints(&volume->reads.shared->directory, volume->reads.key, &volume->leases,
                             request->from->member,
                             range_widen(op_blocks(op), (uint64_t)OP_PAGES_MAX * BLOCK_BYTES), link,
                             request->id);
    on_disks.call_id = request->id;
    if (on_disks.blocks)
        link_send(link, MESSAGE_FROM(disk_redirect, on_disks));
    EACH_BIT (i, request->read.wanted & ~on_disks.blocks) {
        struct block_location location = request->read.locations[i];
        uint64_t offset = op->offset + i * BLOCK_BYTES;
        uint32_t length = (uint32_t)(block_end(offset, op_end(op)) - offset);

        if (op->pages[i])
            link_send(link, MESSAGE(data, .call_id = request->id, .offset = offset,
                                    .data = payload_in_page(op->pages[i], offset, length),
                                    .version = location.version,
                                    .is_master = request->read.masters & bit(i)));
        else
            link_send(link,
                      MESSAGE(redirect, .call_id = request->id, .offset = offset, .length = length,
                              .version = location.version, .holder = location.holder));
    }
}

/* Returns NULL if no stream has the op's epoch. */
static struct open_stream *destaged_stream(const struct data_request *request)
{
    LIST_EACH (stream, &request->from->links->table->streams, struct open_stream, link) {
        if (stream->replica_set.epoch == request->epoch && stream->volume == request->volume)
            return stream;
    }
    return NULL;
}

static void op_sent(struct op *op, int result)
{
    struct admission_client *admitted = op->submitter;
    struct op_load load = op_load_of(op);

    (void)result;
    op_free(op);
    admission_give(admitted, load);
}

static void op_done(struct op *op, int result)
{
    struct data_request *request = op->submitter;
    struct data_link *from = request->from;
    struct link *link = request->session == from->session ? from->link : NULL;
    struct open_stream *stream = request->epoch && result == 0 ? destaged_stream(request) : NULL;

    if (stream)
        leases_note_destage(&request->volume->leases, &stream->holder);
    if (op->kind == OP_READ && result == 0)
        send_blocks(link, request);
    link_send(link, MESSAGE(reply, .call_id = request->id, .result = result,
                            .status_length = op->status_length, .status = op->status,
                            .stall_ms = op->stall_ms));
    op->done = op_sent;
    op->submitter = request->admitted;
    pool_give(&from->links->pools->requests, request);
    if (link && op->kind == OP_READ)
        output_notify_sent(&link->conn.output, op);
    else
        op_sent(op, 0);
}

/* The fencing check. It runs as the op enters the store, which orders the op before those of any
 * later primary. */
static bool is_current_primary(const struct data_request *request)
{
    const struct open_stream *stream = destaged_stream(request);

    return stream &&
           stream_table_live_primary(request->from->links->table, stream) == request->from->member;
}

static void run(struct data_request *request)
{
    struct server_volume *volume = request->volume;
    struct op *op = request->op;

    if (request->from->kind == DATA_THROUGH)
        leases_submit(&volume->leases, op, request->from->member, request->deadline_ms);
    else if (op->kind == OP_READ)
        reads_submit(&volume->reads, op, &request->read);
    else if (op->kind == OP_STATUS || is_current_primary(request))
        store_submit(&volume->store, op);
    else
        op_done(op, -ESTALE);
}

static bool is_valid(const struct data_link *from, const struct server_volume *volume,
                     const struct op_message *op)
{
    if (op_kind_changes_data(op->kind) ? volume->conf->read_only : from->kind == DATA_THROUGH)
        return false;
    return range_fits(op->offset, op->length, volume->info.size);
}

/* Admission. */

static bool takes_credit(const struct data_link *from)
{
    return link_knows(from->link, MESSAGE_CREDIT);
}

static struct admission_client *admission_for(const struct data_link *from,
                                              struct server_volume *volume)
{
    return admission_client_of(&volume->admissions[from->kind], from->member->index);
}

static void credited(struct admission_client *client)
{
    const struct data_link *to = client->user;
    const struct server_volume *volume =
        container_of(client->admission - to->kind, struct server_volume, admissions);

    if (takes_credit(to))
        link_send(to->link,
                  MESSAGE(credit, .volume_id = volume->info.id, .ops = (uint32_t)client->credit.ops,
                          .pages = (uint32_t)client->credit.pages));
    else
        link_resume(to->link);
}

static void ask_for_credit(struct data_link *from, struct admission_client *client, bool is_wanted)
{
    client->credited = credited;
    client->user = from;
    admission_ask(client, is_wanted);
}

/* An older client cannot send an op again, so its link waits, with the ops of all its volumes. */
static bool admit_or_wait(struct data_link *from, struct admission_client *client,
                          struct op_load load)
{
    bool is_admitted = admission_take(client, load);

    if (!is_admitted) {
        ask_for_credit(from, client, true);
        is_admitted = client->credit.ops > 0 && admission_take(client, load);
    }
    if (is_admitted)
        ask_for_credit(from, client, false);
    return is_admitted;
}

static bool admit_or_refuse(struct data_link *from, struct admission_client *client,
                            struct op_load load, const struct op_message *message)
{
    if (admission_take(client, load))
        return true;
    from->skipped_count = message->kind == OP_WRITE ? load.pages : 0;
    link_send(from->link, MESSAGE(queue_full, .call_id = message->call_id));
    return false;
}

/* Messages. */

static void start_op(struct data_link *from, struct server_volume *volume,
                     const struct op_message *message)
{
    struct data_pools *pools = from->links->pools;
    struct op *op =
        op_new(&pools->ops[from->kind], message->kind, message->offset, message->length);
    struct data_request *request = pool_take(&pools->requests);

    *request = (struct data_request){
        .from = from,
        .op = op,
        .volume = volume,
        .admitted = admission_for(from, volume),
        .session = from->session,
        .id = message->call_id,
        .epoch = message->epoch,
        .deadline_ms = message->deadline_ms,
        .read = {.member = from->member,
                 .wanted = message->wanted_blocks,
                 .flags = message->read_flags},
    };
    /* Writes must be durable, because a client drops its dirty data once it is acknowledged. */
    if (op_changes_data(op))
        op->flags = OP_DURABLE | (message->op_flags & (OP_BACKGROUND | OP_RETRY)) |
                    (from->kind == DATA_DIRECT ? OP_NO_TIMEOUT : 0);
    if (op->kind == OP_ZERO && (message->op_flags & OP_AS_TRIM))
        op->kind = OP_TRIM;
    else if (op->kind == OP_ZERO)
        op->flags |= message->op_flags & (OP_KEEP_ALLOCATED | OP_FAST);
    op->done = op_done;
    op->submitter = request;
    from->next_offset = op->offset;
    if (op->kind == OP_WRITE)
        from->receiving = request;
    else
        run(request);
}

static enum handler_result take_op(struct data_link *from, struct server_volume *volume,
                                   const struct op_message *message)
{
    struct op_load load = {1, op_pages_needed(message->kind, message->offset, message->length)};

    if (!is_valid(from, volume, message))
        return HANDLER_INVALID;
    if (takes_credit(from)) {
        if (!admit_or_refuse(from, admission_for(from, volume), load, message))
            return HANDLER_DONE;
    } else if (!admit_or_wait(from, admission_for(from, volume), load)) {
        return HANDLER_LATER;
    }
    start_op(from, volume, message);
    return HANDLER_DONE;
}

static enum handler_result take_volume_message(struct data_link *from, uint64_t volume_id,
                                               const struct message *message)
{
    struct server_volume *volume = volumes_find(from->links->table->volumes, volume_id);

    if (!volume)
        return HANDLER_INVALID;
    if (message->type == MESSAGE_OP)
        return take_op(from, volume, &message->op);
    if (message->type == MESSAGE_FORWARD)
        reads_take_offer(&volume->reads, &message->forward);
    else
        ask_for_credit(from, admission_for(from, volume), message->want_credit.has_waiting_ops);
    return HANDLER_DONE;
}

static enum handler_result take_data(struct data_link *from, const struct data_message *message)
{
    struct data_request *request = from->receiving;

    if (from->skipped_count > 0) {
        from->skipped_count--;
        return HANDLER_DONE;
    }
    if (!link_take_data(message, request->op, &from->next_offset, from->links->pages))
        return HANDLER_INVALID;
    if (from->next_offset == op_end(request->op)) {
        from->receiving = NULL;
        run(request);
    }
    return HANDLER_DONE;
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    struct data_link *from = link->user;

    if (from->skipped_count > 0 || from->receiving)
        return message->type == MESSAGE_DATA ? take_data(from, &message->data) : HANDLER_INVALID;
    switch (message->type) {
    case MESSAGE_OP:
        return take_volume_message(from, message->op.volume_id, message);
    case MESSAGE_FORWARD:
        return take_volume_message(from, message->forward.volume_id, message);
    case MESSAGE_WANT_CREDIT:
        return take_volume_message(from, message->want_credit.volume_id, message);
    default:
        return HANDLER_INVALID;
    }
}

static void link_closed(struct link *link)
{
    member_disconnect(((struct data_link *)link->user)->member);
}

static void close_link(struct data_link *data)
{
    const struct server_volumes *volumes = data->links->table->volumes;

    for (size_t i = 0; data->link && i < volumes->count; i++) {
        struct admission_client *client =
            &volumes->all[i].admissions[data->kind].clients[data->member->index];

        if (client->user)
            admission_ask(client, false);
    }
    link_close(data->link);
    data->link = NULL;
    data->session++;
    data->skipped_count = 0;
    if (data->receiving)
        op_done(data->receiving->op, -ENOTCONN);
    data->receiving = NULL;
}

static struct data_link *link_of(struct data_links *links, const struct member *member,
                                 enum data_link_kind kind)
{
    return &links->all[DATA_LINK_KINDS * member->index + kind];
}

void data_links_close(struct data_links *links, const struct member *member)
{
    close_link(link_of(links, member, DATA_DIRECT));
    close_link(link_of(links, member, DATA_THROUGH));
}

void data_links_take_link(struct data_links *links, struct link *link, const struct hello *hello)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct member *member = members_find(links->table->members, hello->from);
    struct data_link *data;

    if (!member || !member->control || member->incarnation != hello->incarnation) {
        acceptor_refuse(link, false, "its session has ended");
        return;
    }
    data = link_of(links, member, hello->purpose == LINK_THROUGH ? DATA_THROUGH : DATA_DIRECT);
    /* A second hello can only be a delayed one from an earlier session. */
    if (data->link) {
        acceptor_refuse(link, false, "its session has that link already");
        return;
    }
    data->link = link;
    acceptor_welcome(link, &handler, data);
}

void data_links_init(struct data_links *links, struct stream_table *table, struct page_pool *pages,
                     struct data_pools *pools)
{
    size_t count = DATA_LINK_KINDS * table->members->conf->member_capacity;

    links->table = table;
    links->pages = pages;
    links->pools = pools;
    links->all = io_allocate(table->io, count * sizeof *links->all);
    for (size_t i = 0; i < count; i++)
        links->all[i] = (struct data_link){.links = links,
                                           .member = &table->members->all[i / DATA_LINK_KINDS],
                                           .kind = (enum data_link_kind)(i % DATA_LINK_KINDS)};
}
