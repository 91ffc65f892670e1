#include "ctl/common/query.h"

#include <errno.h>
#include <stdlib.h>

enum {
    TEXT_BYTES_MAX = 16 << 20
};

struct alarm {
    struct io_timer timer;
    struct io *io;
};

void admin_client_init(struct admin_client *admin, struct io *io, const struct conf *conf,
                       int (*run)(struct io *io))
{
    *admin = (struct admin_client){.io = io, .conf = conf, .run = run};
    link_pool_init(&admin->links, io, 4 * (conf_node_count(conf) + conf->ceph_capacity) + 16,
                   conf->lease_ms, conf->link_keys);
}

static void alarm_fired(struct io_timer *timer)
{
    io_stop(container_of(timer, struct alarm, timer)->io, 0);
}

bool admin_client_wait(struct admin_client *admin, const struct query *queries, size_t count,
                       uint64_t duration_ms)
{
    struct alarm alarm = {.timer.fire = alarm_fired, .io = admin->io};
    size_t done_count = 0;

    io_timer_set(admin->io, &alarm.timer, io_now_ms(admin->io) + duration_ms);
    for (;;) {
        while (done_count < count && queries[done_count].is_done)
            done_count++;
        if ((count > 0 && done_count == count) || alarm.timer.order == 0)
            break;
        admin->run(admin->io);
    }
    io_timer_cancel(admin->io, &alarm.timer);
    return done_count == count;
}

void admin_client_turn(struct admin_client *admin, uint64_t duration_ms)
{
    struct alarm alarm = {.timer.fire = alarm_fired, .io = admin->io};

    io_timer_set(admin->io, &alarm.timer, io_now_ms(admin->io) + duration_ms);
    admin->run(admin->io);
    io_timer_cancel(admin->io, &alarm.timer);
}

static void append(struct query *query, const void *bytes, size_t length)
{
    char *longer = realloc(query->text, query->length + length + 1);

    ASSERT(longer);
    memcpy(longer + query->length, bytes, length);
    query->text = longer;
    query->length += length;
    query->text[query->length] = '\0';
}

static void end(struct query *query, int result, const void *text, size_t length)
{
    append(query, text, length);
    link_close(query->link);
    query->link = NULL;
    query->result = result;
    query->is_done = true;
    io_stop(query->io, 0);
}

static void send_question(struct query *query)
{
    struct message message = {.type = query->type};

    ASSERT(text_copy(message.command.argument, sizeof message.command.argument, query->argument));
    if (query->host)
        text_copy(message.command.host, sizeof message.command.host, query->host);
    link_send(query->link, &message);
}

static void welcomed(struct query *query, const struct welcome_message *welcome)
{
    static const char too_old[] = "it runs an older release, which lacks this command";

    link_set_protocol(query->link, LINK_ADMIN, welcome->version);
    if (!link_knows(query->link, query->type))
        end(query, -EPROTONOSUPPORT, too_old, strlen(too_old));
    else if (message_first_version(query->type) > PROTOCOL_VERSION_OLDEST)
        send_question(query);
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    struct query *query = link->user;

    query->was_refused = message->type == MESSAGE_REFUSE;
    if (message->type == MESSAGE_ADMIN_REPLY)
        end(query, message->admin_reply.result, "", 0);
    else if (message->type == MESSAGE_REFUSE)
        end(query, -ENOTCONN, message->refuse.reason.bytes, message->refuse.reason.length);
    else if (message->type == MESSAGE_ADMIN_TEXT && query->length < TEXT_BYTES_MAX)
        append(query, message->admin_text.text.bytes, message->admin_text.text.length);
    else if (message->type == MESSAGE_WELCOME)
        welcomed(query, &message->welcome);
    else
        return HANDLER_INVALID;
    return HANDLER_DONE;
}

static void link_closed(struct link *link)
{
    struct query *query = link->user;
    char cause[320];

    query->was_refused = query->has_wrong_key = link_explain(link, cause, sizeof cause);
    end(query, -ENOTCONN, cause, strlen(cause));
}

void query_start(struct query *query, struct admin_client *admin, const struct conf_node *node,
                 enum message_type type, const char *argument)
{
    query_coordinator(query, admin, node, "", type, argument);
}

void query_coordinator(struct query *query, struct admin_client *admin,
                       const struct conf_node *server, const char *volume, enum message_type type,
                       const char *argument)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct hello hello = {.purpose = LINK_ADMIN, .from = "deferctl", .incarnation = 1};

    *query = (struct query){.io = admin->io, .type = type, .argument = argument};
    query->link = link_connect(&admin->links, &server->address, &handler, query);
    ASSERT(query->link);
    text_copy(hello.to, sizeof hello.to, server->name);
    text_copy(hello.volume, sizeof hello.volume, volume);
    link_send_hello(query->link, &hello);
    /* A newer message type waits for WELCOME, whose version shows whether the node supports it. */
    if (message_first_version(type) == PROTOCOL_VERSION_OLDEST)
        send_question(query);
}

void query_free(struct query *query)
{
    link_close(query->link);
    free(query->text);
    *query = (struct query){0};
}
