#include "cluster/calls.h"

#include "base/budget.h"

#include <errno.h>

static enum data_link_kind kind_of(const struct call *call)
{
    return op_changes_data(call->op) && call->epoch == 0 ? DATA_THROUGH : DATA_DIRECT;
}

/* Errs early: the server's clock has run on since it was read, and may run a little fast or slow.
 */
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
    link_send(link, &(struct message){
                        .type = MESSAGE_OP,
                        .code = op->kind,
                        .flags = op->kind == OP_READ ? call->read_flags : op->flags,
                        .subject = call->volume_id,
                        .epoch = call->epoch,
                        .id = call->id,
                        .offset = op->offset,
                        .length = op->length,
                        .value = kind_of(call) == DATA_THROUGH
                                     ? server_deadline(calls, call->deadline_ms(call))
                                     : call->wanted,
                    });
    if (op->kind == OP_WRITE)
        link_send_data(link, call->id, op);
}

/* Waiting for credit. Whenever a call waits, the server has been asked for some. */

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

/* Background ops go last, but get every other turn, so that a flood of reads cannot starve them. */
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

/* That also returns what is left of the last credit. */
static void ask_for_credit(struct calls *calls, uint64_t volume_id, enum data_link_kind kind)
{
    link_send(*calls->links[kind],
              &(struct message){.type = MESSAGE_WANT_CREDIT,
                                .subject = volume_id,
                                .value = first_waiting(calls, volume_id, kind) != NULL});
}

/* Other hosts wait for a destage that is not in the background. */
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
    bool has_asked = first_waiting(calls, call->volume_id, kind_of(call));

    enqueue(calls, call);
    if (!has_asked)
        ask_for_credit(calls, call->volume_id, kind_of(call));
}

static void take_credit(struct calls *calls, enum data_link_kind kind,
                        const struct message *message)
{
    struct op_load credit = {message->code, message->length};
    struct call *call;

    while ((call = next_waiting(calls, message->subject, kind)) &&
           op_load_fits(op_load_of(call->op), credit) &&
           (kind == DATA_DIRECT || calls->may_write_through(calls))) {
        credit = op_load_less(credit, op_load_of(call->op));
        calls->is_background_due[call->volume_id % CALL_BUCKETS][kind] = !is_background(call);
        send_call(calls, call);
    }
    ask_for_credit(calls, message->subject, kind);
}

/* The whole. */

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

static enum verdict take_reply(struct call *call, const struct message *message)
{
    int result = message_result(message);

    if (call->op->kind == OP_STATUS && result == 0) {
        if (message->length == 0 || message->length > call->op->length)
            return VERDICT_INVALID;
        call->op->status_length = message->length;
        call->op->status = message->value & (OP_STATUS_HOLE | OP_STATUS_ZERO);
    }
    if (result == -EAGAIN)
        call->op->stall_ms = message->length;
    list_remove(&call->link);
    call->op->done(call->op, result);
    return VERDICT_TAKEN;
}

enum verdict calls_take_message(struct calls *calls, enum data_link_kind kind,
                                const struct message *message)
{
    struct call *call = find_sent(calls, message->id); /* NULL if it was cancelled */

    switch (message->type) {
    case MESSAGE_CREDIT:
        take_credit(calls, kind, message);
        return VERDICT_TAKEN;
    case MESSAGE_QUEUE_FULL:
        if (call)
            take_refusal(calls, call);
        return VERDICT_TAKEN;
    case MESSAGE_REPLY:
        return call ? take_reply(call, message) : VERDICT_TAKEN;
    case MESSAGE_DATA:
    case MESSAGE_ELSEWHERE:
    case MESSAGE_HINTS:
        return !call || (call->take_block && call->take_block(call, message)) ? VERDICT_TAKEN
                                                                              : VERDICT_INVALID;
    default:
        return VERDICT_INVALID;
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
