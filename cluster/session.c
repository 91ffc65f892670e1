#include "cluster/session.h"

#include <errno.h>

enum {
    RENEWALS_PER_LEASE = 4
};

void session_send(struct session *session, const struct message *message)
{
    link_send(session->control.link, message);
}

bool session_offer_page(struct session *session, const struct message *message, struct page *page,
                        size_t unsent_bytes_max)
{
    struct link *link = session->direct.link;

    if (!session->is_up || !link || link->conn.output.bytes >= unsent_bytes_max)
        return false;
    link_send_page(link, message, page);
    return true;
}

static void renew(struct io_timer *timer)
{
    struct session *session = container_of(timer, struct session, renewal);
    uint64_t now_ms = io_now_ms(session->io);

    session_send(session, &(struct message){.type = MESSAGE_RENEW, .id = now_ms});
    io_timer_set(session->io, timer, now_ms + session->self->lease_ms / RENEWALS_PER_LEASE);
}

bool session_was_heard_since(struct session *session, uint64_t time_ms)
{
    if (session->lease_until_ms >= time_ms + session->self->lease_ms)
        return true;
    if (!session->awaits_renewal)
        renew(&session->renewal);
    session->awaits_renewal = true;
    return false;
}

static void lapsed(struct io_timer *timer)
{
    struct session *session = container_of(timer, struct session, lapse);

    session->handler->changed(session);
}

static void control_up(struct dialer *dialer, const struct message *welcome)
{
    struct session *session = container_of(dialer, struct session, control);

    session->self->cluster_id = welcome->id;
    session->self->is_known = true;
    dialer_start(&session->direct);
    dialer_start(&session->through);
}

static void data_up(struct session *session)
{
    if (!session->direct.link || !session->through.link)
        return;
    /* The server forgets this node's old leases when the first renewal reaches it. */
    session->handler->began(session);
    renew(&session->renewal);
}

static enum verdict renewed(struct session *session, const struct message *message)
{
    uint64_t now_ms = io_now_ms(session->io);
    bool had_lease = session_has_lease(session), was_up = session->is_up;

    if (message->id > now_ms || !session->direct.link || !session->through.link)
        return VERDICT_INVALID;
    /* From when the renewal was sent: the server cannot have begun counting before that. */
    session->lease_until_ms = message->id + session->self->lease_ms;
    io_timer_set(session->io, &session->lapse, session->lease_until_ms);
    session->server_clock_ms = message->value;
    session->server_clock_seen_ms = now_ms;
    session->is_up = session->has_joined = true;
    if (!was_up) {
        if (strcmp(session->self->from, session->control.name) != 0)
            diag(session->io, DIAG_INFO, "joined server %s", session->control.name);
        session->has_complained = false;
        session->handler->synced(session, message->epoch);
    }
    if (!was_up || !had_lease || session->awaits_renewal)
        session->handler->changed(session);
    session->awaits_renewal = false;
    return VERDICT_TAKEN;
}

static enum verdict control_message(struct dialer *dialer, const struct message *message)
{
    struct session *session = container_of(dialer, struct session, control);

    if (message->type == MESSAGE_RENEWED)
        return renewed(session, message);
    return session->handler->message(session, message);
}

static void control_down(struct dialer *dialer, bool was_up)
{
    struct session *session = container_of(dialer, struct session, control);
    struct call *call;

    /* One that has been a member may hold writes that are in no log. */
    if (dialer->is_final && !session->has_joined) {
        diag(session->io, DIAG_ERROR, "server %s refuses this node: %s", dialer->name,
             dialer->cause);
        io_stop(session->io, 1);
    } else if (dialer->is_mismatched) {
        if (diag_is_due(session->io, &session->complaints))
            diag(session->io, DIAG_ERROR, "server %s refuses this node: %s; trying again",
                 dialer->name, dialer->cause);
    } else if (!session->has_complained) {
        diag(session->io, DIAG_WARNING, "%s server %s at %s: %s; trying again",
             was_up ? "lost" : "cannot join", dialer->name, dialer->address->text, dialer->cause);
    }
    session->has_complained = true;
    if (!was_up)
        return;
    session->is_up = false;
    io_timer_cancel(session->io, &session->renewal);
    dialer_stop(&session->direct);
    dialer_stop(&session->through);
    while ((call = LIST_FRONT(&session->calls, struct call, link))) {
        list_remove(&call->link);
        call->op->done(call->op, -ENOTCONN);
    }
    session->handler->changed(session);
}

static struct session *session_of_data(struct dialer *dialer)
{
    return dialer->purpose == LINK_DIRECT ? container_of(dialer, struct session, direct)
                                          : container_of(dialer, struct session, through);
}

static void data_link_up(struct dialer *dialer, const struct message *welcome)
{
    (void)welcome;
    data_up(session_of_data(dialer));
}

static void data_link_down(struct dialer *dialer, bool was_up)
{
    (void)was_up;
    dialer_stop(dialer);
    link_break(session_of_data(dialer)->control.link);
}

static struct call *find_call(struct session *session, uint64_t id)
{
    LIST_EACH (call, &session->calls, struct call, link) {
        if (call->id == id)
            return call;
    }
    return NULL;
}

static enum verdict data_link_message(struct dialer *dialer, const struct message *message)
{
    struct session *session = session_of_data(dialer);
    struct call *call = find_call(session, message->id);
    int result = message_result(message);

    if (message->type != MESSAGE_REPLY && message->type != MESSAGE_DATA &&
        message->type != MESSAGE_ELSEWHERE && message->type != MESSAGE_HINTS)
        return VERDICT_INVALID;
    if (!call) /* cancelled */
        return VERDICT_TAKEN;
    if (message->type != MESSAGE_REPLY)
        return call->take_block && call->take_block(call, message) ? VERDICT_TAKEN
                                                                   : VERDICT_INVALID;
    if (call->op->kind == OP_STATUS && result == 0) {
        if (message->length == 0 || message->length > call->op->length)
            return VERDICT_INVALID;
        call->op->status_length = message->length;
        call->op->status = message->value & (OP_STATUS_HOLE | OP_STATUS_ZERO);
    }
    list_remove(&call->link);
    call->op->done(call->op, result);
    return VERDICT_TAKEN;
}

/* Errs early: the server's clock has run on since it was read, and may run a little fast or slow.
 */
static uint64_t server_deadline(const struct session *session, uint64_t deadline_ms)
{
    uint64_t left_ms = deadline_ms - min_u64(deadline_ms, session->server_clock_seen_ms);

    return session->server_clock_ms + left_ms - left_ms / 32;
}

bool session_can_write_through(const struct session *session)
{
    const struct link *link = session->through.link;

    return session->is_up && link &&
           link->conn.output.bytes < (size_t)THROUGH_UNSENT_PAGES_MAX * BLOCK_BYTES;
}

void session_call(struct session *session, struct call *call)
{
    const struct op *op = call->op;
    bool is_through = op_changes_data(op) && call->epoch == 0;
    struct link *link = is_through ? session->through.link : session->direct.link;

    ASSERT(session->is_up);
    call->id = ++session->last_call_id;

    list_append(&session->calls, &call->link);
    link_send(link,
              &(struct message){
                  .type = MESSAGE_OP,
                  .code = op->kind,
                  .flags = op->kind == OP_READ ? call->read_flags : op->flags,
                  .subject = call->volume_id,
                  .epoch = call->epoch,
                  .id = call->id,
                  .offset = op->offset,
                  .length = op->length,
                  .value = is_through ? server_deadline(session, call->deadline_ms) : call->wanted,
              });
    if (op->kind == OP_WRITE)
        link_send_data(link, call->id, op);
}

void session_cancel(struct call *call)
{
    list_remove(&call->link);
}

void session_leave(struct session *session)
{
    session->lease_until_ms = 0;
    io_timer_cancel(session->io, &session->renewal);
    session_send(session, &(struct message){.type = MESSAGE_BYE});
}

void session_start(struct session *session, struct link_pool *links, struct hello *self,
                   const char *server_name, const struct address *address,
                   const struct session_handler *handler)
{
    static const struct dialer_handler control = {
        .up = control_up, .message = control_message, .down = control_down};
    static const struct dialer_handler data = {
        .up = data_link_up, .message = data_link_message, .down = data_link_down};

    *session = (struct session){
        .io = links->io,
        .self = self,
        .handler = handler,
        .renewal.fire = renew,
        .lapse.fire = lapsed,
    };
    list_init(&session->calls);
    dialer_init(&session->control, links, self, LINK_CONTROL, server_name, address, &control);
    dialer_init(&session->direct, links, self, LINK_DIRECT, server_name, address, &data);
    dialer_init(&session->through, links, self, LINK_THROUGH, server_name, address, &data);
    dialer_start(&session->control);
}
