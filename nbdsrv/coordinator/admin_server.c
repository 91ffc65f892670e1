#include "nbdsrv/coordinator/admin_server.h"

#include "base/units.h"
#include "nbdsrv/coordinator/accept.h"
#include "nbdsrv/coordinator/takeover.h"

#include <errno.h>

#define NOT_SERVING "it does not serve the volume now"

enum {
    TICK_MS = 50
};

struct admin_connection {
    struct admin_server *admin_server;
    struct list list_link;
    struct link *link;         /* NULL once it has closed */
    enum message_type request; /* 0 between requests */
    uint64_t id;

    uint64_t newest_stream_id; /* streams opened after the request do not count */
    size_t next_volume, end_volume;
    uint64_t round; /* the next volume's drain flush; 0 until requested */

    uint64_t awaited_save; /* the save that records the request's change */

    const struct member *given_up;
};

static void wake(struct admin_server *admin_server)
{
    io_soon(admin_server->table->io, &admin_server->pump);
}

static void answer(struct admin_connection *admin, int result, const char *text)
{
    status_reply(admin->link, result, text);
    admin->request = 0;
    admin->round = admin->awaited_save = 0;
}

/* Drain. */

/* A primary's reply covers all earlier drain requests. Returns whether all have replied. */
static bool ask_primaries_to_drain(struct admin_connection *admin)
{
    const struct stream_table *table = admin->admin_server->table;
    bool is_done = true;

    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        size_t volume = (size_t)(stream->volume - table->volumes->all);

        if (volume < admin->next_volume || volume >= admin->end_volume ||
            stream->replica_set.stream_id > admin->newest_stream_id ||
            stream->drained_id >= admin->id)
            continue;
        is_done = false;
        if (stream->holder.member && stream->drain_asked_id < admin->id) {
            stream->drain_asked_id = admin->admin_server->last_id;
            member_send(stream->holder.member,
                        MESSAGE(drain, .stream_id = stream->replica_set.stream_id,
                                .drain_id = stream->drain_asked_id));
        }
    }
    return is_done;
}

static void answer_failed_flush(struct admin_connection *admin, const struct store *store,
                                int result)
{
    uint64_t stall_ms = store_stall_ms(store, store->timeout_ms / 2);
    struct failure failure;

    if (stall_ms)
        failure_set(&failure, "its backing store has not answered for %s; see `deferctl status`",
                    duration_text(round_down(stall_ms, 100)).text);
    else
        failure_set(&failure, "its backing store failed a flush; see the server's messages");
    answer(admin, result, failure.text);
}

static void drain(struct admin_connection *admin)
{
    struct server_volume *volumes = admin->admin_server->table->volumes->all;

    if (!ask_primaries_to_drain(admin))
        return;
    for (; admin->next_volume < admin->end_volume; admin->next_volume++) {
        struct server_volume *volume = &volumes[admin->next_volume];
        int result;

        if (volume->conf->read_only)
            continue;
        if (admin->round == 0)
            admin->round = drain_flush_next_round(&volume->drain_flush);
        result = drain_flush_poll(&volume->drain_flush, admin->round, &admin->admin_server->pump);
        if (result < 0)
            answer_failed_flush(admin, &volume->store, result);
        if (result != 0)
            return;
        admin->round = 0;
    }
    answer(admin, 0, "");
}

/* Discard. */

static void say(struct admin_connection *admin, const void *text, size_t length)
{
    link_send(admin->link, MESSAGE(admin_text, .text = payload_of(text, length)));
}

/* Returns 0 if the stream no longer needs the node, -EAGAIN, or an error with `outcome`. */
static int discard_stream(struct admin_connection *admin, struct open_stream *stream,
                          struct failure *outcome)
{
    struct stream_table *table = admin->admin_server->table;
    struct member *primary = stream->holder.member;

    if (stream->discarded_id >= admin->id)
        return 0;
    if (primary && stream->discard_asked_id < admin->id) {
        stream->discard_asked_id = admin->id;
        member_send(primary, MESSAGE(discard, .stream_id = stream->replica_set.stream_id));
    }
    /* Do not give up a stream that could still recover by itself. */
    if (primary || takeover_state(table, stream, outcome) != VOLUME_BLOCKED)
        return -EAGAIN;
    if (!takeover_give_up(table, stream, admin->given_up->name, outcome))
        return -ENODATA;
    say(admin, outcome->text, strlen(outcome->text));
    say(admin, "\n", 1);
    return -EAGAIN;
}

static void discard(struct admin_connection *admin)
{
    struct admin_server *admin_server = admin->admin_server;
    uint64_t now_ms = io_now_ms(admin_server->table->io);
    struct failure outcome, obstacle = {""};
    bool is_done = true;

    LIST_EACH (stream, &admin_server->table->streams, struct open_stream, link) {
        const struct replica_set *replica_set = &stream->replica_set;
        const char *name = admin->given_up->name;
        bool is_concerned =
            replica_set_concerns(replica_set, name) && !slot_is(&replica_set->candidate, name);
        int result = 0;

        /* A live primary's gaps concern this node only if it is the writer or the repair source. */
        if (is_concerned && (!stream->holder.member || strcmp(replica_set->writer, name) == 0 ||
                             slot_is(&replica_set->repair_source, name)))
            result = discard_stream(admin, stream, &outcome);
        if (result == -ENODATA)
            obstacle = outcome;
        is_done &= result != -EAGAIN;
    }
    if (is_done)
        answer(admin, obstacle.text[0] ? -ENODATA : 0, obstacle.text);
    else
        io_timer_by(admin_server->table->io, &admin_server->tick, now_ms + TICK_MS);
}

void admin_server_take_drained(struct admin_server *admin_server, struct open_stream *stream,
                               const struct drained_message *drained)
{
    stream->drained_id = min_u64(drained->drain_id, stream->drain_asked_id);
    wake(admin_server);
}

void admin_server_take_discarded(struct admin_server *admin_server, struct open_stream *stream,
                                 const struct discarded_message *discarded)
{
    if (discarded->text.length > 0)
        stream_table_note_loss(admin_server->table, stream);
    LIST_EACH (admin, &admin_server->all, struct admin_connection, list_link) {
        if (admin->request == MESSAGE_ADMIN_DISCARD)
            say(admin, discarded->text.bytes, discarded->text.length);
    }
    if (discarded->result == 0)
        stream->discarded_id = stream->discard_asked_id;
    stream->discard_asked_id = 0;
}

/* Requests that end with a save. */

static void save_or_refuse(struct admin_connection *admin, int result,
                           const struct failure *outcome)
{
    if (result < 0) {
        answer(admin, result, outcome->text);
        return;
    }
    say(admin, outcome->text, strlen(outcome->text));
    say(admin, "\n", 1);
    admin->awaited_save = stream_table_save(admin->admin_server->table);
    wake(admin->admin_server);
}

static void take_acceptance(struct admin_connection *admin, const char *name)
{
    struct admin_server *admin_server = admin->admin_server;
    struct failure outcome = {NOT_SERVING};
    int result = -EBUSY;

    if (members_have_leader_lease(admin_server->table->members))
        result = admin->request == MESSAGE_ACCEPT_STATE
                     ? accept_state(admin_server->verifier, &outcome)
                     : accept_store(admin_server->verifier, name, &outcome);
    save_or_refuse(admin, result, &outcome);
}

static bool is_about_writer(enum message_type type)
{
    return type == MESSAGE_MOVE || type == MESSAGE_CANCEL_MOVE || type == MESSAGE_UNFENCE;
}

static void take_writer_command(struct admin_connection *admin, const char *host)
{
    struct server_volume *volume = &admin->admin_server->table->volumes->all[admin->next_volume];
    struct failure outcome = {"its backing store has never been opened; see `deferctl status`"};
    int result;

    if (volume->is_unopened)
        result = -ENOENT;
    else if (admin->request == MESSAGE_MOVE)
        result = one_writer_move(&volume->one_writer, host, &outcome);
    else if (admin->request == MESSAGE_CANCEL_MOVE)
        result = one_writer_cancel_move(&volume->one_writer, host, &outcome);
    else
        result = one_writer_unfence(&volume->one_writer, host, &outcome);
    save_or_refuse(admin, result, &outcome);
}

static void drop_caches(struct admin_connection *admin)
{
    struct stream_table *table = admin->admin_server->table;

    for (size_t i = admin->next_volume; i < admin->end_volume; i++)
        server_volume_drop_caches(&table->volumes->all[i], "the operator has asked for that");
    admin->awaited_save = stream_table_save(table);
}

static bool is_retiring_a_map(const struct server_volumes *volumes)
{
    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].changes.state == MAP_RETIRING)
            return true;
    }
    return false;
}

static void await_save(struct admin_connection *admin)
{
    struct admin_server *admin_server = admin->admin_server;
    struct stream_table *table = admin_server->table;

    if (!members_have_leader_lease(table->members))
        answer(admin, -EIO, "the server has lost the volume before it could save that; try again");
    else if (stream_table_has_saved(table, admin->awaited_save) &&
             !is_retiring_a_map(table->volumes))
        answer(admin, 0, "");
    else
        io_timer_by(table->io, &admin_server->tick, io_now_ms(table->io) + TICK_MS);
}

/* Links. */

static void pump(struct io_task *task)
{
    struct admin_server *admin_server = container_of(task, struct admin_server, pump);

    LIST_EACH (admin, &admin_server->all, struct admin_connection, list_link) {
        if (!admin->link) {
            list_remove(&admin->list_link);
            pool_give(&admin_server->pool, admin);
        } else if (admin->awaited_save) {
            await_save(admin);
        } else if (admin->request && !members_may_serve(admin_server->table->members)) {
            answer(admin, -EBUSY, NOT_SERVING);
        } else if (admin->request == MESSAGE_ADMIN_DRAIN) {
            drain(admin);
        } else if (admin->request == MESSAGE_ADMIN_DISCARD) {
            discard(admin);
        }
    }
}

static void tick(struct io_timer *timer)
{
    wake(container_of(timer, struct admin_server, tick));
}

/* Returns whether the name is known. */
static bool start_request(struct admin_connection *admin, const char *name)
{
    const struct stream_table *table = admin->admin_server->table;
    const struct server_volumes *volumes = table->volumes;
    size_t index = 0;

    while (name[0] && index < volumes->count && strcmp(volumes->all[index].conf->name, name) != 0)
        index++;
    admin->id = ++admin->admin_server->last_id;
    admin->newest_stream_id = table->last_id;
    admin->next_volume = index;
    admin->end_volume = name[0] ? index + 1 : volumes->count;
    admin->given_up = members_find(table->members, name);
    wake(admin->admin_server);
    return admin->request == MESSAGE_ADMIN_DISCARD ? admin->given_up != NULL
                                                   : !name[0] || index < volumes->count;
}

static void link_closed(struct link *link)
{
    struct admin_connection *admin = link->user;

    admin->link = NULL;
    wake(admin->admin_server);
}

static enum handler_result link_message(struct link *link, const struct message *message)
{
    struct admin_connection *admin = link->user;
    bool is_acceptance =
        message->type == MESSAGE_ACCEPT_STORE || message->type == MESSAGE_ACCEPT_STATE;
    const char *name = message->command.argument;

    if (message->type == MESSAGE_STATUS && !admin->request) {
        status_send(link, admin->admin_server->reporter->report(admin->admin_server->reporter));
        return HANDLER_DONE;
    }
    if (message->type == MESSAGE_RELOAD && !admin->request) {
        link_closed(link); /* as far as this module is concerned */
        process_take_reload(admin->admin_server->reporter->process, link);
        return HANDLER_DONE;
    }
    if (admin->request ||
        (message->type != MESSAGE_ADMIN_DRAIN && message->type != MESSAGE_ADMIN_DISCARD &&
         message->type != MESSAGE_CACHE_DROP && !is_acceptance && !is_about_writer(message->type)))
        return HANDLER_INVALID;
    admin->request = message->type;
    if (is_acceptance)
        take_acceptance(admin, name);
    /* Check here as well as in pump(): a regained leader lease may come with another state. */
    else if (!members_may_serve(admin->admin_server->table->members))
        answer(admin, -EBUSY, NOT_SERVING);
    else if (!start_request(admin, name))
        answer(admin, -ENOENT, "the server's config does not have that name");
    else if (message->type == MESSAGE_CACHE_DROP)
        drop_caches(admin);
    else if (is_about_writer(message->type))
        take_writer_command(admin, message->command.host);
    return HANDLER_DONE;
}

void admin_server_take_link(struct admin_server *admin_server, struct link *link)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    struct admin_connection *admin = pool_try(&admin_server->pool);

    if (!admin) {
        acceptor_refuse(link, false, "too many deferctl commands are running");
        return;
    }
    admin->admin_server = admin_server;
    admin->link = link;
    list_append(&admin_server->all, &admin->list_link);
    acceptor_welcome(link, &handler, admin);
}

void admin_server_init(struct admin_server *admin_server, struct state_verifier *verifier,
                       struct reporter *reporter)
{
    *admin_server = (struct admin_server){.table = verifier->table,
                                          .verifier = verifier,
                                          .reporter = reporter,
                                          .pump.run = pump,
                                          .tick.fire = tick};
    list_init(&admin_server->all);
    pool_init(&admin_server->pool, verifier->table->io, sizeof(struct admin_connection),
              ADMIN_CONNECTIONS_MAX);
}
