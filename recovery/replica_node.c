#include "recovery/replica_node.h"

_Static_assert((int)COORDINATORS_MAX <= (int)LIVE_SESSIONS_KEYS_MAX,
               "there is room for a session with each coordinator");

static bool is_full(const struct replica_node *replica_node)
{
    return replica_node->local.streams.pool.used == replica_node->local.streams.pool.capacity;
}

bool replica_node_can_open(const struct replica_node *replica_node,
                           const struct member_volume *volume)
{
    struct mode mode = volume->conf->mode;

    return !replica_node->memberships.is_leaving && !is_full(replica_node) &&
           (mode.logging == LOGGING_SERVER || local_log_is_usable(&replica_node->local)) &&
           (mode.protection == PROTECTION_NONE ||
            keeper_links_choose(&replica_node->keeper_links,
                                &volume->membership->context.coordinator, mode, NULL));
}

/* The sessions. */

static void review(struct io_task *task)
{
    struct replica_node *replica_node = container_of(task, struct replica_node, review);
    const struct memberships *set = &replica_node->memberships;
    struct live_sessions live_sessions;

    replicas_drop_broken(&replica_node->replicas);
    /* A damaged log is left untouched until no replica set needs it, in case the other replicas are
     * lost too. */
    if (replica_node->local.is_damaged && !replica_node->options.is_offline_replay &&
        !memberships_find_absent(set) && !memberships_need_log(set))
        local_log_replace(&replica_node->local, replica_node->hello.cluster_id);
    live_sessions.count = 0;
    LIST_EACH (membership, &set->all, struct membership, link) {
        /* Not `is_up`: a restart of the server is no reason for writers to change their keepers. */
        if (session_has_lease(&membership->session))
            live_sessions_add(&live_sessions, membership->context.coordinator.key);
    }
    keeper_set_available(&replica_node->keeper,
                         local_log_is_usable(&replica_node->local) && !set->is_leaving &&
                             live_sessions.count > 0,
                         is_full(replica_node), &live_sessions);
    keeper_links_set_sessions(&replica_node->keeper_links, &live_sessions);
    streams_wake(&replica_node->local.streams);
    if (replica_node->options.changed)
        replica_node->options.changed(replica_node);
}

static void synced(struct memberships *set, const struct membership *membership)
{
    struct replica_node *replica_node = container_of(set, struct replica_node, memberships);

    if (conf_has_single_server(set->conf) && !membership->context.coordinator.volume)
        replica_node->hello.cluster_id = membership->hello.cluster_id;
    local_log_begin(&replica_node->local, replica_node->hello.cluster_id);
}

/* Links from other replica nodes. */

static enum handler_result first_repair_message(struct link *link, const struct message *message)
{
    struct replica_node *replica_node = link->user;

    if (message->type != MESSAGE_REPAIR_OFFER)
        return HANDLER_INVALID;
    if (!replicas_take_repair_source(&replica_node->replicas, link, message->repair_offer.epoch))
        link_close(link); /* the source learned of the takeover first, and will retry */
    return HANDLER_DONE;
}

void replica_node_take_link(struct replica_node *replica_node, struct link *link,
                            const struct hello *hello)
{
    static const struct link_handler unbound = {.message = first_repair_message};
    const struct conf_node *node = conf_find_node(replica_node->options.conf, hello->from);

    if (!node) {
        acceptor_refuse(link, true,
                        "the config of %s has no node \"%s\"; give all nodes the same one",
                        replica_node->hello.from, hello->from);
    } else if (hello->purpose == LINK_REPAIR) {
        acceptor_welcome(link, &unbound, replica_node);
    } else {
        keeper_admit(&replica_node->keeper, link, conf_member_id(node));
        keeper_links_notice(&replica_node->keeper_links, node);
    }
}

/* Starting and stopping. */

static bool open_log(struct replica_node *replica_node, struct failure *failure)
{
    const struct replica_node_options *options = &replica_node->options;
    struct local_log *local = &replica_node->local;

    *local = (struct local_log){.io = replica_node->io,
                                .conf = options->conf,
                                .node = options->node,
                                .pages = options->pages,
                                .ram_pages = options->ram_pages,
                                .is_offline_replay = options->is_offline_replay,
                                .counters = &replica_node->counters,
                                .watcher = &replica_node->review};
    if (!local_log_open(local, failure))
        return false;
    streams_watch_ram(&local->streams, options->ram_watcher);
    if (conf_has_single_server(options->conf))
        replica_node->hello.cluster_id = local->cluster_id;
    if (local->streams.log && !options->is_offline_replay) {
        replica_node->hello.lock_id = local->file.disk.lock_id;
        replica_node->hello.is_known = !local->file.is_new;
    }
    /* The lock on a server's state shows that its previous incarnation has ended. */
    replica_node->hello.is_known |= options->node->is_server;
    return true;
}

bool replica_node_open(struct replica_node *replica_node,
                       const struct replica_node_options *options, struct failure *failure)
{
    const struct conf *conf = options->conf;
    struct io *io = options->links->io;

    replica_node->options = *options;
    replica_node->io = io;
    replica_node->review.run = review;
    replica_node->hello = (struct hello){.incarnation = io_random(io), .lease_ms = conf->lease_ms};
    /* A log may be replayed on any host, which must not pass for a reboot of the log's own. */
    replica_node->hello.boot_id = options->handler ? io->boot_id : 0;
    text_copy(replica_node->hello.from, NAME_BYTES, options->node->name);
    if (!open_log(replica_node, failure))
        return false;
    keeper_init(&replica_node->keeper, &replica_node->local.streams, options->pages,
                conf->member_capacity, &replica_node->review);
    destage_pool_init(&replica_node->destage, io, options->pages, &replica_node->counters,
                      conf->limits.destage_percent);
    replica_node->replicas = (struct replicas){.streams = &replica_node->local.streams,
                                               .keeper = &replica_node->keeper,
                                               .conf = conf,
                                               .links = options->links,
                                               .self = &replica_node->hello};
    replicas_init(&replica_node->replicas);
    replica_node->memberships = (struct memberships){.conf = conf,
                                                     .self = conf_same_node(conf, options->node),
                                                     .hello = &replica_node->hello,
                                                     .links = options->links,
                                                     .replicas = &replica_node->replicas,
                                                     .keeper_links = &replica_node->keeper_links,
                                                     .destage = &replica_node->destage,
                                                     .handler = options->handler,
                                                     .watcher = &replica_node->review,
                                                     .synced = synced};
    memberships_init(&replica_node->memberships);
    return true;
}

void replica_node_join(struct replica_node *replica_node)
{
    const struct replica_node_options *options = &replica_node->options;

    memberships_follow_conf(&replica_node->memberships);
    if (options->node->is_server || options->is_offline_replay)
        return;
    /* Only a writer has keepers and write-throughs. */
    sessions_reserve_pages(options->pages, conf_coordinator_capacity(options->conf));
    keeper_links_start(&replica_node->keeper_links, options->links, &replica_node->hello,
                       options->conf, options->node, &replica_node->review, options->ram_pages / 2,
                       options->ram_watcher);
    parity_writer_reserve_pages(&replica_node->keeper_links.parity_writer, options->pages);
}

void replica_node_follow_conf(struct replica_node *replica_node)
{
    local_log_follow_conf(&replica_node->local);
    keeper_links_follow_conf(&replica_node->keeper_links);
    memberships_follow_conf(&replica_node->memberships);
}

void replica_node_refuse_roles(struct replica_node *replica_node)
{
    replica_node->memberships.is_leaving = true;
}

void replica_node_wake(struct replica_node *replica_node)
{
    io_soon(replica_node->io, &replica_node->review);
}

bool replica_node_park(struct replica_node *replica_node)
{
    struct log *log = replica_node->local.streams.log;
    bool is_parked = keeper_links_unpin(&replica_node->keeper_links);

    replica_node_refuse_roles(replica_node);
    replica_node_wake(replica_node);
    /* Closing the writers' links would make the remaining stripes unrecoverable. */
    if (replica_node->keeper.parity.stripes.used > 0)
        return false;
    LIST_EACH (replica, &replica_node->replicas.all, struct replica, link)
        is_parked &= replica_park(replica);
    return is_parked && (!log || log_settle(log));
}
