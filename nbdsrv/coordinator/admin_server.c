#include "nbdsrv/coordinator/admin_server.h"

#include "nbdsrv/coordinator/accept.h"
#include "nbdsrv/coordinator/takeover.h"

#include <errno.h>

#define NOT_SERVING "it does not serve the volume now"

enum {
    TICK_MS = 50
};

struct visitor {
    struct operators *operators;
    struct list list_link;
    struct link *link;         /* NULL once it has gone */
    enum message_type request; /* 0 between requests */
    uint64_t id;

    uint64_t newest_stream_id; /* those opened after the request do not count */
    size_t next_volume, end_volume;
    uint64_t round; /* of the next volume's barrier; 0 until that has been asked */

    uint64_t awaited_save; /* after an acceptance */

    const struct member *given_up;
};

static void wake(struct operators *operators)
{
    io_soon(operators->registry->io, &operators->pump);
}

static void answer(struct visitor *visitor, int result, const char *text)
{
    status_reply(visitor->link, result, text);
    visitor->request = 0;
    visitor->round = visitor->awaited_save = 0;
}

/* Drain. */

/* An owner's answer covers all that were asked before it. Returns whether all have answered. */
static bool ask_owners_to_drain(struct visitor *visitor)
{
    const struct registry *registry = visitor->operators->registry;
    bool is_done = true;

    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        size_t volume = (size_t)(stream->volume - registry->volumes->all);

        if (volume < visitor->next_volume || volume >= visitor->end_volume ||
            stream->roster.stream_id > visitor->newest_stream_id ||
            stream->drained_id >= visitor->id)
            continue;
        is_done = false;
        if (stream->tenant.member && stream->drain_asked_id < visitor->id) {
            stream->drain_asked_id = visitor->operators->last_id;
            member_send(stream->tenant.member, MESSAGE(drain, .stream_id = stream->roster.stream_id,
                                                       .drain_id = stream->drain_asked_id));
        }
    }
    return is_done;
}

static void drain(struct visitor *visitor)
{
    struct server_volume *volumes = visitor->operators->registry->volumes->all;

    if (!ask_owners_to_drain(visitor))
        return;
    for (; visitor->next_volume < visitor->end_volume; visitor->next_volume++) {
        struct server_volume *volume = &volumes[visitor->next_volume];
        int result;

        if (volume->conf->read_only)
            continue;
        if (visitor->round == 0)
            visitor->round = barrier_next_round(&volume->barrier);
        result = barrier_poll(&volume->barrier, visitor->round, &visitor->operators->pump);
        if (result < 0)
            answer(visitor, result, "its backing store failed a flush; see the server's messages");
        if (result != 0)
            return;
        visitor->round = 0;
    }
    answer(visitor, 0, "");
}

/* Discard. */

static void say(struct visitor *visitor, const void *text, size_t length)
{
    link_send(visitor->link, MESSAGE(admin_text, .text = payload_of(text, length)));
}

/* Returns 0 if the stream needs the node no more, -EAGAIN, or an error with `outcome`. */
static int discard_stream(struct visitor *visitor, struct open_stream *stream,
                          struct failure *outcome)
{
    struct registry *registry = visitor->operators->registry;
    struct member *owner = stream->tenant.member;

    if (stream->discarded_id >= visitor->id)
        return 0;
    if (owner && stream->discard_asked_id < visitor->id) {
        stream->discard_asked_id = visitor->id;
        member_send(owner, MESSAGE(discard, .stream_id = stream->roster.stream_id));
    }
    /* Nothing is given up that could still come right by itself. */
    if (owner || takeover_state(registry, stream, outcome) != VOLUME_BLOCKED)
        return -EAGAIN;
    if (!takeover_give_up(registry, stream, visitor->given_up->name, outcome))
        return -ENODATA;
    say(visitor, outcome->text, strlen(outcome->text));
    say(visitor, "\n", 1);
    return -EAGAIN;
}

static void discard(struct visitor *visitor)
{
    struct operators *operators = visitor->operators;
    uint64_t now_ms = io_now_ms(operators->registry->io);
    struct failure outcome, obstacle = {""};
    bool is_done = true;

    LIST_EACH (stream, &operators->registry->streams, struct open_stream, link) {
        const struct roster *roster = &stream->roster;
        const char *name = visitor->given_up->name;
        bool is_concerned = roster_concerns(roster, name) && !seat_is(&roster->candidate, name);
        int result = 0;

        /* A live owner's gaps are this node's matter only if it wrote them or was to fill them. */
        if (is_concerned && (!stream->tenant.member || strcmp(roster->writer, name) == 0 ||
                             seat_is(&roster->donor, name)))
            result = discard_stream(visitor, stream, &outcome);
        if (result == -ENODATA)
            obstacle = outcome;
        is_done &= result != -EAGAIN;
    }
    if (is_done)
        answer(visitor, obstacle.text[0] ? -ENODATA : 0, obstacle.text);
    else
        io_timer_by(operators->registry->io, &operators->tick, now_ms + TICK_MS);
}

void operators_take_drained(struct operators *operators, struct open_stream *stream,
                            const struct drained_message *drained)
{
    stream->drained_id = min_u64(drained->drain_id, stream->drain_asked_id);
    wake(operators);
}

void operators_take_discarded(struct operators *operators, struct open_stream *stream,
                              const struct discarded_message *discarded)
{
    if (discarded->text.length > 0)
        registry_note_loss(operators->registry, stream);
    LIST_EACH (visitor, &operators->all, struct visitor, list_link) {
        if (visitor->request == MESSAGE_ADMIN_DISCARD)
            say(visitor, discarded->text.bytes, discarded->text.length);
    }
    if (discarded->result == 0)
        stream->discarded_id = stream->discard_asked_id;
    stream->discard_asked_id = 0;
}

/* Accept. */

static void take_acceptance(struct visitor *visitor, const char *name)
{
    struct operators *operators = visitor->operators;
    struct failure outcome = {NOT_SERVING};
    int result = -EBUSY;

    if (members_have_mandate(operators->registry->members))
        result = visitor->request == MESSAGE_ACCEPT_STATE
                     ? acceptance_of_state(operators->guard, &outcome)
                     : acceptance_of_store(operators->guard, name, &outcome);
    if (result < 0) {
        answer(visitor, result, outcome.text);
        return;
    }
    say(visitor, outcome.text, strlen(outcome.text));
    say(visitor, "\n", 1);
    visitor->awaited_save = registry_save(operators->registry);
    wake(operators);
}

static void await_save(struct visitor *visitor)
{
    struct operators *operators = visitor->operators;
    struct registry *registry = operators->registry;

    if (!members_have_mandate(registry->members))
        answer(visitor, -EIO,
               "the server has lost the volume before it could save that; try again");
    else if (registry_has_saved(registry, visitor->awaited_save))
        answer(visitor, 0, "");
    else
        io_timer_by(registry->io, &operators->tick, io_now_ms(registry->io) + TICK_MS);
}

/* Links. */

static void pump(struct io_task *task)
{
    struct operators *operators = container_of(task, struct operators, pump);

    LIST_EACH (visitor, &operators->all, struct visitor, list_link) {
        if (!visitor->link) {
            list_remove(&visitor->list_link);
            pool_give(&operators->pool, visitor);
        } else if (visitor->awaited_save) {
            await_save(visitor);
        } else if (visitor->request && !members_may_serve(operators->registry->members)) {
            answer(visitor, -EBUSY, NOT_SERVING);
        } else if (visitor->request == MESSAGE_ADMIN_DRAIN) {
            drain(visitor);
        } else if (visitor->request == MESSAGE_ADMIN_DISCARD) {
            discard(visitor);
        }
    }
}

static void tick(struct io_timer *timer)
{
    wake(container_of(timer, struct operators, tick));
}

/* Returns whether the name is known. */
static bool start_request(struct visitor *visitor, const char *name)
{
    const struct registry *registry = visitor->operators->registry;
    const struct server_volumes *volumes = registry->volumes;
    size_t index = 0;

    while (name[0] && index < volumes->count && strcmp(volumes->all[index].conf->name, name) != 0)
        index++;
    visitor->id = ++visitor->operators->last_id;
    visitor->newest_stream_id = registry->epoch;
    visitor->next_volume = index;
    visitor->end_volume = name[0] ? index + 1 : volumes->count;
    visitor->given_up = members_find(registry->members, name);
    wake(visitor->operators);
    return visitor->request == MESSAGE_ADMIN_DRAIN ? !name[0] || index < volumes->count
                                                   : visitor->given_up != NULL;
}

static void link_closed(struct link *link)
{
    struct visitor *visitor = link->owner;

    visitor->link = NULL;
    wake(visitor->operators);
}

static enum verdict link_message(struct link *link, const struct message *message)
{
    struct visitor *visitor = link->owner;
    bool is_acceptance =
        message->type == MESSAGE_ACCEPT_STORE || message->type == MESSAGE_ACCEPT_STATE;
    const char *name = message->command.argument;

    if (message->type == MESSAGE_STATUS && !visitor->request) {
        status_send(link, visitor->operators->reporter->report(visitor->operators->reporter));
        return VERDICT_TAKEN;
    }
    if (message->type == MESSAGE_RELOAD && !visitor->request) {
        link_closed(link); /* as far as this module is concerned */
        process_take_reload(visitor->operators->reporter->process, link);
        return VERDICT_TAKEN;
    }
    if (visitor->request || (message->type != MESSAGE_ADMIN_DRAIN &&
                             message->type != MESSAGE_ADMIN_DISCARD && !is_acceptance))
        return VERDICT_INVALID;
    visitor->request = message->type;
    if (is_acceptance)
        take_acceptance(visitor, name);
    /* Now, and not only later: a mandate that comes back may come with another state. */
    else if (!members_may_serve(visitor->operators->registry->members))
        answer(visitor, -EBUSY, NOT_SERVING);
    else if (!start_request(visitor, name))
        answer(visitor, -ENOENT, "the server's config does not have that name");
    return VERDICT_TAKEN;
}

void operators_visit(struct operators *operators, struct link *link)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct visitor *visitor = pool_try(&operators->pool);

    if (!visitor) {
        door_refuse(link, false, "too many deferctl commands are running");
        return;
    }
    visitor->operators = operators;
    visitor->link = link;
    list_append(&operators->all, &visitor->list_link);
    door_welcome(link, &handler, visitor);
}

void operators_init(struct operators *operators, struct state_guard *guard,
                    struct reporter *reporter)
{
    *operators = (struct operators){.registry = guard->registry,
                                    .guard = guard,
                                    .reporter = reporter,
                                    .pump.run = pump,
                                    .tick.fire = tick};
    list_init(&operators->all);
    pool_init(&operators->pool, guard->registry->io, sizeof(struct visitor), OPERATORS_MAX);
}
