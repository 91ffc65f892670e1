#include "nbdsrv/server.h"

#include "base/units.h"
#include "conf/backing.h"
#include "conf/digest.h"
#include "conf/reload.h"
#include "nbdsrv/coordinator/reload_check.h"
#include "nbdsrv/ha/ha_coordinator.h"
#include "recovery/node_report.h"
#include "recovery/replica_node.h"

enum {
    STOP_POLL_MS = 10,
    STOP_PATIENCE_MS = 30000,
};

enum server_state {
    SERVER_RUNNING,
    SERVER_ANSWERING, /* it is stopping, and waits for the requests in flight and for its log */
    SERVER_FLUSHING,  /* its own volumes' stores */
    SERVER_RELEASING, /* its volumes on Ceph */
};

struct server {
    enum server_state state;
    struct premises premises;
    struct conf *conf;
    struct server_host host;
    struct link_pool links;
    struct hello hello;
    struct door door;

    struct shelf shelf;
    struct post *posts[CONF_VOLUMES_MAX]; /* of the volumes on Ceph that it may serve */
    size_t post_count;
    struct holder *holder; /* NULL if it keeps no streams */

    struct reload *reload; /* the last */
    size_t staged_count;   /* of the volumes, with those that it adds */
    struct preflight preflight;

    struct io_timer stop_timer;
    uint64_t stop_deadline_ms, release_deadline_ms;
    size_t flushed_count;
    struct op flush;
    int exit_code;
};

static struct post *find_post(const struct server *server, const char *volume)
{
    for (size_t i = 0; i < server->post_count; i++) {
        if (strcmp(post_volume(server->posts[i])->name, volume) == 0)
            return server->posts[i];
    }
    return NULL;
}

static void visit(struct door *door, struct link *link, const struct hello *hello)
{
    struct server *server = container_of(door, struct server, door);
    struct post *post = find_post(server, hello->volume);
    bool is_for_holder = hello->purpose == LINK_KEEPER || hello->purpose == LINK_SUPPLY;

    if (is_for_holder && server->holder)
        holder_visit(server->holder, link, hello);
    else if (is_for_holder || hello->purpose < LINK_CONTROL || hello->purpose > LINK_OPERATOR)
        door_refuse(link, true, "the server keeps no streams; give all nodes the same `logging`");
    else if (post)
        post_visit(post, link, hello);
    else if (!hello->volume[0])
        authority_visit(&server->shelf.authority, link, hello, "");
    else
        door_refuse(link, true,
                    "%s has a volume \"%s\" on Ceph that %s lacks; give all nodes the same config",
                    hello->from, hello->volume, hello->to);
}

json_t *server_status(struct server *server)
{
    struct conf_digest digest = conf_digest(server->conf);
    struct node_status status = {.name = server->premises.self->name,
                                 .is_server = true,
                                 .is_protected = true,
                                 .layout_digest = digest.layout,
                                 .settings_digest = digest.settings};

    shelf_report(&server->shelf, &status);
    for (size_t i = 0; i < server->post_count; i++)
        post_report(server->posts[i], &status);
    if (server->holder)
        holder_report(server->holder, &status);
    if (server->host.process)
        server->host.process->report(server->host.process, &status);
    status.counters.messages_received = server->links.messages_received;
    status.traffic = nbd_server_traffic(server->premises.nbd);
    return status_to_json(&status);
}

static json_t *report(struct reporter *reporter)
{
    return server_status(container_of(reporter, struct server, premises.reporter));
}

/* Start. */

/* A holder that only recovers, after a change of mode, takes next to no RAM. */
static uint64_t read_cache_bytes(const struct premises *premises)
{
    return premises->self->cache_bytes /
           (conf_server_keeps_streams(premises->conf, premises->self) ? 2 : 1);
}

static bool start_holder(struct premises *premises, struct failure *failure)
{
    struct server *server = container_of(premises, struct server, premises);
    struct holder *holder;

    if (server->holder)
        return true;
    holder = io_allocate(premises->io, sizeof *holder);
    if (!holder_open(
            holder,
            &(struct holder_options){.conf = premises->conf,
                                     .node = premises->self,
                                     .links = &server->links,
                                     .pages = &premises->pages,
                                     .ram_pages = premises->self->cache_bytes / BLOCK_BYTES / 2},
            failure))
        return false;
    page_pool_allocate(&premises->pages, premises->io);
    holder_join(holder);
    server->holder = holder;
    premises->has_holder = true;
    return true;
}

static void start_posts(struct server *server, bool is_vital)
{
    EACH_VOLUME (volume, server->conf) {
        struct conf_authority authority = conf_authority_of(server->conf, volume);

        if (authority.volume && conf_may_run(&authority, server->premises.self) &&
            !find_post(server, volume->name))
            server->posts[server->post_count++] =
                post_start(&server->premises, volume, server->host.ceph, is_vital);
    }
}

static bool start(struct server *server, struct failure *failure)
{
    struct premises *premises = &server->premises;
    const struct conf_node *self = premises->self;

    /* The lock first: a second instance must fail before it has changed anything. */
    if (!shelf_lock(&server->shelf, premises, server->host.stores, failure) ||
        (premises_have_cluster(premises) &&
         !door_open(&server->door, &server->links, &server->hello, &self->address, visit,
                    failure)) ||
        !shelf_open(&server->shelf, failure) ||
        (conf_server_keeps_streams(premises->conf, self) && !start_holder(premises, failure)) ||
        !shelf_serve(&server->shelf, failure) ||
        (self->nbd.text[0] &&
         !nbd_server_listen(premises->nbd, &self->nbd, &self->tls.keys, failure)))
        return false;
    /* A server that has other volumes stays up for them. */
    start_posts(server, conf_count_volumes_at(premises->conf, self) == 1);
    return true;
}

struct server *server_start(struct io *io, struct conf *conf, const struct conf_node *self,
                            struct server_host host, struct failure *failure)
{
    struct server *server = io_allocate(io, sizeof *server);
    struct premises *premises = &server->premises;
    const struct op_load *data = &premises->data.capacity;

    server->conf = conf;
    server->host = host;
    server->hello.lease_ms = conf->lease_ms;
    text_copy(server->hello.from, NAME_BYTES, self->name);
    premises->io = io;
    premises->conf = conf;
    premises->self = self;
    premises->reporter.report = report;
    premises->reporter.process = host.process;
    premises->images = io_allocate(io, conf->volume_capacity * sizeof *premises->images);
    premises->needs_holder = start_holder;
    store_budget_init(&premises->store_budget, &premises->pages, conf->volume_capacity);
    monitors_reserve_pages(&premises->pages, conf->volume_capacity);
    /* Three links for each member of each authority, and as many for those on their way in. */
    link_pool_init(&server->links, io, (8 + 6 * conf->ceph_capacity) * conf->member_capacity,
                   conf->lease_ms, conf->link_keys);
    premises->nbd = nbd_server_create(io, &premises->pages, conf->limits.request_percent);
    data_pools_init(&premises->data, io, conf, &premises->pages, sizeof(struct data_request));
    reads_init(&premises->reads, io, &premises->pages, read_cache_bytes(premises),
               (struct op_load){NBD_OPS_MAX + data->ops, NBD_PAGES_MAX + data->pages},
               conf->limits.directory_entries);
    page_pool_allocate(&premises->pages, io);
    state_init(&premises->state, io);
    if (start(server, failure))
        return server;
    server_close(server);
    return NULL;
}

bool server_supports(const struct conf *conf, const struct conf_node *self, struct failure *failure)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        struct conf_authority authority = conf_authority_of(conf, &conf->volumes[i]);

        if (conf_may_run(&authority, self) && !backing_is_supported(&conf->volumes[i], failure))
            return false;
    }
    return true;
}

/* 0 if this server does not know. */
static uint64_t store_size(const struct server *server, const struct conf_volume *conf)
{
    const struct server_volumes *volumes = &server->shelf.authority.volumes;
    const struct post *post = find_post(server, conf->name);

    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].conf == conf)
            return volumes->all[i].store.backing->size;
    }
    return post ? post_image_size(post) : 0;
}

/* The running config keeps the old `size` then, so that the next reload says so again. */
static void check_size(struct server *server, struct conf_volume *volume, uint64_t old_size,
                       struct failure *unapplied)
{
    uint64_t size = store_size(server, volume);

    if (volume->size == old_size || volume->size == 0 || size == 0 || volume->size == size ||
        (volume->size > old_size && volume->size < size))
        return;
    failure_append(unapplied, "`size` of volume %s is %s now, but its backing store has %s; %s",
                   volume->name, size_text(volume->size).text, size_text(size).text,
                   volume->size < size
                       ? "a volume never shrinks"
                       : "enlarge the store itself (`truncate -s`, `lvextend`, `rbd resize`), and "
                         "reload again");
    volume->size = old_size;
}

static void commit_reload(struct server *server)
{
    struct reload *reload = server->reload;
    struct conf *conf = server->conf;
    size_t old_count = conf->volume_count;
    uint64_t old_sizes[CONF_VOLUMES_MAX];

    for (size_t i = 0; i < old_count; i++)
        old_sizes[i] = conf->volumes[i].size;
    if (reload->fresh)
        growth_commit(conf, server->premises.self, reload->fresh, server->staged_count);
    for (size_t i = 0; i < server->preflight.store_count; i++) {
        const struct new_store *store = server->preflight.stores[i];

        shelf_add(&server->shelf, conf_find_volume(conf, store->volume.name), store);
    }
    shelf_refresh(&server->shelf);
    for (size_t i = 0; i < old_count; i++)
        check_size(server, &conf->volumes[i], old_sizes[i], &reload->unapplied);
    start_posts(server, false);
    if (server->holder)
        holder_grow(server->holder);
}

static void preflight_done(struct preflight *preflight, const struct failure *failure)
{
    struct server *server = container_of(preflight, struct server, preflight);

    if (!failure)
        commit_reload(server);
    server->reload->done(server->reload, failure);
}

void server_reload(struct server *server, struct reload *reload)
{
    const struct conf_node *self = server->premises.self;
    struct conf *fresh = reload->fresh;
    struct failure failure;

    server->reload = reload;
    server->staged_count = server->conf->volume_count;
    if (fresh && (!growth_stage(server->conf, self, fresh, &server->staged_count, &failure) ||
                  (!server->host.ceph &&
                   !server_supports(fresh, conf_find_node(fresh, self->name), &failure)))) {
        reload->done(reload, &failure);
        return;
    }
    server->preflight.done = preflight_done;
    preflight_start(&server->preflight, &server->shelf, server->staged_count);
}

/* Stop. */

static void flush_next(struct op *op, int result)
{
    struct server *server = container_of(op, struct server, flush);
    const struct server_volumes *volumes = &server->shelf.authority.volumes;
    struct io *io = server->premises.io;

    if (result < 0)
        server->exit_code = 1;
    while (server->flushed_count < volumes->count) {
        struct server_volume *volume = &volumes->all[server->flushed_count++];

        if (volume->store.has_unflushed || volume->store.flush_covers_unflushed ||
            volume->store.has_lost_writes) {
            store_submit(&volume->store, op);
            return;
        }
    }
    /* A lock that is not given up costs the next server no more than that. */
    server->state = SERVER_RELEASING;
    server->release_deadline_ms = io_now_ms(io) + server->conf->lease_ms;
    io_timer_set(io, &server->stop_timer, 0);
}

static bool release_posts(struct server *server)
{
    bool are_released = true;

    for (size_t i = 0; i < server->post_count; i++)
        are_released &= post_release(server->posts[i]);
    return are_released;
}

static void poll_stop(struct io_timer *timer)
{
    struct server *server = container_of(timer, struct server, stop_timer);
    struct io *io = server->premises.io;
    uint64_t now_ms = io_now_ms(io);

    if (server->state == SERVER_RELEASING &&
        (release_posts(server) ||
         now_ms >= min_u64(server->release_deadline_ms, server->stop_deadline_ms))) {
        io_stop(io, server->exit_code);
        return;
    }
    if (now_ms >= server->stop_deadline_ms) {
        diag(io, DIAG_ERROR, "stopping with requests or a flush unfinished");
        io_stop(io, 1);
        return;
    }
    io_timer_set(io, timer, now_ms + STOP_POLL_MS);
    /* That ends the requests that Ceph leaves unanswered, so that the other stores get flushed. */
    if (now_ms + STOP_PATIENCE_MS >=
        server->stop_deadline_ms + min_u64(server->conf->lease_ms, STOP_PATIENCE_MS / 2))
        release_posts(server);
    if (server->state == SERVER_ANSWERING && nbd_server_is_idle(server->premises.nbd) &&
        (!server->holder || holder_park(server->holder))) {
        server->state = SERVER_FLUSHING;
        server->flush = (struct op){.kind = OP_FLUSH, .done = flush_next};
        flush_next(&server->flush, 0);
    }
}

void server_stop(struct server *server)
{
    struct io *io = server->premises.io;

    if (server->state == SERVER_RUNNING) {
        server->state = SERVER_ANSWERING;
        server->stop_deadline_ms = io_now_ms(io) + STOP_PATIENCE_MS;
    } else {
        server->stop_deadline_ms = 0;
    }
    server->stop_timer.fire = poll_stop;
    nbd_server_shut_down(server->premises.nbd);
    io_timer_set(io, &server->stop_timer, 0);
}

void server_close(struct server *server)
{
    shelf_close(&server->shelf);
}
