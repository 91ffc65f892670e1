#include "logging/replica/keeper_links.h"

static struct peer *peer_of(const struct peers *peers, const struct conf_node *node)
{
    return node->is_server ? &peers->servers[node->id] : &peers->clients[node->id];
}

/* The clients in the order of preference: the node's own peer, then those that follow it. */
static struct peer *client_at(const struct peers *peers, size_t rank)
{
    const struct conf_node *node =
        conf_client(peers->conf, conf_client_after(peers->conf, peers->self->peer, rank));

    return node == peers->self ? NULL : peer_of(peers, node);
}

static bool prefers_server(const struct peers *peers, const struct conf_authority *authority,
                           struct mode mode)
{
    return conf_first_keeper(peers->conf, peers->self, authority, mode)->is_server;
}

static bool can_keep(const struct peer *peer, const struct conf_authority *authority,
                     const struct peer *current)
{
    return peer && peer->is_available && (!peer->is_full || peer == current) &&
           standing_has(&peer->standing, authority->key);
}

struct peer *peers_choose(const struct peers *peers, const struct conf_authority *authority,
                          struct mode mode, const struct peer *current)
{
    const struct conf_node *node = conf_keeping_server(authority);
    struct peer *server = NULL;

    if (!peers->clients)
        return NULL;
    if (mode.logging != LOGGING_PEER && node && can_keep(peer_of(peers, node), authority, current))
        server = peer_of(peers, node);
    if (mode.logging == LOGGING_SERVER || (server && prefers_server(peers, authority, mode)))
        return server;
    for (size_t rank = 0; rank < peers->conf->client_count; rank++) {
        if (can_keep(client_at(peers, rank), authority, current))
            return client_at(peers, rank);
    }
    return server;
}

static void withdraw(struct peer *peer)
{
    if (list_is_empty(&peer->pins) || peer->is_withdrawing)
        return;
    peer->is_withdrawing = true;
    link_send(peer->dialer.link, EMPTY_MESSAGE(MESSAGE_WITHDRAW));
}

static void set_wanted(struct peer *peer, bool is_wanted)
{
    if (list_is_empty(&peer->users))
        withdraw(peer);
    if (is_wanted) {
        dialer_start(&peer->dialer);
    } else if (list_is_empty(&peer->users) && list_is_empty(&peer->pins)) {
        dialer_stop(&peer->dialer);
        peer->has_answered = peer->is_available = false;
    }
}

static void review_servers(struct peers *peers, bool lacks_clients)
{
    const struct conf *conf = peers->conf;
    bool is_wanted[CONF_SERVERS_MAX] = {false};

    for (const struct conf_volume *at = conf->volumes; at < conf->volumes + conf->volume_count;
         at++) {
        struct conf_authority authority = conf_authority_of(conf, at);

        is_wanted[at->server_id] |= !at->read_only && conf_keeping_server(&authority) &&
                                    (prefers_server(peers, &authority, at->mode) ||
                                     (lacks_clients && at->mode.logging == LOGGING_CLIENT));
    }
    for (size_t i = 0; i < conf->server_count; i++)
        set_wanted(&peers->servers[i], is_wanted[i]);
}

/* Dials down the order of preference only as far as it must, so links grow with the nodes and not
 * with their square. */
static void review(struct io_task *task)
{
    struct peers *peers = container_of(task, struct peers, review);
    bool is_searching = conf_uses_logging(peers->conf, LOGGING_CLIENT) ||
                        conf_uses_logging(peers->conf, LOGGING_PEER);

    for (size_t rank = 0; rank < peers->conf->client_count; rank++) {
        struct peer *peer = client_at(peers, rank);

        if (!peer)
            continue;
        set_wanted(peer, is_searching);
        is_searching &= !(peer->is_available && !peer->is_full &&
                          standing_covers(&peer->standing, &peers->standing)) &&
                        (peer->has_answered || peer->dialer.has_failed);
    }
    review_servers(peers, is_searching);
    io_soon(peers->io, peers->watcher);
}

static void take_status(struct peer *peer, const struct keeper_status_message *status)
{
    peer->has_answered = true;
    peer->is_available = status->is_available;
    peer->is_full = status->is_full;
    standing_decode(&peer->standing, status->standing);
    LIST_EACH (user, &peer->users, struct peer_user, link) {
        if (peer->is_full)
            user->full(user);
    }
    io_soon(peer->peers->io, &peer->peers->review);
}

static enum verdict take_ack(struct peer *peer, const struct ack_message *ack)
{
    LIST_EACH (user, &peer->users, struct peer_user, link) {
        if (user->stream_id == ack->stream_id)
            return user->ack(user, ack);
    }
    return VERDICT_TAKEN;
}

static enum verdict peer_message(struct dialer *dialer, const struct message *message)
{
    struct peer *peer = container_of(dialer, struct peer, dialer);

    switch (message->type) {
    case MESSAGE_KEEPER_STATUS:
        take_status(peer, &message->keeper_status);
        return VERDICT_TAKEN;
    case MESSAGE_ACK:
        return take_ack(peer, &message->ack);
    case MESSAGE_RECLAIM:
    case MESSAGE_UNPIN:
        if (list_is_empty(&peer->users))
            io_soon(peer->peers->io, &peer->peers->review);
        return pins_take_message(&peer->peers->pins, &peer->pins, dialer->link, message);
    default:
        return VERDICT_INVALID;
    }
}

static void peer_down(struct dialer *dialer, bool was_up)
{
    struct peer *peer = container_of(dialer, struct peer, dialer);

    if (was_up && !list_is_empty(&peer->users))
        diag(peer->peers->io, DIAG_WARNING, "lost keeper %s: %s", dialer->name, dialer->cause);
    peer->has_answered = peer->is_available = false;
    pins_drop_all(&peer->peers->pins, &peer->pins);
    LIST_EACH (user, &peer->users, struct peer_user, link)
        user->lost(user);
    io_soon(peer->peers->io, &peer->peers->review);
}

static void peer_writable(struct dialer *dialer)
{
    struct peer *peer = container_of(dialer, struct peer, dialer);

    if (!peer->has_fills)
        return;
    peer->has_fills = false;
    LIST_EACH (user, &peer->users, struct peer_user, link)
        user->writable(user);
}

void peers_grow(struct peers *peers)
{
    static const struct dialer_handler handler = {
        .message = peer_message, .down = peer_down, .writable = peer_writable};
    const struct conf *conf = peers->conf;

    if (!peers->clients)
        return;
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        const struct conf_node *node = conf_node(conf, i);
        struct peer *peer = peer_of(peers, node);

        if (peer->peers)
            continue;
        peer->peers = peers;
        list_init(&peer->users);
        list_init(&peer->pins);
        dialer_init(&peer->dialer, peers->links, peers->hello, LINK_KEEPER, node->name,
                    &node->address, &handler);
    }
    io_soon(peers->io, &peers->review);
}

void peers_start(struct peers *peers, struct link_pool *links, const struct hello *hello,
                 const struct conf *conf, const struct conf_node *self, struct io_task *watcher,
                 size_t pin_capacity, struct io_task *pin_watcher)
{
    *peers = (struct peers){
        .conf = conf,
        .self = self,
        .io = links->io,
        .links = links,
        .hello = hello,
        .watcher = watcher,
        .review.run = review,
        .servers = io_allocate(links->io, CONF_SERVERS_MAX * sizeof(struct peer)),
        .clients = io_allocate(links->io, conf->member_capacity * sizeof(struct peer)),
    };
    pins_init(&peers->pins, links->io, pin_capacity, pin_watcher);
    peers_grow(peers);
}

void peers_set_standing(struct peers *peers, const struct standing *standing)
{
    if (!peers->clients || standing_equals(&peers->standing, standing))
        return;
    peers->standing = *standing;
    io_soon(peers->io, &peers->review);
}

void peers_notice(struct peers *peers, const struct conf_node *node)
{
    if (peers->clients)
        dialer_hurry(&peer_of(peers, node)->dialer);
}

void peer_attach(struct peer *peer, struct peer_user *user)
{
    list_append(&peer->users, &user->link);
}

void peer_detach(struct peer *peer, struct peer_user *user)
{
    list_remove(&user->link);
    io_soon(peer->peers->io, &peer->peers->review);
}

void peer_await_room(struct peer *peer)
{
    peer->has_fills = true;
}

uint64_t peer_pin(struct peer *peer, const struct record *record)
{
    peer->is_withdrawing = false;
    return pins_add(&peer->peers->pins, &peer->pins, record);
}

bool peers_unpin(struct peers *peers)
{
    for (size_t i = 0; peers->pins.count > 0 && i < conf_node_count(peers->conf); i++)
        withdraw(peer_of(peers, conf_node(peers->conf, i)));
    return peers->pins.count == 0;
}

void peers_report(const struct peers *peers, struct node_status *status)
{
    for (size_t i = 0; peers->clients && i < conf_node_count(peers->conf); i++)
        dialer_report(&peer_of(peers, conf_node(peers->conf, i))->dialer, "its keeper", status);
}
