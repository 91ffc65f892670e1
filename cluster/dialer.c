#include "cluster/dialer.h"

#include <errno.h>
#include <stdio.h>

enum {
    PAUSE_MS_MIN = 10,
    PAUSE_MS_MAX = 100,
};

static void await_attempt(struct dialer *dialer)
{
    struct io *io = dialer->pool->io;

    io_timer_set(io, &dialer->pause, io_now_ms(io) + dialer->pause_ms);
    dialer->pause_ms = min_u64(max_u64(2 * dialer->pause_ms, PAUSE_MS_MIN), PAUSE_MS_MAX);
}

static void failed(struct dialer *dialer, const char *cause, size_t length)
{
    bool was_up = dialer->link != NULL;

    snprintf(dialer->cause, sizeof dialer->cause, "%.*s", (int)length, cause);
    text_sanitize(dialer->cause);
    dialer->link = dialer->attempt = NULL;
    dialer->has_failed = true;
    dialer->is_unreachable = !was_up;
    await_attempt(dialer);
    dialer->handler->down(dialer, was_up);
}

static void link_closed(struct link *link)
{
    struct dialer *dialer = link->user;
    char cause[sizeof dialer->cause];

    dialer->is_mismatched = link_explain(link, cause, sizeof cause);
    dialer->is_final = false;
    failed(dialer, cause, strlen(cause));
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    struct dialer *dialer = link->user;

    if (dialer->link)
        return dialer->handler->message(dialer, message);
    if (message->type == MESSAGE_REFUSE) {
        link_close(link);
        dialer->is_mismatched = dialer->is_final = message->refuse.is_final;
        failed(dialer, (const char *)message->refuse.reason.bytes, message->refuse.reason.length);
        return HANDLER_DONE;
    }
    if (message->type != MESSAGE_WELCOME)
        return HANDLER_INVALID;
    link_set_protocol(link, dialer->purpose, message->welcome.version);
    dialer->link = link;
    dialer->has_failed = dialer->is_unreachable = false;
    dialer->pause_ms = PAUSE_MS_MIN;
    if (dialer->handler->up)
        dialer->handler->up(dialer, &message->welcome);
    return HANDLER_DONE;
}

static void link_writable(struct link *link)
{
    struct dialer *dialer = link->user;

    if (dialer->link && dialer->handler->writable)
        dialer->handler->writable(dialer);
}

static void pause_ended(struct io_timer *timer)
{
    static const struct link_handler handler = {
        .message = link_message, .closed = link_closed, .writable = link_writable};
    struct dialer *dialer = container_of(timer, struct dialer, pause);
    struct hello hello = *dialer->self;

    dialer->attempt = link_connect(dialer->pool, dialer->address, &handler, dialer);
    if (!dialer->attempt) {
        await_attempt(dialer);
        return;
    }
    hello.purpose = dialer->purpose;
    text_copy(hello.to, sizeof hello.to, dialer->name);
    link_send_hello(dialer->attempt, &hello);
}

void dialer_init(struct dialer *dialer, struct link_pool *pool, const struct hello *self,
                 enum link_purpose purpose, const char *name, const struct address *address,
                 const struct dialer_handler *handler)
{
    *dialer = (struct dialer){
        .pool = pool,
        .handler = handler,
        .address = address,
        .name = name,
        .self = self,
        .purpose = purpose,
        .pause.fire = pause_ended,
    };
}

void dialer_start(struct dialer *dialer)
{
    if (dialer->is_wanted)
        return;
    dialer->is_wanted = true;
    dialer->pause_ms = 0;
    await_attempt(dialer);
}

void dialer_stop(struct dialer *dialer)
{
    io_timer_cancel(dialer->pool->io, &dialer->pause);
    link_close(dialer->attempt);
    dialer->link = dialer->attempt = NULL;
    dialer->is_wanted = dialer->has_failed = dialer->is_unreachable = false;
}

void dialer_hurry(struct dialer *dialer)
{
    if (dialer->is_wanted && !dialer->attempt)
        io_timer_set(dialer->pool->io, &dialer->pause, 0);
}

void dialer_report(const struct dialer *dialer, const char *role, struct node_status *status)
{
    struct health health = {0};
    /* A cache link is closed on purpose after a slow answer, and is back within milliseconds. */
    bool is_down = dialer->purpose == LINK_CACHE ? dialer->is_unreachable : dialer->has_failed;

    if (is_down && dialer->is_mismatched)
        health_set(&health, HEALTH_REFUSED, "%s %s at %s refuses its link: %s", role, dialer->name,
                   dialer->address->text, dialer->cause);
    else if (is_down)
        health_set(&health, HEALTH_AWAY,
                   "cannot reach %s %s at %s: %s; check that node, its `address` and the network",
                   role, dialer->name, dialer->address->text, dialer->cause);
    if (dialer->is_wanted)
        status_add_health(status, HEALTH_OF_LINK, dialer->name, &health);
}
