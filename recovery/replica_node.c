#include "recovery/replica_node.h"

_Static_assert((int)AUTHORITIES_MAX <= (int)STANDING_KEYS_MAX, "a standing has room for all");

static bool is_full(const struct holder *holder)
{
    return holder->local.streams.pool.used == holder->local.streams.pool.capacity;
}

bool holder_can_open(const struct holder *holder, const struct member_volume *volume)
{
    struct mode mode = volume->conf->mode;

    return !holder->memberships.is_leaving && !is_full(holder) &&
           (mode.logging == LOGGING_SERVER || local_log_is_usable(&holder->local)) &&
           (mode.protection == PROTECTION_NONE ||
            peers_choose(&holder->peers, &volume->membership->context.authority, mode, NULL));
}

/* The sessions. */

static void review(struct io_task *task)
{
    struct holder *holder = container_of(task, struct holder, review);
    const struct memberships *set = &holder->memberships;
    struct standing standing;

    copies_drop_broken(&holder->copies);
    /* Until now a damaged log was left as it was, in case the other copies were lost too. */
    if (holder->local.is_damaged && !holder->options.is_stand_in && !memberships_find_absent(set) &&
        !memberships_need_log(set))
        local_log_replace(&holder->local, holder->hello.cluster_id);
    standing.count = 0;
    LIST_EACH (membership, &set->all, struct membership, link) {
        /* Not `is_up`: a restart of the server is no reason for writers to change their keepers. */
        if (session_has_lease(&membership->session))
            standing_add(&standing, membership->context.authority.key);
    }
    keeper_set_available(&holder->keeper,
                         local_log_is_usable(&holder->local) && !set->is_leaving &&
                             standing.count > 0,
                         is_full(holder), &standing);
    peers_set_standing(&holder->peers, &standing);
    streams_wake(&holder->local.streams);
    if (holder->options.changed)
        holder->options.changed(holder);
}

static void synced(struct memberships *set, const struct membership *membership)
{
    struct holder *holder = container_of(set, struct holder, memberships);

    if (conf_has_one_home(set->conf) && !membership->context.authority.volume)
        holder->hello.cluster_id = membership->hello.cluster_id;
    local_log_begin(&holder->local, holder->hello.cluster_id);
}

/* Links from other holders. */

static enum verdict first_supply_message(struct link *link, const struct message *message)
{
    struct holder *holder = link->owner;

    if (message->type != MESSAGE_REPAIR_OFFER)
        return VERDICT_INVALID;
    if (!copies_take_donor(&holder->copies, link, message->repair_offer.epoch))
        link_close(link); /* the donor heard of the takeover first, and tries again */
    return VERDICT_TAKEN;
}

void holder_visit(struct holder *holder, struct link *link, const struct hello *hello)
{
    static const struct link_handler unbound = {.message = first_supply_message};
    const struct conf_node *node = conf_find_node(holder->options.conf, hello->from);

    if (!node) {
        door_refuse(link, true, "the config of %s has no node \"%s\"; give all nodes the same one",
                    holder->hello.from, hello->from);
    } else if (hello->purpose == LINK_SUPPLY) {
        door_welcome(link, &unbound, holder);
    } else {
        keeper_admit(&holder->keeper, link, conf_member_id(node));
        peers_notice(&holder->peers, node);
    }
}

/* Starting and stopping. */

static bool open_log(struct holder *holder, struct failure *failure)
{
    const struct holder_options *options = &holder->options;
    struct local_log *local = &holder->local;

    *local = (struct local_log){.io = holder->io,
                                .conf = options->conf,
                                .node = options->node,
                                .pages = options->pages,
                                .ram_pages = options->ram_pages,
                                .is_stand_in = options->is_stand_in,
                                .counters = &holder->counters,
                                .watcher = &holder->review};
    if (!local_log_open(local, failure))
        return false;
    streams_watch_ram(&local->streams, options->ram_watcher);
    if (conf_has_one_home(options->conf))
        holder->hello.cluster_id = local->cluster_id;
    if (local->streams.log && !options->is_stand_in) {
        holder->hello.lock_id = local->file.disk.lock_id;
        holder->hello.is_known = !local->file.is_new;
    }
    /* The lock on a server's state shows that its last life is over. */
    holder->hello.is_known |= options->node->is_server;
    return true;
}

bool holder_open(struct holder *holder, const struct holder_options *options,
                 struct failure *failure)
{
    const struct conf *conf = options->conf;
    struct io *io = options->links->io;

    holder->options = *options;
    holder->io = io;
    holder->review.run = review;
    holder->hello = (struct hello){.life = io_random(io), .lease_ms = conf->lease_ms};
    text_copy(holder->hello.from, NAME_BYTES, options->node->name);
    if (!open_log(holder, failure))
        return false;
    keeper_init(&holder->keeper, &holder->local.streams, options->pages, conf->member_capacity,
                &holder->review);
    destage_pool_init(&holder->destage, io, options->pages, &holder->counters,
                      conf->limits.destage_percent);
    holder->copies = (struct copies){.streams = &holder->local.streams,
                                     .keeper = &holder->keeper,
                                     .conf = conf,
                                     .links = options->links,
                                     .self = &holder->hello};
    copies_init(&holder->copies);
    holder->memberships = (struct memberships){.conf = conf,
                                               .self = conf_same_node(conf, options->node),
                                               .hello = &holder->hello,
                                               .links = options->links,
                                               .copies = &holder->copies,
                                               .peers = &holder->peers,
                                               .destage = &holder->destage,
                                               .handler = options->handler,
                                               .watcher = &holder->review,
                                               .synced = synced};
    memberships_init(&holder->memberships);
    return true;
}

void holder_join(struct holder *holder)
{
    const struct holder_options *options = &holder->options;

    memberships_follow_conf(&holder->memberships);
    if (options->node->is_server || options->is_stand_in)
        return;
    /* Only a writer has keepers and write-throughs. */
    sessions_reserve_pages(options->pages, conf_authority_capacity(options->conf));
    peers_start(&holder->peers, options->links, &holder->hello, options->conf, options->node,
                &holder->review, options->ram_pages / 2, options->ram_watcher);
    pins_reserve_pages(&holder->peers.pins, options->pages);
}

void holder_grow(struct holder *holder)
{
    local_log_grow(&holder->local);
    peers_grow(&holder->peers);
    memberships_follow_conf(&holder->memberships);
}

void holder_refuse_duties(struct holder *holder)
{
    holder->memberships.is_leaving = true;
}

void holder_wake(struct holder *holder)
{
    io_soon(holder->io, &holder->review);
}

bool holder_park(struct holder *holder)
{
    struct log *log = holder->local.streams.log;
    bool is_parked = peers_unpin(&holder->peers);

    holder_refuse_duties(holder);
    holder_wake(holder);
    if (holder->keeper.parity.lines.used > 0) /* to hang up on their writers would break them */
        return false;
    LIST_EACH (copy, &holder->copies.all, struct copy, link)
        is_parked &= copy_park(copy);
    return is_parked && (!log || log_settle(log));
}
