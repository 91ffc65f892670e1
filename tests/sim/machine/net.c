#include "tests/sim/machine/net.h"

#include "tests/sim/machine/wiretap.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    WINDOW_BYTES = 256 * 1024
};

/* An empty packet marks the end of the stream. */
struct packet {
    struct list link;
    uint64_t due_us;
    size_t length, taken;
    uint8_t bytes[];
};

struct sim_socket {
    struct list link, backlog_link;
    struct sim_host *host;
    struct sim_process *process; /* NULL once it is closed */
    struct sim_socket *peer;
    struct sim_host *peer_host;
    const struct address *listens_on;
    struct list backlog;
    struct list travelling, arrived; /* packets for this socket */
    size_t unread_bytes;
    bool is_reset, is_stalled;
    struct io_request *reader, *writer; /* accept counts as reading, and connect as writing */
    struct sim_event event;
    struct wiretap_reader sent;
};

static void arrive(struct sim *sim, struct sim_event *event);

static struct sim_socket *socket_new(struct sim_process *process)
{
    struct sim_socket *socket = calloc(1, sizeof *socket);

    ASSERT(socket);
    socket->host = process->host;
    socket->process = process;
    socket->event.fire = arrive;
    list_init(&socket->backlog);
    list_init(&socket->travelling);
    list_init(&socket->arrived);
    list_append(&process->host->sim->sockets, &socket->link);
    return socket;
}

static void socket_free(struct sim_socket *socket)
{
    list_splice(&socket->arrived, &socket->travelling);
    LIST_EACH (packet, &socket->arrived, struct packet, link)
        free(packet);
    sim_unschedule(socket->host->sim, &socket->event);
    if (socket->peer)
        socket->peer->peer = NULL;
    list_remove(&socket->link);
    free(socket);
}

static int give_handle(struct sim_socket *socket)
{
    int handle = sim_free_handle(socket->process);

    socket->process->sockets[handle] = socket;
    return handle;
}

static void finish(struct sim_socket *socket, struct io_request **request, int result)
{
    sim_complete(socket->process, *request, result);
    *request = NULL;
}

static bool joins_nodes(const struct sim_socket *socket)
{
    size_t user = socket->host->sim->host_count - 1;

    return socket->peer && socket->host->index != user && socket->peer_host->index != user;
}

static struct packet *queue_packet(struct sim_socket *to, size_t length)
{
    struct sim *sim = to->host->sim;
    struct packet *packet = malloc(sizeof *packet + length);

    ASSERT(packet);
    *packet = (struct packet){.due_us = sim->now_us, .length = length};
    if (joins_nodes(to) || !sim->is_steady)
        packet->due_us += sim_delay(sim, sim->latency_us) + length / BLOCK_BYTES * sim->block_us;
    if (joins_nodes(to)) {
        packet->due_us += to->host->delay_us;
        to->host->packet_count++;
        to->peer_host->packet_count++;
    }
    if (list_is_empty(&to->travelling))
        sim_schedule(sim, &to->event, packet->due_us);
    list_append(&to->travelling, &packet->link);
    to->unread_bytes += length;
    return packet;
}

static void try_send(struct sim_socket *socket)
{
    struct sim *sim = socket->host->sim;
    const struct io_request *request = socket->writer;
    size_t length = 0, copied = 0;
    struct packet *packet;

    if (!request || request->action != IO_SEND)
        return;
    for (size_t i = 0; i < request->part_count; i++)
        length += request->parts[i].iov_len;
    if (socket->is_reset || !socket->peer) {
        finish(socket, &socket->writer, socket->is_reset ? -ECONNRESET : (int)length);
        return;
    }
    length = min_u64(length, WINDOW_BYTES - socket->peer->unread_bytes);
    if (length == 0)
        return;
    if (!sim->is_steady && sim_chance(sim, 10))
        length = 1 + sim_below(sim, length);
    if (length >= BLOCK_BYTES && socket->host->traps_block_to == socket->peer_host) {
        socket->host->traps_block_to = NULL;
        socket->peer->is_stalled = true;
    }
    packet = queue_packet(socket->peer, length);
    for (const struct iovec *part = request->parts; copied < length; part++) {
        memcpy(packet->bytes + copied, part->iov_base, min_u64(part->iov_len, length - copied));
        copied += part->iov_len;
    }
    if (joins_nodes(socket))
        wiretap_read(&socket->sent, socket->host, socket->peer_host, packet->bytes, length);
    finish(socket, &socket->writer, (int)length);
}

static size_t take_arrived(struct sim_socket *socket, const struct iovec *part)
{
    size_t length = 0;

    LIST_EACH (packet, &socket->arrived, struct packet, link) {
        size_t step = min_u64(packet->length - packet->taken, part->iov_len - length);

        memcpy((uint8_t *)part->iov_base + length, packet->bytes + packet->taken, step);
        length += step;
        packet->taken += step;
        if (packet->length == 0 || packet->taken < packet->length)
            break;
        list_remove(&packet->link);
        ASSERT(socket->arrived.next != &packet->link);
        free(packet);
    }
    return length;
}

static void try_receive(struct sim_socket *socket)
{
    const struct io_request *request = socket->reader;
    size_t length = 0;

    if (request && socket->is_reset)
        finish(socket, &socket->reader, -ECONNRESET);
    if (!socket->reader || list_is_empty(&socket->arrived))
        return;
    for (size_t i = 0; i < request->part_count; i++)
        length += take_arrived(socket, &request->parts[i]);
    socket->unread_bytes -= length;
    finish(socket, &socket->reader, (int)length);
    if (socket->peer)
        try_send(socket->peer);
}

static void try_accept(struct sim_socket *listener)
{
    struct sim_socket *socket = LIST_FRONT(&listener->backlog, struct sim_socket, backlog_link);

    if (!socket || !listener->reader)
        return;
    list_remove(&socket->backlog_link);
    finish(listener, &listener->reader, give_handle(socket));
}

static struct sim_socket *find_listener(struct sim *sim, const struct address *address)
{
    LIST_EACH (socket, &sim->sockets, struct sim_socket, link) {
        if (socket->listens_on && address_equals(socket->listens_on, address))
            return socket;
    }
    return NULL;
}

static void try_connect(struct sim *sim, struct sim_socket *socket)
{
    struct sim_socket *listener = find_listener(sim, socket->writer->address), *other;

    if (!listener) {
        finish(socket, &socket->writer, -ECONNREFUSED);
        return;
    }
    if (socket->host->cannot_reach[listener->host->index] ||
        listener->host->cannot_reach[socket->host->index])
        return;
    other = socket_new(listener->process);
    other->peer = socket;
    other->peer_host = socket->host;
    socket->peer = other;
    socket->peer_host = other->host;
    list_append(&listener->backlog, &other->backlog_link);
    finish(socket, &socket->writer, 0);
    try_accept(listener);
}

static void arrive(struct sim *sim, struct sim_event *event)
{
    struct sim_socket *socket = container_of(event, struct sim_socket, event);

    if (socket->writer && socket->writer->action == IO_CONNECT)
        try_connect(sim, socket);
    if (socket->is_stalled || !socket->peer_host ||
        socket->peer_host->cannot_reach[socket->host->index])
        return;
    LIST_EACH (packet, &socket->travelling, struct packet, link) {
        if (packet->due_us > sim->now_us) {
            sim_schedule(sim, event, packet->due_us);
            break;
        }
        list_move(&socket->arrived, &packet->link);
    }
    try_receive(socket);
}

void net_submit(struct sim_process *process, struct io_request *request)
{
    struct sim_socket *socket = process->sockets[request->handle];
    struct io_request **slot = request->action == IO_ACCEPT || request->action == IO_RECEIVE
                                   ? &socket->reader
                                   : &socket->writer;
    struct sim *sim = process->host->sim;

    ASSERT(!*slot && request->action != IO_POLL);
    *slot = request;
    if (request->action == IO_ACCEPT)
        try_accept(socket);
    else if (request->action == IO_RECEIVE)
        try_receive(socket);
    else if (request->action == IO_SEND)
        try_send(socket);
    else
        sim_schedule(sim, &socket->event, sim->now_us + sim_delay(sim, 2 * sim->latency_us));
}

void net_cancel(struct io *io, struct io_request *request)
{
    struct sim_socket *socket = sim_process_of(io)->sockets[request->handle];

    if (socket->reader == request)
        finish(socket, &socket->reader, -ECANCELED);
    if (socket->writer == request)
        finish(socket, &socket->writer, -ECANCELED);
}

bool net_has_hung_up(struct io *io, int handle)
{
    const struct sim_socket *socket = sim_process_of(io)->sockets[handle];

    return socket->is_reset || !socket->peer;
}

static void hang_up(struct sim_socket *socket, bool is_silent)
{
    struct sim_socket *peer = socket->peer;

    if (peer && !is_silent)
        queue_packet(peer, 0);
    socket_free(socket);
    if (peer)
        try_send(peer);
}

void net_close(struct sim_process *process, int handle, bool is_silent)
{
    struct sim_socket *socket = process->sockets[handle];

    process->sockets[handle] = NULL;
    LIST_EACH (waiting, &socket->backlog, struct sim_socket, backlog_link)
        hang_up(waiting, is_silent);
    hang_up(socket, is_silent);
}

bool net_listen(struct io *io, const struct address *address, int *handle, struct failure *failure)
{
    struct sim_process *process = sim_process_of(io);
    struct sim_socket *socket;

    if (find_listener(process->host->sim, address))
        return FAIL(failure, "%s is in use", address->text);
    socket = socket_new(process);
    socket->listens_on = address;
    *handle = give_handle(socket);
    return true;
}

int net_socket(struct io *io, const struct address *address)
{
    (void)address;
    return give_handle(socket_new(sim_process_of(io)));
}

void net_heal(struct sim *sim)
{
    for (size_t i = 0; i < sim->host_count; i++) {
        memset(sim->hosts[i].cannot_reach, 0, sizeof sim->hosts[i].cannot_reach);
        sim->hosts[i].delay_us = 0;
    }
    LIST_EACH (socket, &sim->sockets, struct sim_socket, link) {
        socket->is_stalled = false;
        if (!socket->listens_on)
            sim_schedule(sim, &socket->event, sim->now_us + sim_delay(sim, 5000));
    }
}

/* Returns NULL if no link between nodes exists. */
static struct sim_socket *choose_link(struct sim *sim, uint64_t choice)
{
    uint64_t count = 0;

    LIST_EACH (socket, &sim->sockets, struct sim_socket, link)
        count += joins_nodes(socket);
    choice %= max_u64(count, 1);
    LIST_EACH (socket, &sim->sockets, struct sim_socket, link) {
        if (joins_nodes(socket) && choice-- == 0)
            return socket;
    }
    return NULL;
}

static void reset(struct sim_socket *socket)
{
    if (!socket)
        return;
    socket->is_reset = true;
    try_receive(socket);
    try_send(socket);
}

void net_reset_one(struct sim *sim)
{
    reset(choose_link(sim, sim_below(sim, UINT32_MAX)));
}

void net_reset_peer(struct io *io, int handle)
{
    reset(sim_process_of(io)->sockets[handle]->peer);
}

void net_inject(struct sim *sim, size_t choice, const uint8_t *bytes, size_t length)
{
    struct sim_socket *victim = choose_link(sim, choice);

    if (victim && victim->unread_bytes + length <= WINDOW_BYTES)
        memcpy(queue_packet(victim, length)->bytes, bytes, length);
}
