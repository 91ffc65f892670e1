#include "recovery/holder.h"

#include "base/units.h"
#include "recovery/lineage.h"

#include <inttypes.h>

_Static_assert((int)AUTHORITIES_MAX <= (int)STANDING_KEYS_MAX, "a standing has room for all");

size_t holder_pages_needed(uint64_t ram_pages)
{
    /* Twice the streams' share: what they drop can linger in a link's queue or in a commit.
     * The third is for pins. */
    return 3 * ram_pages + 2 * (size_t)ROSTERS_MAX + LOG_PAGES_MAX + 2 * (size_t)DESTAGE_PAGES_MAX;
}

static bool log_is_fit(const struct holder *holder)
{
    return holder->streams.log && !holder->log_is_damaged && !holder->log.is_failing;
}

static bool is_full(const struct holder *holder)
{
    return holder->streams.pool.used == holder->streams.pool.capacity;
}

struct membership *holder_membership(const struct holder *holder, const struct conf_volume *volume)
{
    return holder->by_authority[conf_authority_index(holder->options.conf, volume)];
}

bool holder_can_open(const struct holder *holder, const struct conf_volume *volume)
{
    struct mode mode = volume->mode;

    return !holder->is_leaving && !is_full(holder) &&
           (mode.logging == LOGGING_SERVER || log_is_fit(holder)) &&
           (mode.protection == PROTECTION_NONE ||
            peers_choose(&holder->peers, &holder_membership(holder, volume)->context.authority,
                         mode, NULL));
}

bool holder_can_write_through(const struct holder *holder, const struct session *session)
{
    size_t unsent_bytes = 0;

    LIST_EACH (membership, &holder->memberships, struct membership, link)
        unsent_bytes += session_through_bytes(&membership->session);
    /* A link that is stuck must not hold the others up. */
    return session_can_write_through(session) &&
           (unsent_bytes < (size_t)THROUGH_UNSENT_PAGES_MAX * BLOCK_BYTES ||
            session_through_bytes(session) == 0);
}

bool holder_awaits_takeover(const struct holder *holder, const struct conf_volume *volume)
{
    uint64_t volume_id = holder->volume_ids[volume - holder->options.conf->volumes];

    LIST_EACH (known, &holder_membership(holder, volume)->rosters, struct known_roster, link) {
        const struct roster *roster = &known->roster;

        if (roster->volume_id == volume_id && roster->state == ROSTER_ACTIVE &&
            strcmp(roster->writer, holder->hello.from) == 0 &&
            roster->owner_life != holder->hello.life)
            return true;
    }
    return false;
}

bool holder_is_needed(const struct holder *holder)
{
    const char *name = holder->hello.from;

    LIST_EACH (membership, &holder->memberships, struct membership, link) {
        LIST_EACH (known, &membership->rosters, struct known_roster, link) {
            const struct roster *roster = &known->roster;

            if (seat_is(&roster->owner, name) || seat_is(&roster->keeper, name) ||
                seat_is(&roster->donor, name))
                return true;
        }
    }
    return false;
}

const struct session *holder_find_absent(const struct holder *holder)
{
    const struct conf *conf = holder->options.conf;

    for (size_t i = 0; i < conf->volume_count; i++) {
        const struct membership *membership = holder_membership(holder, &conf->volumes[i]);

        if (membership && !membership->session.is_up && !membership_is_optional(membership))
            return &membership->session;
    }
    return NULL;
}

bool holder_knows_authority(const struct holder *holder, uint64_t id)
{
    LIST_EACH (membership, &holder->memberships, struct membership, link) {
        if (membership->hello.cluster_id == id)
            return true;
    }
    return false;
}

/* The log. */

/* Otherwise no server stands for the cluster: any may be replaced, or be down at the start. */
static bool has_one_home(const struct conf *conf)
{
    return conf->server_count == 1 &&
           conf_ceph_count(conf, conf->volume_count) < conf->volume_count;
}

static void start_empty_log(struct holder *holder)
{
    ring_init(&holder->log.ring, holder->io, holder->options.pages, holder->file.disk.handle,
              holder->file.superblock.ring_blocks);
    holder->log.ring.read_limit = min_u64(RING_READS_MAX, holder->options.conf->limits.log_reads);
    log_init(&holder->log, holder->file.path, holder->options.conf->lease_ms, &holder->counters,
             &holder->review);
    log_set_chain(&holder->log, holder->file.superblock.salt, 0);
}

static bool has_several_writable_volumes(const struct conf *conf)
{
    size_t count = 0;

    for (size_t i = 0; i < conf->volume_count; i++)
        count += !conf->volumes[i].read_only;
    return count > 1;
}

static void init_streams(struct holder *holder, struct log *log)
{
    const struct conf *conf = holder->options.conf;
    /* For each volume, a client has its own stream and its peer's; the server has everyone's. */
    uint64_t sharers = conf_is_server(conf, holder->self) ? conf->client_count : 2;

    streams_init(&holder->streams, holder->io, log, holder->options.ram_pages,
                 max_u64(sharers * conf->volume_count, 1), conf->limits.node_streams);
    holder->streams.has_several_volumes = has_several_writable_volumes(conf);
}

/* Until now it was left as it was, in case the other copies were lost too. */
static void replace_damaged_log(struct holder *holder)
{
    struct failure failure;

    if (!log_file_format(&holder->file, log_file_size(&holder->file), &failure)) {
        diag(holder->io, DIAG_ERROR, "%s", failure.text);
        return;
    }
    diag(holder->io, DIAG_INFO, "nothing in the damaged log %s is needed any more; it is empty now",
         holder->file.path);
    start_empty_log(holder);
    log_begin(&holder->log, holder->hello.cluster_id);
    holder->log_is_damaged = false;
}

static bool resize_log(struct holder *holder, uint64_t size, struct failure *failure)
{
    if (holder->streams.pool.used > 0 || holder->log_is_damaged) {
        diag(holder->io, DIAG_WARNING,
             "the log %s keeps its size of %s until a start finds it empty", holder->file.path,
             size_text(log_file_size(&holder->file)).text);
        return true;
    }
    if (!log_file_format(&holder->file, size, failure))
        return false;
    start_empty_log(holder);
    init_streams(holder, &holder->log);
    return true;
}

static bool open_log(struct holder *holder, struct failure *failure)
{
    const struct conf_node *node = holder->options.node;
    bool is_stand_in = holder->options.is_stand_in;
    uint64_t size = round_down(node->log_bytes, SEGMENT_BYTES);
    struct scan scan = {0};

    if (!log_file_open(&holder->file, holder->io, node->log, is_stand_in ? 0 : IO_OPEN_CREATE,
                       node->name, size, failure))
        return false;
    start_empty_log(holder);
    init_streams(holder, &holder->log);
    if (!holder->file.is_new &&
        !scan_log(&scan, &holder->streams, &holder->file.superblock, failure)) {
        failure_prefix(failure, "log %s", node->log);
        return false;
    }
    /* Its sync may have failed. It would then vanish with the power, and all that follows it. */
    if (scan.commit_count > 0 && !scan.is_damaged &&
        !log_file_renew(&holder->file, scan.last_commit_start, holder->log.ring.head, failure))
        return false;
    log_set_chain(&holder->log, holder->file.superblock.salt, scan.last_crc);
    holder->log_is_damaged = scan.is_damaged;
    holder->log.has_found_damage = scan.is_damaged || scan.damaged_blocks;
    if (holder->file.disk.is_volatile && !is_stand_in)
        diag(holder->io, DIAG_WARNING, HOLDER_VOLATILE_LOG, node->log);
    if (scan.is_damaged)
        diag(holder->io, DIAG_ERROR,
             "the log %s is damaged at byte %" PRIu64
             ", so none of it is used; its streams are recovered from their other copies",
             node->log, scan.damage_offset);
    else if (scan.damaged_blocks)
        diag(holder->io, DIAG_ERROR,
             "the log %s has %" PRIu64
             " damaged blocks; those still needed are recovered from their other copies",
             node->log, scan.damaged_blocks);
    if (has_one_home(holder->options.conf))
        holder->hello.cluster_id = scan.cluster_id;
    if (is_stand_in)
        return true;
    holder->hello.lock_id = holder->file.disk.lock_id;
    holder->hello.is_known = !holder->file.is_new;
    return size == log_file_size(&holder->file) || resize_log(holder, size, failure);
}

/* The sessions. */

static void review(struct io_task *task)
{
    struct holder *holder = container_of(task, struct holder, review);
    struct standing standing;

    copies_drop_broken(&holder->copies);
    if (holder->log_is_damaged && !holder_find_absent(holder) && !holder->options.is_stand_in &&
        !holder_is_needed(holder))
        replace_damaged_log(holder);
    standing.count = 0;
    LIST_EACH (membership, &holder->memberships, struct membership, link) {
        /* Not `is_up`: a restart of the server is no reason for writers to change their keepers. */
        if (session_has_lease(&membership->session))
            standing_add(&standing, membership->context.authority.key);
    }
    keeper_set_available(&holder->keeper,
                         log_is_fit(holder) && !holder->is_leaving && standing.count > 0,
                         is_full(holder), &standing);
    peers_set_standing(&holder->peers, &standing);
    streams_wake(&holder->streams);
    if (holder->options.handler)
        holder->options.handler->changed(holder);
}

void holder_take_sync(struct holder *holder, const struct membership *membership)
{
    if (has_one_home(holder->options.conf) && membership->context.authority.index == 0)
        holder->hello.cluster_id = membership->hello.cluster_id;
    if (holder->streams.log && !holder->log_is_damaged)
        log_begin(&holder->log, holder->hello.cluster_id);
    LIST_EACH (other, &holder->memberships, struct membership, link) {
        if (!other->session.has_joined && !membership_is_optional(other))
            return;
    }
    if (!holder->has_heard_all)
        lineage_settle(&holder->copies);
    holder->has_heard_all = true;
}

/* Links from other holders. */

static enum verdict first_supply_message(struct link *link, const struct message *message)
{
    struct holder *holder = link->owner;

    if (message->type != MESSAGE_REPAIR_OFFER)
        return VERDICT_INVALID;
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        struct owner *heir = copy->owner;

        if (heir && heir->roster.state == ROSTER_INHERITED &&
            heir->roster.epoch == message->repair_offer.epoch) {
            supply_attach(heir, link);
            return VERDICT_TAKEN;
        }
    }
    link_close(link); /* the donor heard of the takeover first, and tries again */
    return VERDICT_TAKEN;
}

void holder_visit(struct holder *holder, struct link *link, const struct hello *hello)
{
    static const struct link_handler unbound = {.message = first_supply_message};
    const struct conf *conf = holder->options.conf;
    const struct conf_node *node = conf_find_node(conf, hello->from);

    if (!node) {
        door_refuse(link, true, "the config of %s has no node \"%s\"; give all nodes the same one",
                    holder->hello.from, hello->from);
    } else if (hello->purpose == LINK_SUPPLY) {
        door_welcome(link, &unbound, holder);
    } else {
        keeper_admit(&holder->keeper, link, conf_number(conf, node));
        peers_notice(&holder->peers, node);
    }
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
    holder->self = conf_find_node(conf, options->node->name);
    text_copy(holder->hello.from, NAME_BYTES, options->node->name);
    if (!options->node->log[0])
        init_streams(holder, NULL);
    else if (!open_log(holder, failure))
        return false;
    holder->volume_ids = io_allocate(io, conf->volume_capacity * sizeof *holder->volume_ids);
    list_init(&holder->memberships);
    pool_init(&holder->roster_pool, io, sizeof(struct known_roster),
              ROSTERS_MAX * (conf->server_count + conf->ceph_capacity));
    keeper_init(&holder->keeper, &holder->streams, options->pages, conf->member_capacity,
                &holder->review);
    destage_pool_init(&holder->destage, io, options->pages, &holder->counters,
                      conf->limits.destage_percent);
    holder->copies = (struct copies){.streams = &holder->streams,
                                     .keeper = &holder->keeper,
                                     .conf = conf,
                                     .links = options->links,
                                     .self = &holder->hello};
    copies_init(&holder->copies);
    return true;
}

static void join_authorities(struct holder *holder)
{
    const struct conf *conf = holder->options.conf;

    EACH_AUTHORITY (authority, conf) {
        if (!holder->by_authority[authority.index] &&
            (!conf_is_server(conf, holder->self) || conf_may_run(&authority, holder->self)))
            holder->by_authority[authority.index] = membership_start(holder, &authority);
    }
}

void holder_join(struct holder *holder)
{
    const struct holder_options *options = &holder->options;

    join_authorities(holder);
    if (!conf_is_server(options->conf, holder->self) && !options->is_stand_in)
        peers_start(&holder->peers, options->links, &holder->hello, options->conf, holder->self,
                    &holder->review, options->ram_pages / 2);
}

void holder_grow(struct holder *holder)
{
    holder->streams.has_several_volumes = has_several_writable_volumes(holder->options.conf);
    peers_grow(&holder->peers);
    LIST_EACH (membership, &holder->memberships, struct membership, link)
        consent_seek(&membership->consent);
    join_authorities(holder);
}
