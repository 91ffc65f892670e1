#include "cluster/session.h"

#include <errno.h>
#include <stdio.h>

enum {
    RENEWALS_PER_LEASE = 4
};

void session_send(struct session *session, const struct message *message)
{
    link_send(session->control->link, message);
}

bool session_offer_block(struct session *session, const struct forward_message *block,
                         size_t unsent_bytes_max)
{
    struct link *link = session->direct.link;

    if (!session->is_up || !link || link->conn.output.bytes >= unsent_bytes_max)
        return false;
    link_send(link, MESSAGE_FROM(forward, *block));
    return true;
}

static void renew(struct io_timer *timer)
{
    struct session *session = container_of(timer, struct session, renewal);
    uint64_t now_ms = io_now_ms(session->io);

    session_send(session, MESSAGE(renew, .sent_ms = now_ms));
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

static struct session *session_of_control(struct dialer *dialer)
{
    return container_of(dialer, struct endpoint, dialer)->session;
}

static void dial_all(struct io_timer *timer)
{
    struct session *session = container_of(timer, struct session, redial);

    for (size_t i = 0; i < session->endpoint_count; i++)
        dialer_start(&session->endpoints[i].dialer);
}

static void set_title(struct session *session, const struct dialer *dialer)
{
    const char *volume = session->self->volume;

    snprintf(session->title, sizeof session->title, "server %s%s%s", dialer->name,
             volume[0] ? " for volume " : "", volume);
}

/* The node keeps retrying, because a node that has been a member may hold writes that are in no
 * log. */
static void take_refusal(struct session *session, const char *cause, bool is_final)
{
    text_copy(session->cause, sizeof session->cause, cause);
    session->is_refused = is_final;
    if (is_final)
        session->handler->refused(session);
    if (!session->io->stopped && diag_is_due(session->io, &session->warning_limit))
        diag(session->io, DIAG_ERROR, "%s refuses this node: %s; trying again", session->title,
             cause);
}

/* Retries soon enough to reach a restarted server while it still waits to hear from its clients. */
static void back_off_after_objection(struct session *session)
{
    struct failure cause;

    session->is_objecting = false;
    dialer_stop(session->control);
    io_timer_set(session->io, &session->redial,
                 io_now_ms(session->io) + session->self->lease_ms / RENEWALS_PER_LEASE);
    failure_set(&cause, "%s", session->cause);
    take_refusal(session, cause.text, true);
}

/* Reporting the refusal may end the process, so that is delayed until the server has received the
 * objection and closed the link. */
static void object(struct session *session, const struct objection_message *objection,
                   const char *cause)
{
    text_copy(session->cause, sizeof session->cause, cause);
    session->is_objecting = true;
    if (link_knows(session->control->link, MESSAGE_OBJECTION))
        session_send(session, MESSAGE_FROM(objection, *objection));
    else
        back_off_after_objection(session);
}

static enum handler_result data_link_message(struct dialer *dialer, const struct message *message);
static void data_link_up(struct dialer *dialer, const struct welcome_message *welcome);
static void data_link_down(struct dialer *dialer, bool was_up);

static void control_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    static const struct dialer_handler data = {
        .up = data_link_up, .message = data_link_message, .down = data_link_down};
    struct session *session = session_of_control(dialer);
    struct failure failure;
    struct objection_message objection = {0};
    bool may_join = session->handler->may_join(session, welcome, &objection, &failure);

    session->control = dialer;
    set_title(session, dialer);
    for (size_t i = 0; i < session->endpoint_count; i++) {
        if (&session->endpoints[i].dialer != dialer)
            dialer_stop(&session->endpoints[i].dialer);
    }
    if (!may_join) {
        object(session, &objection, failure.text);
        return;
    }
    text_copy(session->cause, sizeof session->cause, "it does not serve yet");
    session->is_refused = false;
    session->self->cluster_id = welcome->cluster_id;
    session->self->is_known = true;
    dialer_init(&session->direct, session->links, session->self, LINK_DIRECT, dialer->name,
                dialer->address, &data);
    dialer_init(&session->through, session->links, session->self, LINK_THROUGH, dialer->name,
                dialer->address, &data);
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

static enum handler_result renewed(struct session *session, const struct renewed_message *message)
{
    uint64_t now_ms = io_now_ms(session->io);
    bool had_lease = session_has_lease(session), was_up = session->is_up;

    if (message->sent_ms > now_ms || !session->direct.link || !session->through.link)
        return HANDLER_INVALID;
    /* The lease counts from when the renewal was sent, because the server cannot have started
     * counting earlier. */
    session->lease_until_ms = message->sent_ms + session->self->lease_ms;
    io_timer_set(session->io, &session->lapse, session->lease_until_ms);
    session->calls.server_clock_ms = message->server_clock_ms;
    session->calls.server_clock_seen_ms = now_ms;
    session->is_up = session->has_joined = session->self->is_rejoining = true;
    if (!was_up) {
        if (strcmp(session->self->from, session->control->name) != 0)
            diag(session->io, DIAG_INFO, "joined %s", session->title);
        container_of(session->control, struct endpoint, dialer)->has_warned = false;
        session->since_ms = now_ms;
        session->handler->synced(session);
    }
    if (!was_up || !had_lease || session->awaits_renewal)
        session->handler->changed(session);
    session->awaits_renewal = false;
    return HANDLER_DONE;
}

static enum handler_result control_message(struct dialer *dialer, const struct message *message)
{
    struct session *session = session_of_control(dialer);

    if (session->is_objecting)
        return HANDLER_INVALID;
    if (message->type == MESSAGE_RENEWED)
        return renewed(session, &message->renewed);
    return session->handler->message(session, message);
}

static void explain(struct session *session, struct endpoint *endpoint, bool was_up)
{
    const struct dialer *dialer = &endpoint->dialer, *first = &session->endpoints[0].dialer,
                        *second = &session->endpoints[1].dialer;

    set_title(session, dialer);
    if (dialer->is_mismatched) {
        take_refusal(session, dialer->cause, dialer->is_final);
        return;
    }
    if (!endpoint->has_warned)
        diag(session->io, DIAG_WARNING, "%s %s at %s: %s; trying again",
             was_up ? "lost" : "cannot join", session->title, dialer->address->text, dialer->cause);
    endpoint->has_warned = true;
    if (first->has_failed && second->has_failed)
        snprintf(session->cause, sizeof session->cause, "%s: %.180s; %s: %.180s", first->name,
                 first->cause, second->name, second->cause);
    else
        text_copy(session->cause, sizeof session->cause, dialer->cause);
}

static void control_down(struct dialer *dialer, bool was_up)
{
    struct session *session = session_of_control(dialer);

    if (session->is_objecting) {
        back_off_after_objection(session);
        return;
    }
    explain(session, container_of(dialer, struct endpoint, dialer), was_up);
    if (!was_up)
        return;
    dial_all(&session->redial);
    session->is_up = false;
    /* Forget the id of a server that has never served this node. It may come back with its correct
     * state, and so with another id. */
    if (!session->has_joined)
        session->self->cluster_id = session->first_cluster_id;
    io_timer_cancel(session->io, &session->renewal);
    dialer_stop(&session->direct);
    dialer_stop(&session->through);
    calls_fail(&session->calls);
    session->handler->changed(session);
}

static struct session *session_of_data(struct dialer *dialer)
{
    return dialer->purpose == LINK_DIRECT ? container_of(dialer, struct session, direct)
                                          : container_of(dialer, struct session, through);
}

static void data_link_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    (void)welcome;
    data_up(session_of_data(dialer));
}

static void data_link_down(struct dialer *dialer, bool was_up)
{
    (void)was_up;
    dialer_stop(dialer);
    link_break(session_of_data(dialer)->control->link);
}

static enum handler_result data_link_message(struct dialer *dialer, const struct message *message)
{
    return calls_take_message(&session_of_data(dialer)->calls,
                              dialer->purpose == LINK_DIRECT ? DATA_DIRECT : DATA_THROUGH, message);
}

static bool may_write_through(struct calls *calls)
{
    struct session *session = container_of(calls, struct session, calls);

    return session->handler->may_write_through(session);
}

size_t session_through_bytes(const struct session *session)
{
    return session->through.link ? session->through.link->conn.output.bytes : 0;
}

void session_call(struct session *session, struct call *call)
{
    ASSERT(session->is_up);
    calls_start(&session->calls, call);
}

void session_leave(struct session *session)
{
    session->lease_until_ms = 0;
    io_timer_cancel(session->io, &session->renewal);
    session_send(session, EMPTY_MESSAGE(MESSAGE_BYE));
}

void session_report(const struct session *session, struct node_status *status)
{
    struct health health = {0};

    if (session->is_refused)
        health_set(&health, HEALTH_REFUSED, "%s refuses this node: %s", session->title,
                   session->cause);
    else if (!session->control->link)
        health_set(&health, HEALTH_AWAY,
                   "cannot join %s at %s: %s; check that node, its `address` and the network",
                   session->title, session->control->address->text, session->cause);
    status_add_health(status, HEALTH_OF_LINK, session->control->name, &health);
}

void sessions_reserve_pages(struct page_pool *pages, size_t session_capacity)
{
    page_pool_reserve(pages, THROUGH_UNSENT_PAGES_MAX + OP_PAGES_MAX * session_capacity);
}

void session_init(struct session *session, struct link_pool *links, struct hello *self,
                  const struct session_handler *handler)
{
    *session = (struct session){
        .cause = "no answer yet",
        .io = links->io,
        .self = self,
        .handler = handler,
        .links = links,
        .first_cluster_id = self->cluster_id,
        .control = &session->endpoints[0].dialer,
        .calls = {.links = {&session->direct.link, &session->through.link},
                  .may_write_through = may_write_through},
        .renewal.fire = renew,
        .lapse.fire = lapsed,
        .redial.fire = dial_all,
    };
    calls_init(&session->calls);
}

void session_add_server(struct session *session, const char *name, const struct address *address)
{
    static const struct dialer_handler handler = {
        .up = control_up, .message = control_message, .down = control_down};
    struct endpoint *endpoint = &session->endpoints[session->endpoint_count++];

    ASSERT(session->endpoint_count <= SESSION_SERVERS_MAX);
    endpoint->session = session;
    /* A standby normally refuses the link, so that gets no warning. */
    endpoint->has_warned = session->endpoint_count > 1;
    dialer_init(&endpoint->dialer, session->links, session->self, LINK_CONTROL, name, address,
                &handler);
    set_title(session, session->control);
    dialer_start(&endpoint->dialer);
}
