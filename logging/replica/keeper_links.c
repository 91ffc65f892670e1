#include "logging/replica/keeper_links.h"

static struct keeper_link *link_of(const struct keeper_links *keeper_links,
                                   const struct conf_node *node)
{
    return node->is_server ? &keeper_links->servers[node->id] : &keeper_links->clients[node->id];
}

/* The clients in the order of preference: the node's own peer, then those that follow it. */
static struct keeper_link *client_at(const struct keeper_links *keeper_links, size_t rank)
{
    const struct conf_node *node = conf_client(
        keeper_links->conf, conf_client_after(keeper_links->conf, keeper_links->self->peer, rank));

    return node == keeper_links->self ? NULL : &keeper_links->clients[node->id];
}

static bool prefers_server(const struct keeper_links *keeper_links,
                           const struct conf_coordinator *coordinator, struct mode mode)
{
    return conf_first_keeper(keeper_links->conf, keeper_links->self, coordinator, mode)->is_server;
}

static bool can_keep(const struct keeper_link *keeper, const struct conf_coordinator *coordinator,
                     const struct keeper_link *current)
{
    return keeper && keeper->is_available && (!keeper->is_full || keeper == current) &&
           live_sessions_has(&keeper->live_sessions, coordinator->key);
}

struct keeper_link *keeper_links_choose(const struct keeper_links *keeper_links,
                                        const struct conf_coordinator *coordinator,
                                        struct mode mode, const struct keeper_link *current)
{
    const struct conf_node *node = conf_keeper_server(coordinator);
    struct keeper_link *server = NULL;

    if (!keeper_links->clients)
        return NULL;
    if (mode.logging != LOGGING_PEER && node &&
        can_keep(link_of(keeper_links, node), coordinator, current))
        server = link_of(keeper_links, node);
    if (mode.logging == LOGGING_SERVER ||
        (server && prefers_server(keeper_links, coordinator, mode)))
        return server;
    for (size_t rank = 0; rank < keeper_links->conf->client_count; rank++) {
        if (can_keep(client_at(keeper_links, rank), coordinator, current))
            return client_at(keeper_links, rank);
    }
    return server;
}

static void withdraw(struct keeper_link *keeper)
{
    if (list_is_empty(&keeper->pins) || keeper->is_withdrawing)
        return;
    keeper->is_withdrawing = true;
    link_send(keeper->dialer.link, EMPTY_MESSAGE(MESSAGE_WITHDRAW));
}

static void set_wanted(struct keeper_link *keeper, bool is_wanted)
{
    if (list_is_empty(&keeper->users))
        withdraw(keeper);
    if (is_wanted) {
        dialer_start(&keeper->dialer);
    } else if (list_is_empty(&keeper->users) && list_is_empty(&keeper->pins)) {
        dialer_stop(&keeper->dialer);
        keeper->has_answered = keeper->is_available = false;
    }
}

static void review_servers(struct keeper_links *keeper_links, bool lacks_clients)
{
    const struct conf *conf = keeper_links->conf;
    bool is_wanted[CONF_SERVERS_MAX] = {false};

    for (const struct conf_volume *at = conf->volumes; at < conf->volumes + conf->volume_count;
         at++) {
        struct conf_coordinator coordinator = conf_coordinator_of(conf, at);

        is_wanted[at->server_id] |= !at->read_only && conf_keeper_server(&coordinator) &&
                                    (prefers_server(keeper_links, &coordinator, at->mode) ||
                                     (lacks_clients && at->mode.logging == LOGGING_CLIENT));
    }
    for (size_t i = 0; i < conf->server_count; i++)
        set_wanted(&keeper_links->servers[i], is_wanted[i]);
}

/* Dials keepers in order of preference, and only as many as needed. So the number of links grows
 * linearly with the number of nodes. */
static void review(struct io_task *task)
{
    struct keeper_links *keeper_links = container_of(task, struct keeper_links, review);
    bool is_searching = conf_uses_logging(keeper_links->conf, LOGGING_CLIENT) ||
                        conf_uses_logging(keeper_links->conf, LOGGING_PEER);

    for (size_t rank = 0; rank < keeper_links->conf->client_count; rank++) {
        struct keeper_link *keeper = client_at(keeper_links, rank);

        if (!keeper)
            continue;
        set_wanted(keeper, is_searching);
        is_searching &=
            !(keeper->is_available && !keeper->is_full &&
              live_sessions_covers(&keeper->live_sessions, &keeper_links->live_sessions)) &&
            (keeper->has_answered || keeper->dialer.has_failed);
    }
    review_servers(keeper_links, is_searching);
    io_soon(keeper_links->io, keeper_links->watcher);
}

static void take_status(struct keeper_link *keeper, const struct keeper_status_message *status)
{
    keeper->has_answered = true;
    keeper->is_available = status->is_available;
    keeper->is_full = status->is_full;
    live_sessions_decode(&keeper->live_sessions, status->live_sessions);
    LIST_EACH (user, &keeper->users, struct keeper_link_user, link) {
        if (keeper->is_full)
            user->full(user);
    }
    io_soon(keeper->keeper_links->io, &keeper->keeper_links->review);
}

static enum handler_result take_ack(struct keeper_link *keeper, const struct ack_message *ack)
{
    LIST_EACH (user, &keeper->users, struct keeper_link_user, link) {
        if (user->stream_id == ack->stream_id)
            return user->ack(user, ack);
    }
    return HANDLER_DONE;
}

static enum handler_result keeper_message(struct dialer *dialer, const struct message *message)
{
    struct keeper_link *keeper = container_of(dialer, struct keeper_link, dialer);

    switch (message->type) {
    case MESSAGE_KEEPER_STATUS:
        take_status(keeper, &message->keeper_status);
        return HANDLER_DONE;
    case MESSAGE_ACK:
        return take_ack(keeper, &message->ack);
    case MESSAGE_RECLAIM:
    case MESSAGE_UNPIN:
        if (list_is_empty(&keeper->users))
            io_soon(keeper->keeper_links->io, &keeper->keeper_links->review);
        return parity_writer_take_message(&keeper->keeper_links->parity_writer, &keeper->pins,
                                          dialer->link, message);
    default:
        return HANDLER_INVALID;
    }
}

static void keeper_down(struct dialer *dialer, bool was_up)
{
    struct keeper_link *keeper = container_of(dialer, struct keeper_link, dialer);

    if (was_up && !list_is_empty(&keeper->users))
        diag(keeper->keeper_links->io, DIAG_WARNING, "lost keeper %s: %s", dialer->name,
             dialer->cause);
    keeper->has_answered = keeper->is_available = false;
    parity_writer_drop_all(&keeper->keeper_links->parity_writer, &keeper->pins);
    LIST_EACH (user, &keeper->users, struct keeper_link_user, link)
        user->lost(user);
    io_soon(keeper->keeper_links->io, &keeper->keeper_links->review);
}

static void keeper_writable(struct dialer *dialer)
{
    struct keeper_link *keeper = container_of(dialer, struct keeper_link, dialer);

    if (!keeper->has_resyncs)
        return;
    keeper->has_resyncs = false;
    LIST_EACH (user, &keeper->users, struct keeper_link_user, link)
        user->writable(user);
}

void keeper_links_follow_conf(struct keeper_links *keeper_links)
{
    static const struct dialer_handler handler = {
        .message = keeper_message, .down = keeper_down, .writable = keeper_writable};
    const struct conf *conf = keeper_links->conf;

    if (!keeper_links->clients)
        return;
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        const struct conf_node *node = conf_node(conf, i);
        struct keeper_link *keeper = link_of(keeper_links, node);

        if (keeper->keeper_links)
            continue;
        keeper->keeper_links = keeper_links;
        list_init(&keeper->users);
        list_init(&keeper->pins);
        dialer_init(&keeper->dialer, keeper_links->links, keeper_links->hello, LINK_KEEPER,
                    node->name, &node->address, &handler);
    }
    io_soon(keeper_links->io, &keeper_links->review);
}

void keeper_links_start(struct keeper_links *keeper_links, struct link_pool *links,
                        const struct hello *hello, const struct conf *conf,
                        const struct conf_node *self, struct io_task *watcher, size_t pin_capacity,
                        struct io_task *pin_watcher)
{
    *keeper_links = (struct keeper_links){
        .conf = conf,
        .self = self,
        .io = links->io,
        .links = links,
        .hello = hello,
        .watcher = watcher,
        .review.run = review,
        .servers = io_allocate(links->io, CONF_SERVERS_MAX * sizeof(struct keeper_link)),
        .clients = io_allocate(links->io, conf->member_capacity * sizeof(struct keeper_link)),
    };
    parity_writer_init(&keeper_links->parity_writer, links->io, pin_capacity, pin_watcher);
    keeper_links_follow_conf(keeper_links);
}

void keeper_links_set_sessions(struct keeper_links *keeper_links,
                               const struct live_sessions *live_sessions)
{
    if (!keeper_links->clients || live_sessions_equals(&keeper_links->live_sessions, live_sessions))
        return;
    keeper_links->live_sessions = *live_sessions;
    io_soon(keeper_links->io, &keeper_links->review);
}

void keeper_links_notice(struct keeper_links *keeper_links, const struct conf_node *node)
{
    if (keeper_links->clients)
        dialer_hurry(&link_of(keeper_links, node)->dialer);
}

void keeper_link_attach(struct keeper_link *keeper, struct keeper_link_user *user)
{
    list_append(&keeper->users, &user->link);
}

void keeper_link_detach(struct keeper_link *keeper, struct keeper_link_user *user)
{
    list_remove(&user->link);
    io_soon(keeper->keeper_links->io, &keeper->keeper_links->review);
}

void keeper_link_await_room(struct keeper_link *keeper)
{
    keeper->has_resyncs = true;
}

uint64_t keeper_link_pin(struct keeper_link *keeper, const struct record *record)
{
    keeper->is_withdrawing = false;
    return parity_writer_pin(&keeper->keeper_links->parity_writer, &keeper->pins, record);
}

bool keeper_links_unpin(struct keeper_links *keeper_links)
{
    for (size_t i = 0;
         keeper_links->parity_writer.count > 0 && i < conf_node_count(keeper_links->conf); i++)
        withdraw(link_of(keeper_links, conf_node(keeper_links->conf, i)));
    return keeper_links->parity_writer.count == 0;
}

void keeper_links_report(const struct keeper_links *keeper_links, struct node_status *status)
{
    for (size_t i = 0; keeper_links->clients && i < conf_node_count(keeper_links->conf); i++)
        dialer_report(&link_of(keeper_links, conf_node(keeper_links->conf, i))->dialer,
                      "its keeper", status);
}
