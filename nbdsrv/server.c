#include "nbdsrv/server.h"

#include "conf/growth.h"
#include "nbdsrv/data.h"
#include "nbdsrv/operator.h"
#include "nbdsrv/shelf.h"
#include "nbdsrv/takeover.h"
#include "recovery/holder.h"

enum {
    STOP_POLL_MS = 10,
    STOP_PATIENCE_MS = 30000,
    OPS_MAX = NBD_OPS_MAX + 2 * DATA_OPS_MAX + OPERATORS_MAX + 1,
};

struct server {
    struct io *io;
    struct conf *conf;
    struct page_pool pages;
    struct link_pool links;
    struct hello hello;
    struct door door;
    struct nbd_server *nbd;

    struct server_volumes volumes;
    struct shelf shelf;
    struct reads reads;
    struct members members;
    struct registry registry;
    struct data_links data;
    struct operators operators;
    struct holder *holder; /* NULL if it keeps no streams */

    struct io_timer stop_timer;
    uint64_t stop_deadline_ms;
    size_t flushed_count;
    struct op flush;
    int exit_code;
};

/* Members. */

static struct server *server_of(const struct member *member)
{
    return container_of(member->members, struct server, members);
}

static void clear_leases(struct server *server, struct member *member)
{
    for (size_t i = 0; i < server->volumes.count; i++)
        leases_member_cleared(&server->volumes.all[i].leases, member);
}

static uint64_t member_syncing(struct member *member)
{
    struct server *server = server_of(member);

    clear_leases(server, member);
    registry_sync(&server->registry, member);
    return server->registry.epoch;
}

static void member_lost(struct member *member)
{
    struct server *server = server_of(member);

    data_links_close(&server->data, member);
    for (size_t i = 0; i < server->volumes.count; i++) {
        leases_member_lost(&server->volumes.all[i].leases, member);
        attendance_member_lost(&server->volumes.all[i].attendance, member);
    }
    if (!member->has_lease)
        clear_leases(server, member);
    LIST_EACH (stream, &server->registry.streams, struct open_stream, link)
        takeover_forget(stream, member);
}

static void member_changed(struct member *member)
{
    struct server *server = server_of(member);

    LIST_EACH (stream, &server->registry.streams, struct open_stream, link)
        takeover_review(&server->registry, stream);
    io_soon(server->io, &server->operators.pump);
}

/* An answer about a stream that has closed or moved on means nothing any more. */
static enum verdict take_stream_message(struct server *server, struct member *member,
                                        const struct message *message)
{
    struct open_stream *stream = registry_find(&server->registry, message->subject);

    if (stream && message->type == MESSAGE_REPORT)
        takeover_take_report(&server->registry, stream, member, message);
    else if (!stream || stream->tenant.member != member)
        return VERDICT_TAKEN;
    else if (message->type == MESSAGE_HANDED)
        return leases_take_handed(&stream->volume->leases, &stream->tenant, message);
    else
        operators_take_answer(&server->operators, stream, message);
    return VERDICT_TAKEN;
}

static void take_terms(struct server *server, struct member *member, const struct message *message)
{
    struct failure obstacle = {""};
    bool agrees = terms_agree(server->conf, member->name, message_body(message), &obstacle);

    member_send(member, &(struct message){.type = MESSAGE_TERMS,
                                          .id = message->id,
                                          .body = (const uint8_t *)obstacle.text,
                                          .body_length = strlen(obstacle.text)});
    if (agrees)
        registry_send_volumes(&server->registry, member);
}

static enum verdict take_moves(struct server *server, const struct member *member,
                               const struct message *message)
{
    struct decoder body = message_body(message);

    while (decode_left(&body) > 0) {
        struct server_volume *volume = volumes_find(&server->volumes, decode_u64(&body));
        struct whereabouts moved = whereabouts_decode(&body);
        struct member *sole;

        if (body.failed)
            return VERDICT_INVALID;
        /* A batch may outlast a restart of the server with another image. */
        sole = volume ? directory_move(&server->reads.directory, volume->reads.key, member, moved)
                      : NULL;
        if (sole && (message->flags & MESSAGE_WITH_SOLE))
            member_send(sole, &(struct message){.type = MESSAGE_SOLE,
                                                .subject = volume->info.id,
                                                .offset = moved.block * BLOCK_BYTES,
                                                .value = moved.version});
    }
    return VERDICT_TAKEN;
}

static enum verdict take_volume_message(struct server *server, struct member *member,
                                        const struct message *message)
{
    struct server_volume *volume = volumes_find(&server->volumes, message->subject);
    struct directory *directory = &server->reads.directory;

    if (!volume)
        return VERDICT_INVALID;
    switch (message->type) {
    case MESSAGE_EVICTED:
        return directory_take_evictions(directory, volume->reads.key, member, message);
    case MESSAGE_USING:
        attendance_take_message(&volume->attendance, member, message);
        return VERDICT_TAKEN;
    default:
        return leases_take_message(&volume->leases, member, message);
    }
}

static enum verdict member_message(struct member *member, const struct message *message)
{
    struct server *server = server_of(member);

    switch (message->type) {
    case MESSAGE_ACQUIRE:
    case MESSAGE_YIELD:
    case MESSAGE_EVICTED:
    case MESSAGE_USING:
        return take_volume_message(server, member, message);
    case MESSAGE_MOVED:
        return take_moves(server, member, message);
    case MESSAGE_SUSPECT:
        if (conf_is_client(server->conf, message->code))
            server->members.all[message->code].is_suspect = true;
        return VERDICT_TAKEN;
    case MESSAGE_TERMS:
        take_terms(server, member, message);
        return VERDICT_TAKEN;
    case MESSAGE_OPEN:
    case MESSAGE_CHANGE:
        return registry_take_message(&server->registry, member, message);
    case MESSAGE_REPORT:
    case MESSAGE_HANDED:
    case MESSAGE_DRAINED:
    case MESSAGE_DISCARDED:
        return take_stream_message(server, member, message);
    default:
        return VERDICT_INVALID;
    }
}

static void visit(struct door *door, struct link *link, const struct hello *hello)
{
    struct server *server = container_of(door, struct server, door);

    if (hello->purpose == LINK_CONTROL)
        members_visit(&server->members, link, hello);
    else if (hello->purpose == LINK_DIRECT || hello->purpose == LINK_THROUGH)
        data_links_visit(&server->data, link, hello);
    else if (hello->purpose == LINK_OPERATOR)
        operators_visit(&server->operators, link);
    else if (server->holder && (hello->purpose == LINK_KEEPER || hello->purpose == LINK_SUPPLY))
        holder_visit(server->holder, link, hello);
    else
        door_refuse(link, true, "the server keeps no streams; give all nodes the same `logging`");
}

static void describe(struct operators *operators, struct node_status *status)
{
    struct server *server = container_of(operators, struct server, operators);

    if (server->holder)
        holder_report(server->holder, status);
    status->counters.messages_received = server->links.messages_received;
    status->traffic = nbd_server_traffic(server->nbd);
}

/* Start. */

static uint64_t holder_ram_pages(const struct conf *conf)
{
    return conf_server(conf)->cache_bytes / BLOCK_BYTES / 2;
}

/* A holder that only recovers, after a change of mode, takes next to no RAM. */
static uint64_t read_cache_bytes(const struct conf *conf)
{
    return conf_server(conf)->cache_bytes / (conf_server_keeps_streams(conf) ? 2 : 1);
}

static bool start_holder(struct server *server, struct failure *failure)
{
    const struct conf *conf = server->conf;
    const struct conf_node *node = conf_server(conf);
    bool is_needed = conf_server_keeps_streams(conf);

    /* The mode may have changed while it held something. */
    LIST_EACH (stream, &server->registry.streams, struct open_stream, link)
        is_needed |= roster_concerns(&stream->roster, node->name);
    if (!is_needed)
        return true;
    server->holder = io_allocate(server->io, sizeof *server->holder);
    if (!holder_open(server->holder,
                     &(struct holder_options){.conf = conf,
                                              .node = node,
                                              .links = &server->links,
                                              .pages = &server->pages,
                                              .ram_pages = holder_ram_pages(conf)},
                     failure))
        return false;
    server->holder->hello.is_known = true; /* the state's lock shows that its last life is over */
    holder_join(server->holder);
    return true;
}

static bool start_cluster(struct server *server, const struct stored_state *state,
                          struct failure *failure)
{
    struct registry *registry = &server->registry;
    struct encoder blob;

    registry->cluster_id = state->cluster_id ? state->cluster_id : io_random(server->io);
    registry->epoch = state->epoch;
    registry->old_lease_ms = state->lease_ms;
    server->hello.cluster_id = registry->cluster_id;
    for (size_t i = 0; i < state->roster_count; i++) {
        const struct roster *roster = &state->rosters[i];
        struct open_stream *stream;

        if (roster->state == ROSTER_CLOSED) {
            registry_remember(registry, roster);
            continue;
        }
        stream = registry_add(registry, volumes_find(&server->volumes, roster->volume_id), roster);
        if (roster->state != ROSTER_OPENING)
            ranges_add(&stream->tenant.ranges, RANGE_ALL);
    }
    blob = state_encode(registry);
    if (!start_holder(server, failure) || !state_file_save_now(&registry->file, &blob, failure))
        return false;
    member_changed(&server->members.all[0]);
    return true;
}

static bool load_state(struct server *server, struct stored_state *state, struct failure *failure)
{
    struct state_file *file = &server->registry.file;
    struct decoder blob;

    return state_file_open(file, server->io, conf_server(server->conf)->state_dir, &blob,
                           failure) &&
           (state_decode(state, server->io, blob) || FAIL(failure, "%s is malformed", file->path));
}

static bool start(struct server *server, struct failure *failure)
{
    static const struct members_handler handler = {member_syncing, member_lost, member_changed,
                                                   member_message};
    const struct conf_node *node = conf_server(server->conf);
    bool has_cluster = node->address.text[0];
    struct stored_state state = {0};

    /* The lock first: a second instance must fail before it has changed anything. */
    if (has_cluster &&
        (!load_state(server, &state, failure) ||
         !door_open(&server->door, &server->links, &server->hello, &node->address, visit, failure)))
        return false;
    members_init(&server->members, server->io, server->conf, &handler, state.lease_ms);
    reads_init(&server->reads, &server->members, read_cache_bytes(server->conf), OPS_MAX);
    registry_init(&server->registry);
    data_links_init(&server->data, &server->registry, &server->pages);
    operators_init(&server->operators, &server->registry, describe);
    return shelf_open(&server->shelf, &state, failure) &&
           (!has_cluster || start_cluster(server, &state, failure)) &&
           (!node->nbd.text[0] ||
            nbd_server_listen(server->nbd, &node->nbd, &node->tls.keys, failure));
}

struct server *server_start(struct io *io, struct conf *conf, struct failure *failure)
{
    struct server *server = io_allocate(io, sizeof *server);

    server->io = io;
    server->conf = conf;
    server->hello.lease_ms = conf->lease_ms;
    text_copy(server->hello.from, NAME_BYTES, conf_server(conf)->name);
    page_pool_init(&server->pages, io,
                   2 * (size_t)(NBD_PAGES_MAX + 2 * DATA_PAGES_MAX) +
                       reads_cache_pages(read_cache_bytes(conf)) + 1 +
                       holder_pages_needed(holder_ram_pages(conf)));
    link_pool_init(&server->links, io, 8 * conf->node_capacity, conf->lease_ms, conf->link_keys);
    server->nbd = nbd_server_create(io, &server->pages, conf->request_percent);
    server->volumes.all = io_allocate(io, conf->volume_capacity * sizeof *server->volumes.all);
    server->registry.io = io;
    server->registry.members = &server->members;
    server->registry.volumes = &server->volumes;
    server->registry.watcher = &server->operators.pump;
    server->shelf = (struct shelf){.conf = conf,
                                   .registry = &server->registry,
                                   .reads = &server->reads,
                                   .pages = &server->pages,
                                   .nbd = server->nbd,
                                   .op_capacity = OPS_MAX};
    if (start(server, failure))
        return server;
    server_close(server);
    return NULL;
}

bool server_reload(struct server *server, struct conf *fresh, struct failure *failure)
{
    struct conf *conf = server->conf;
    size_t volume_count;

    if (fresh) {
        if (!growth_stage(conf, conf_server(conf), fresh, &volume_count, failure) ||
            !shelf_add(&server->shelf, volume_count, failure))
            return false;
        growth_commit(conf, conf_server(conf), fresh, volume_count);
    }
    shelf_refresh(&server->shelf);
    if (server->holder)
        holder_grow(server->holder);
    return true;
}

json_t *server_status(struct server *server)
{
    return operators_status(&server->operators);
}

/* Stop. */

static void flush_next(struct op *op, int result)
{
    struct server *server = container_of(op, struct server, flush);

    if (result < 0)
        server->exit_code = 1;
    while (server->flushed_count < server->volumes.count) {
        struct server_volume *volume = &server->volumes.all[server->flushed_count++];

        if (volume->store.has_unflushed || volume->store.flush_covers_unflushed ||
            volume->store.has_lost_writes) {
            store_submit(&volume->store, op);
            return;
        }
    }
    io_stop(server->io, server->exit_code);
}

static void poll_stop(struct io_timer *timer)
{
    struct server *server = container_of(timer, struct server, stop_timer);
    uint64_t now_ms = io_now_ms(server->io);

    if (now_ms >= server->stop_deadline_ms) {
        diag(server->io, DIAG_ERROR, "stopping with requests or a flush unfinished");
        io_stop(server->io, 1);
        return;
    }
    io_timer_set(server->io, timer, now_ms + STOP_POLL_MS);
    if (!server->flush.done && nbd_server_is_idle(server->nbd) &&
        (!server->holder || holder_park(server->holder))) {
        server->flush = (struct op){.kind = OP_FLUSH, .done = flush_next};
        flush_next(&server->flush, 0);
    }
}

void server_stop(struct server *server)
{
    server->stop_deadline_ms =
        server->stop_timer.fire ? 0 : io_now_ms(server->io) + STOP_PATIENCE_MS;
    server->stop_timer.fire = poll_stop;
    nbd_server_shut_down(server->nbd);
    io_timer_set(server->io, &server->stop_timer, 0);
}

void server_close(struct server *server)
{
    shelf_close(&server->shelf);
}
