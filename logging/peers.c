#include "logging/peers.h"

/* The clients in the order of preference: the node's own peer, then those that follow it. */
static struct peer *client_at(const struct peers *peers, size_t rank)
{
    size_t index = conf_client_after(peers->conf, peers->self->peer, rank);

    return index == conf_node_index(peers->conf, peers->self) ? NULL : &peers->all[index];
}

static struct peer *server_peer(const struct peers *peers)
{
    return &peers->all[0];
}

static bool prefers_server(const struct peers *peers, struct mode mode)
{
    return conf_first_keeper(peers->conf, conf_node_index(peers->conf, peers->self), mode) == 0;
}

struct peer *peers_choose(const struct peers *peers, struct mode mode)
{
    struct peer *server;

    if (!peers->all)
        return NULL;
    server = mode.logging != LOGGING_PEER && server_peer(peers)->is_available ? server_peer(peers)
                                                                              : NULL;
    if (mode.logging == LOGGING_SERVER || (server && prefers_server(peers, mode)))
        return server;
    for (size_t rank = 0; rank < peers->conf->client_count; rank++) {
        struct peer *peer = client_at(peers, rank);

        if (peer && peer->is_available)
            return peer;
    }
    return server;
}

static void withdraw(struct peer *peer)
{
    if (list_is_empty(&peer->pins) || peer->is_withdrawing)
        return;
    peer->is_withdrawing = true;
    link_send(peer->dialer.link, &(struct message){.type = MESSAGE_WITHDRAW});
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

static bool ever_prefers_server(const struct peers *peers)
{
    for (size_t i = 0; i < peers->conf->volume_count; i++) {
        const struct conf_volume *volume = &peers->conf->volumes[i];

        if (!volume->read_only && prefers_server(peers, volume->mode))
            return true;
    }
    return false;
}

/* Dials down the order of preference only as far as it must, so links grow with the nodes and not
 * with their square. */
static void review(struct io_task *task)
{
    struct peers *peers = container_of(task, struct peers, review);
    bool has_client_logging = conf_uses_logging(peers->conf, LOGGING_CLIENT);
    bool is_searching = has_client_logging || conf_uses_logging(peers->conf, LOGGING_PEER);

    for (size_t rank = 0; rank < peers->conf->client_count; rank++) {
        struct peer *peer = client_at(peers, rank);

        if (!peer)
            continue;
        set_wanted(peer, is_searching);
        is_searching &= !peer->is_available && (peer->has_answered || peer->dialer.has_failed);
    }
    set_wanted(server_peer(peers),
               ever_prefers_server(peers) || (is_searching && has_client_logging));
    io_soon(peers->io, peers->watcher);
}

static enum verdict peer_message(struct dialer *dialer, const struct message *message)
{
    struct peer *peer = container_of(dialer, struct peer, dialer);

    if (message->type == MESSAGE_DUTY) {
        peer->has_answered = true;
        peer->is_available = message->flags & MESSAGE_AVAILABLE;
        io_soon(peer->peers->io, &peer->peers->review);
        return VERDICT_TAKEN;
    }
    if (message->type == MESSAGE_RECLAIM || message->type == MESSAGE_UNPIN) {
        if (list_is_empty(&peer->users))
            io_soon(peer->peers->io, &peer->peers->review);
        return pins_take_message(&peer->peers->pins, &peer->pins, dialer->link, message);
    }
    if (message->type != MESSAGE_ACK)
        return VERDICT_INVALID;
    LIST_EACH (user, &peer->users, struct peer_user, link) {
        if (user->stream_id == message->subject)
            return user->ack(user, message);
    }
    return VERDICT_TAKEN;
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

void peers_grow(struct peers *peers)
{
    static const struct dialer_handler handler = {.message = peer_message, .down = peer_down};
    const struct conf *conf = peers->conf;

    if (!peers->all)
        return;
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        if (peers->all[i].peers)
            continue;
        peers->all[i].peers = peers;
        list_init(&peers->all[i].users);
        list_init(&peers->all[i].pins);
        dialer_init(&peers->all[i].dialer, peers->links, peers->hello, LINK_KEEPER,
                    conf->nodes[i].name, &conf->nodes[i].address, &handler);
    }
    io_soon(peers->io, &peers->review);
}

void peers_start(struct peers *peers, struct link_pool *links, const struct hello *hello,
                 const struct conf *conf, const struct conf_node *self, struct io_task *watcher,
                 size_t pin_capacity)
{
    *peers = (struct peers){
        .conf = conf,
        .self = self,
        .io = links->io,
        .links = links,
        .hello = hello,
        .watcher = watcher,
        .review.run = review,
        .all = io_allocate(links->io, conf->node_capacity * sizeof(struct peer)),
    };
    pins_init(&peers->pins, links->io, pin_capacity);
    peers_grow(peers);
}

void peers_notice(struct peers *peers, size_t node)
{
    if (peers->all)
        dialer_hurry(&peers->all[node].dialer);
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

uint64_t peer_pin(struct peer *peer, const struct record *record)
{
    peer->is_withdrawing = false;
    return pins_add(&peer->peers->pins, &peer->pins, record);
}

bool peers_unpin(struct peers *peers)
{
    for (size_t i = 0; peers->pins.count > 0 && i < conf_node_count(peers->conf); i++)
        withdraw(&peers->all[i]);
    return peers->pins.count == 0;
}
