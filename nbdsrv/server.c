#include "nbdsrv/server.h"

#include "base/units.h"
#include "conf/backing.h"
#include "conf/reload.h"
#include "conf/status_digest.h"
#include "nbdsrv/coordinator/reload_check.h"
#include "nbdsrv/ha/ha_coordinator.h"
#include "recovery/node_status.h"
#include "recovery/replica_node.h"

enum {
    STOP_POLL_MS = 10,
    STOP_TIMEOUT_MS = 30000,
    PARK_TIMEOUT_MS = 1000,
};

enum server_state {
    SERVER_RUNNING,
    SERVER_ANSWERING, /* it is stopping, and waits for the requests in flight and for its log */
    SERVER_FLUSHING,  /* it flushes the stores of its own volumes */
    SERVER_PARKING,   /* it ties their change maps to the stores as it leaves them */
    SERVER_RELEASING, /* it releases its volumes on Ceph */
};

struct server {
    enum server_state state;
    struct server_context context;
    struct conf *conf;
    struct server_host host;
    struct link_pool links;
    struct hello hello;
    struct acceptor acceptor;

    struct local_coordinator local;
    struct ha_coordinator *ha_coordinators[CONF_VOLUMES_MAX]; /* for the volumes on Ceph */
    size_t ha_count;
    struct replica_node *replica_node; /* NULL if it keeps no streams */

    struct reload *reload; /* the latest reload */
    size_t staged_count;   /* of volumes, including those that the reload adds */
    struct reload_check check;

    struct io_timer stop_timer;
    uint64_t stop_deadline_ms, step_deadline_ms;
    size_t flushed_count;
    struct op flush;
    int exit_code;
};

/* The volumes of all of the server's coordinators. */
#define EACH_SERVER_VOLUME(at, server)                                                             \
    LIST_EACH (at, nbd_server_exports((server)->context.nbd), struct server_volume, export.link)

static struct ha_coordinator *find_ha_coordinator(const struct server *server, const char *volume)
{
    for (size_t i = 0; i < server->ha_count; i++) {
        if (strcmp(ha_coordinator_volume(server->ha_coordinators[i])->name, volume) == 0)
            return server->ha_coordinators[i];
    }
    return NULL;
}

static void take_link(struct acceptor *acceptor, struct link *link, const struct hello *hello)
{
    struct server *server = container_of(acceptor, struct server, acceptor);
    struct ha_coordinator *ha = find_ha_coordinator(server, hello->volume);
    bool is_for_replica_node = hello->purpose == LINK_KEEPER || hello->purpose == LINK_REPAIR;

    if (is_for_replica_node && server->replica_node)
        replica_node_take_link(server->replica_node, link, hello);
    else if (is_for_replica_node || hello->purpose < LINK_CONTROL || hello->purpose > LINK_ADMIN)
        acceptor_refuse(link, true,
                        "the server keeps no streams; give all nodes the same `logging`");
    else if (ha)
        ha_coordinator_take_link(ha, link, hello);
    else if (!hello->volume[0])
        coordinator_take_link(&server->local.coordinator, link, hello, "");
    else
        acceptor_refuse(
            link, true,
            "%s has a volume \"%s\" on Ceph that %s lacks; give all nodes the same config",
            hello->from, hello->volume, hello->to);
}

json_t *server_status(struct server *server)
{
    struct conf_digest digest = conf_digest(server->conf);
    struct node_status status = {.name = server->context.self->name,
                                 .is_server = true,
                                 .is_protected = true,
                                 .layout_digest = digest.layout,
                                 .settings_digest = digest.settings};

    local_coordinator_report(&server->local, &status);
    for (size_t i = 0; i < server->ha_count; i++)
        ha_coordinator_report(server->ha_coordinators[i], &status);
    if (server->replica_node)
        replica_node_report(server->replica_node, &status);
    if (server->host.process)
        server->host.process->report(server->host.process, &status);
    EACH_SERVER_VOLUME (volume, server) {
        struct volume_stats stats = nbd_export_stats(&volume->export);

        status_add_volume_stats(&status, volume->conf->name, &stats);
    }
    status.counters.messages_received = server->links.messages_received;
    status.stats = nbd_server_io_stats(server->context.nbd);
    return status_to_json(&status);
}

static json_t *report(struct reporter *reporter)
{
    return server_status(container_of(reporter, struct server, context.reporter));
}

/* Start. */

/* A replica node that only recovers streams after a change of mode needs almost no RAM. */
static uint64_t read_cache_bytes(const struct server_context *context)
{
    return context->self->cache_bytes /
           (conf_server_keeps_streams(context->conf, context->self) ? 2 : 1);
}

static bool start_replica_node(struct server_context *context, struct failure *failure)
{
    struct server *server = container_of(context, struct server, context);
    struct replica_node *replica_node;

    if (server->replica_node)
        return true;
    replica_node = io_allocate(context->io, sizeof *replica_node);
    if (!replica_node_open(replica_node,
                           &(struct replica_node_options){.conf = context->conf,
                                                          .node = context->self,
                                                          .links = &server->links,
                                                          .pages = &context->pages,
                                                          .ram_pages = context->self->cache_bytes /
                                                                       BLOCK_BYTES / 2},
                           failure))
        return false;
    page_pool_allocate(&context->pages, context->io);
    replica_node_join(replica_node);
    server->replica_node = replica_node;
    context->has_replica_node = true;
    return true;
}

static void start_ha_coordinators(struct server *server, bool is_vital)
{
    EACH_VOLUME (volume, server->conf) {
        struct conf_coordinator coordinator = conf_coordinator_of(server->conf, volume);

        if (coordinator.volume && conf_may_run(&coordinator, server->context.self) &&
            !find_ha_coordinator(server, volume->name))
            server->ha_coordinators[server->ha_count++] =
                ha_coordinator_start(&server->context, volume, server->host.ceph, is_vital);
    }
}

static bool start(struct server *server, struct failure *failure)
{
    struct server_context *context = &server->context;
    const struct conf_node *self = context->self;

    /* The lock first: a second instance must fail before it has changed anything. */
    if (!local_coordinator_lock(&server->local, context, server->host.stores, failure) ||
        (server_context_has_cluster(context) &&
         !acceptor_open(&server->acceptor, &server->links, &server->hello, &self->address,
                        take_link, failure)) ||
        !local_coordinator_open(&server->local, failure) ||
        (conf_server_keeps_streams(context->conf, self) && !start_replica_node(context, failure)) ||
        !local_coordinator_serve(&server->local, failure) ||
        (self->nbd.text[0] &&
         !nbd_server_listen(context->nbd, &self->nbd, &self->tls.keys, failure)))
        return false;
    /* A server that has other volumes stays up for them. */
    start_ha_coordinators(server, conf_count_volumes_at(context->conf, self) == 1);
    return true;
}

struct server *server_start(struct io *io, struct conf *conf, const struct conf_node *self,
                            struct server_host host, struct failure *failure)
{
    struct server *server = io_allocate(io, sizeof *server);
    struct server_context *context = &server->context;
    const struct op_load *data = &context->data.capacity;

    server->conf = conf;
    server->host = host;
    server->hello.lease_ms = conf->lease_ms;
    text_copy(server->hello.from, NAME_BYTES, self->name);
    context->io = io;
    context->conf = conf;
    context->self = self;
    context->reporter.report = report;
    context->reporter.process = host.process;
    context->images = io_allocate(io, conf->volume_capacity * sizeof *context->images);
    context->needs_replica_node = start_replica_node;
    store_budget_init(&context->store_budget, &context->pages, conf->volume_capacity);
    store_monitors_reserve_pages(&context->pages, conf->volume_capacity);
    /* Three links for each member of each coordinator, and as many again for handshakes. */
    link_pool_init(&server->links, io, (8 + 6 * conf->ceph_capacity) * conf->member_capacity,
                   conf->lease_ms, conf->link_keys);
    context->nbd = nbd_server_create(io, &context->pages, conf->limits.request_percent);
    data_pools_init(&context->data, io, conf, &context->pages, sizeof(struct data_request));
    reads_init(&context->reads, io, &context->pages, read_cache_bytes(context),
               (struct op_load){NBD_OPS_MAX + data->ops, NBD_PAGES_MAX + data->pages},
               conf->limits.directory_entries);
    page_pool_allocate(&context->pages, io);
    state_init(&context->state, io);
    if (start(server, failure))
        return server;
    server_close(server);
    return NULL;
}

bool server_supports(const struct conf *conf, const struct conf_node *self, struct failure *failure)
{
    for (size_t i = 0; i < conf->volume_count; i++) {
        struct conf_coordinator coordinator = conf_coordinator_of(conf, &conf->volumes[i]);

        if (conf_may_run(&coordinator, self) && !backing_is_supported(&conf->volumes[i], failure))
            return false;
    }
    return true;
}

/* Returns 0 if this server does not know the size. */
static uint64_t store_size(const struct server *server, const struct conf_volume *conf)
{
    const struct server_volumes *volumes = &server->local.coordinator.volumes;
    const struct ha_coordinator *ha = find_ha_coordinator(server, conf->name);

    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].conf == conf)
            return volumes->all[i].store.backing->size;
    }
    return ha ? ha_coordinator_image_size(ha) : 0;
}

/* Reports a new `size` that the store does not match. The running config keeps the old `size`, so
 * that the next reload reports it again. */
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
        conf_reload_commit(conf, server->context.self, reload->fresh, server->staged_count);
    server->links.keys = conf->link_keys;
    for (size_t i = 0; i < server->check.store_count; i++) {
        const struct new_store *store = server->check.stores[i];

        local_coordinator_add(&server->local, conf_find_volume(conf, store->volume.name), store);
    }
    local_coordinator_refresh(&server->local);
    for (size_t i = 0; i < old_count; i++)
        check_size(server, &conf->volumes[i], old_sizes[i], &reload->unapplied);
    coordinator_follow_conf(&server->local.coordinator);
    for (size_t i = 0; i < server->ha_count; i++)
        ha_coordinator_follow_conf(server->ha_coordinators[i]);
    start_ha_coordinators(server, false);
    EACH_SERVER_VOLUME (volume, server)
        nbd_server_set_limits(volume->nbd, &volume->export, volume->conf->limits);
    if (server->replica_node)
        replica_node_follow_conf(server->replica_node);
}

static void reload_check_done(struct reload_check *check, const struct failure *failure)
{
    struct server *server = container_of(check, struct server, check);

    if (!failure)
        commit_reload(server);
    server->reload->done(server->reload, failure);
}

void server_reload(struct server *server, struct reload *reload)
{
    const struct conf_node *self = server->context.self;
    struct conf *fresh = reload->fresh;
    struct failure failure;

    server->reload = reload;
    server->staged_count = server->conf->volume_count;
    if (fresh && (!conf_reload_stage(server->conf, self, fresh, &server->staged_count, &failure) ||
                  (!server->host.ceph &&
                   !server_supports(fresh, conf_find_node(fresh, self->name), &failure)))) {
        reload->done(reload, &failure);
        return;
    }
    server->check.done = reload_check_done;
    reload_check_start(&server->check, &server->local, server->staged_count);
}

/* Stop. */

static void flush_next(struct op *op, int result)
{
    struct server *server = container_of(op, struct server, flush);
    const struct server_volumes *volumes = &server->local.coordinator.volumes;
    struct io *io = server->context.io;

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
    server->state = SERVER_PARKING;
    server->step_deadline_ms = io_now_ms(io) + PARK_TIMEOUT_MS;
    io_timer_set(io, &server->stop_timer, 0);
}

static bool release_ha_coordinators(struct server *server)
{
    bool are_released = true;

    for (size_t i = 0; i < server->ha_count; i++)
        are_released &= ha_coordinator_release(server->ha_coordinators[i]);
    return are_released;
}

static void poll_stop(struct io_timer *timer)
{
    struct server *server = container_of(timer, struct server, stop_timer);
    struct io *io = server->context.io;
    uint64_t now_ms = io_now_ms(io);

    if (server->state == SERVER_PARKING &&
        (local_coordinator_park(&server->local) ||
         now_ms >= min_u64(server->step_deadline_ms, server->stop_deadline_ms))) {
        /* Wait one lease period at most. An unreleased lock delays the next leader no longer than
         * that. */
        server->state = SERVER_RELEASING;
        server->step_deadline_ms = now_ms + server->conf->lease_ms;
    }
    if (server->state == SERVER_RELEASING &&
        (release_ha_coordinators(server) ||
         now_ms >= min_u64(server->step_deadline_ms, server->stop_deadline_ms))) {
        io_stop(io, server->exit_code);
        return;
    }
    if (now_ms >= server->stop_deadline_ms) {
        diag(io, DIAG_ERROR, "stopping with requests or a flush unfinished");
        io_stop(io, 1);
        return;
    }
    io_timer_set(io, timer, now_ms + STOP_POLL_MS);
    /* Releasing fails the requests that Ceph leaves unanswered, so the other stores get flushed. */
    if (now_ms + STOP_TIMEOUT_MS >=
        server->stop_deadline_ms + min_u64(server->conf->lease_ms, STOP_TIMEOUT_MS / 2))
        release_ha_coordinators(server);
    if (server->state == SERVER_ANSWERING && nbd_server_is_idle(server->context.nbd) &&
        (!server->replica_node || replica_node_park(server->replica_node))) {
        server->state = SERVER_FLUSHING;
        server->flush = (struct op){.kind = OP_FLUSH, .done = flush_next};
        flush_next(&server->flush, 0);
    }
}

void server_stop(struct server *server)
{
    struct io *io = server->context.io;

    if (server->state == SERVER_RUNNING) {
        server->state = SERVER_ANSWERING;
        server->stop_deadline_ms = io_now_ms(io) + STOP_TIMEOUT_MS;
    } else {
        server->stop_deadline_ms = 0;
    }
    server->stop_timer.fire = poll_stop;
    nbd_server_shut_down(server->context.nbd);
    io_timer_set(io, &server->stop_timer, 0);
}

void server_close(struct server *server)
{
    local_coordinator_close(&server->local);
}
