#include "cluster/op_calls.h"

#include "base/budget.h"

#include <errno.h>

static enum data_link_kind kind_of(const struct call *call)
{
    return op_changes_data(call->op) && call->epoch == 0 ? DATA_THROUGH : DATA_DIRECT;
}

/* Converts a deadline to the server's clock. The result errs on the early side, because that clock
 * has advanced since it was read, and may run slightly fast or slow. */
static uint64_t server_deadline(const struct calls *calls, uint64_t deadline_ms)
{
    uint64_t left_ms = deadline_ms - min_u64(deadline_ms, calls->server_clock_seen_ms);

    return calls->server_clock_ms + left_ms - left_ms / 32;
}

static void send_call(struct calls *calls, struct call *call)
{
    const struct op *op = call->op;
    struct link *link = *calls->links[kind_of(call)];

    list_move(&calls->sent[call->id % CALL_BUCKETS], &call->link);
    link_send(link,
              MESSAGE(op, .volume_id = call->volume_id, .call_id = call->id, .kind = op->kind,
                      .offset = op->offset, .length = op->length, .read_flags = call->read_flags,
                      .wanted_blocks = call->wanted, .op_flags = op->flags, .epoch = call->epoch,
                      .deadline_ms = kind_of(call) == DATA_THROUGH
                                         ? server_deadline(calls, call->deadline_ms(call))
                                         : 0));
    if (op->kind == OP_WRITE)
        link_send_data(link, call->id, op);
}

/* Waiting for credit. Whenever a call is waiting, credit has been requested from the server. */

static bool is_background(const struct call *call)
{
    return call->op->flags & OP_BACKGROUND;
}

static struct list *queue_of(struct calls *calls, uint64_t volume_id)
{
    return &calls->waiting[volume_id % CALL_BUCKETS];
}

static struct call *first_waiting(struct calls *calls, uint64_t volume_id, enum data_link_kind kind)
{
    LIST_EACH (call, queue_of(calls, volume_id), struct call, link) {
        if (call->volume_id == volume_id && kind_of(call) == kind)
            return call;
    }
    return NULL;
}

/* Background ops are sorted last, but get every other turn, so that heavy reads cannot starve
 * them. */
static struct call *next_waiting(struct calls *calls, uint64_t volume_id, enum data_link_kind kind)
{
    struct call *first = first_waiting(calls, volume_id, kind);

    if (!calls->is_background_due[volume_id % CALL_BUCKETS][kind])
        return first;
    LIST_EACH (call, queue_of(calls, volume_id), struct call, link) {
        if (call->volume_id == volume_id && kind_of(call) == kind && is_background(call))
            return call;
    }
    return first;
}

/* The request also returns what is left of the last credit. */
static void ask_for_credit(struct calls *calls, uint64_t volume_id, enum data_link_kind kind)
{
    link_send(*calls->links[kind],
              MESSAGE(want_credit, .volume_id = volume_id,
                      .has_waiting_ops = first_waiting(calls, volume_id, kind) != NULL));
}

/* A foreground destage goes first, because other hosts are waiting for it. */
static int rank_of(const struct call *call)
{
    if (is_background(call))
        return 2;
    return call->epoch ? 0 : 1;
}

static bool goes_before(const struct call *a, const struct call *b)
{
    return rank_of(a) == rank_of(b) ? a->id < b->id : rank_of(a) < rank_of(b);
}

static void enqueue(struct calls *calls, struct call *call)
{
    struct list *queue = queue_of(calls, call->volume_id), *after = queue->previous;

    while (after != queue && goes_before(call, container_of(after, struct call, link)))
        after = after->previous;
    list_remove(&call->link);
    list_insert_after(after, &call->link);
}

static void take_refusal(struct calls *calls, struct call *call)
{
    bool has_asked;

    if (!call)
        return;
    has_asked = first_waiting(calls, call->volume_id, kind_of(call));
    enqueue(calls, call);
    if (!has_asked)
        ask_for_credit(calls, call->volume_id, kind_of(call));
}

static void take_credit(struct calls *calls, enum data_link_kind kind,
                        const struct credit_message *message)
{
    struct op_load credit = {message->ops, message->pages};
    struct call *call;

    while ((call = next_waiting(calls, message->volume_id, kind)) &&
           op_load_fits(op_load_of(call->op), credit) &&
           (kind == DATA_DIRECT || calls->may_write_through(calls))) {
        credit = op_load_less(credit, op_load_of(call->op));
        calls->is_background_due[call->volume_id % CALL_BUCKETS][kind] = !is_background(call);
        send_call(calls, call);
    }
    ask_for_credit(calls, message->volume_id, kind);
}

/* Starting and completing calls. */

void calls_start(struct calls *calls, struct call *call)
{
    call->id = ++calls->last_id;
    if (first_waiting(calls, call->volume_id, kind_of(call)))
        enqueue(calls, call);
    else
        send_call(calls, call);
}

void call_cancel(struct call *call)
{
    list_remove(&call->link);
}

static struct call *find_sent(struct calls *calls, uint64_t id)
{
    LIST_EACH (call, &calls->sent[id % CALL_BUCKETS], struct call, link) {
        if (call->id == id)
            return call;
    }
    return NULL;
}

static enum handler_result take_reply(struct call *call, const struct reply_message *reply)
{
    if (!call)
        return HANDLER_DONE;
    if (call->op->kind == OP_STATUS && reply->result == 0) {
        if (reply->status_length == 0 || reply->status_length > call->op->length)
            return HANDLER_INVALID;
        call->op->status_length = reply->status_length;
        call->op->status = reply->status;
    }
    call->op->stall_ms = reply->stall_ms;
    list_remove(&call->link);
    call->op->done(call->op, reply->result);
    return HANDLER_DONE;
}

static enum handler_result take_block(struct call *call, const struct message *message)
{
    return !call || (call->take_block && call->take_block(call, message)) ? HANDLER_DONE
                                                                          : HANDLER_INVALID;
}

/* A cancelled call is not found, so messages for it are ignored. */
enum handler_result calls_take_message(struct calls *calls, enum data_link_kind kind,
                                       const struct message *message)
{
    switch (message->type) {
    case MESSAGE_CREDIT:
        take_credit(calls, kind, &message->credit);
        return HANDLER_DONE;
    case MESSAGE_QUEUE_FULL:
        take_refusal(calls, find_sent(calls, message->queue_full.call_id));
        return HANDLER_DONE;
    case MESSAGE_REPLY:
        return take_reply(find_sent(calls, message->reply.call_id), &message->reply);
    case MESSAGE_DATA:
        return take_block(find_sent(calls, message->data.call_id), message);
    case MESSAGE_REDIRECT:
        return take_block(find_sent(calls, message->redirect.call_id), message);
    case MESSAGE_DISK_REDIRECT:
        return take_block(find_sent(calls, message->disk_redirect.call_id), message);
    case MESSAGE_HINTS:
        return take_block(find_sent(calls, message->hints.request_id), message);
    default:
        return HANDLER_INVALID;
    }
}

static void fail_all(struct list *list)
{
    struct call *call;

    while ((call = LIST_FRONT(list, struct call, link))) {
        list_remove(&call->link);
        call->op->done(call->op, -ENOTCONN);
    }
}

void calls_fail(struct calls *calls)
{
    for (size_t i = 0; i < CALL_BUCKETS; i++) {
        fail_all(&calls->sent[i]);
        fail_all(&calls->waiting[i]);
    }
}

void calls_init(struct calls *calls)
{
    for (size_t i = 0; i < CALL_BUCKETS; i++) {
        list_init(&calls->sent[i]);
        list_init(&calls->waiting[i]);
    }
}
