#include "recovery/holder.h"

#include "base/units.h"

#include <inttypes.h>

struct known_roster {
    struct list link;
    struct roster roster;
};

size_t holder_pages_needed(uint64_t ram_pages)
{
    /* Twice the streams' share: what they drop can linger in a link's queue or in a commit.
     * The third is for pins. */
    return 3 * ram_pages + 2 * (size_t)ROSTERS_MAX + LOG_PAGES_MAX + DESTAGE_SWEEP_PAGES +
           DESTAGE_URGENT_PAGES;
}

static bool log_is_fit(const struct holder *holder)
{
    return holder->streams.log && !holder->log_is_damaged && !holder->log.is_failing;
}

static bool has_room(const struct holder *holder)
{
    return !holder->is_leaving && holder->streams.pool.used < holder->streams.pool.capacity;
}

bool holder_can_open(const struct holder *holder, struct mode mode)
{
    return has_room(holder) && (mode.logging == LOGGING_SERVER || log_is_fit(holder)) &&
           (mode.protection == PROTECTION_NONE || peers_choose(&holder->peers, mode));
}

bool holder_awaits_takeover(const struct holder *holder, uint64_t volume_id)
{
    LIST_EACH (known, &holder->rosters, struct known_roster, link) {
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

    LIST_EACH (known, &holder->rosters, struct known_roster, link) {
        const struct roster *roster = &known->roster;

        if (seat_is(&roster->owner, name) || seat_is(&roster->keeper, name) ||
            seat_is(&roster->donor, name))
            return true;
    }
    return false;
}

/* The log. */

static void start_empty_log(struct holder *holder)
{
    ring_init(&holder->log.ring, holder->io, holder->options.pages, holder->file.disk.handle,
              holder->file.superblock.ring_blocks);
    log_init(&holder->log, holder->file.path, &holder->counters, &holder->review);
    log_set_chain(&holder->log, holder->file.superblock.salt, 0);
}

static void init_streams(struct holder *holder, struct log *log)
{
    const struct conf *conf = holder->options.conf;
    /* For each volume, a client has its own stream and its peer's; the server has everyone's. */
    uint64_t sharers = holder->options.node == conf_server(conf) ? conf->client_count : 2;

    streams_init(&holder->streams, holder->io, log, holder->options.ram_pages,
                 max_u64(sharers * conf->volume_count, 1));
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
    log_set_cluster(&holder->log, holder->hello.cluster_id);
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
    holder->hello.cluster_id = scan.cluster_id;
    if (is_stand_in)
        return true;
    holder->hello.lock_id = holder->file.disk.lock_id;
    holder->hello.is_known = !holder->file.is_new;
    return size == log_file_size(&holder->file) || resize_log(holder, size, failure);
}

/* The session. */

static void review(struct io_task *task)
{
    struct holder *holder = container_of(task, struct holder, review);
    struct session *session = &holder->session;

    copies_drop_broken(&holder->copies);
    if (holder->log_is_damaged && session->is_up && !holder->options.is_stand_in &&
        !holder_is_needed(holder))
        replace_damaged_log(holder);
    /* Not `is_up`: a restart of the server is no reason for writers to change their keepers. */
    keeper_set_available(&holder->keeper,
                         log_is_fit(holder) && has_room(holder) && session_has_lease(session));
    streams_wake(&holder->streams);
    if (holder->options.handler)
        holder->options.handler->changed(holder);
}

static struct holder *holder_of(struct session *session)
{
    return container_of(session, struct holder, session);
}

static void session_changed(struct session *session)
{
    io_soon(session->io, &holder_of(session)->review);
}

static void session_began(struct session *session)
{
    struct holder *holder = holder_of(session);

    LIST_EACH (known, &holder->rosters, struct known_roster, link) {
        list_remove(&known->link);
        pool_give(&holder->roster_pool, known);
    }
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        copy->is_named = copy->owes_report = false;
        if (copy->owner)
            owner_begin_session(copy->owner);
    }
    if (holder->options.handler)
        holder->options.handler->began(holder);
}

static void session_synced(struct session *session, uint64_t epoch)
{
    struct holder *holder = holder_of(session);

    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        if (copy->stream->epoch <= epoch)
            continue;
        diag(holder->io, DIAG_ERROR,
             "this node has a stream that is newer than the server's state, so that must be an old "
             "copy; restore the current `state_dir` of server %s",
             session->control.name);
        io_stop(holder->io, 1);
        return;
    }
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        if (!copy->is_named)
            copy_drop(copy, NULL);
    }
    if (holder->streams.log && !holder->log_is_damaged)
        log_set_cluster(&holder->log, holder->hello.cluster_id);
}

/* Returns the config's index of the volume, or the count of volumes. */
static size_t find_volume(const struct holder *holder, uint64_t id)
{
    size_t index = 0, count = holder->options.conf->volume_count;

    while (index < count && (id == 0 || holder->volume_ids[index] != id))
        index++;
    return index;
}

static enum verdict take_volume(struct holder *holder, const struct message *message)
{
    const struct conf *conf = holder->options.conf;
    struct decoder decoder = message_body(message);
    const struct conf_volume *volume;
    struct volume_info info;

    volume_info_decode(&info, &decoder);
    if (decoder.failed)
        return VERDICT_INVALID;
    volume = conf_find_volume(conf, info.name);
    if (!volume || (size_t)(volume - conf->volumes) >= holder->consent.volume_count)
        return VERDICT_TAKEN;
    holder->volume_ids[volume - conf->volumes] = info.id;
    if (holder->options.handler)
        holder->options.handler->described(holder, (size_t)(volume - conf->volumes), &info,
                                           message->flags & MESSAGE_READ_ONLY);
    return VERDICT_TAKEN;
}

static bool remember(struct holder *holder, const struct roster *roster)
{
    struct known_roster *added;

    LIST_EACH (known, &holder->rosters, struct known_roster, link) {
        if (known->roster.stream_id == roster->stream_id) {
            list_remove(&known->link);
            pool_give(&holder->roster_pool, known);
        }
    }
    if (roster->state == ROSTER_CLOSED || !roster_concerns(roster, holder->hello.from))
        return true;
    added = pool_try(&holder->roster_pool);
    if (added) {
        added->roster = *roster;
        list_append(&holder->rosters, &added->link);
    }
    return added != NULL;
}

static enum verdict take_roster(struct holder *holder, const struct message *message)
{
    const struct conf *conf = holder->options.conf;
    struct decoder decoder = message_body(message);
    struct roster roster;
    struct owner *opened;
    bool has_cache;
    size_t volume;

    roster_decode(&roster, &decoder);
    if (decoder.failed || !remember(holder, &roster))
        return VERDICT_INVALID;
    volume = find_volume(holder, roster.volume_id);
    has_cache = volume < conf->volume_count && holder->options.handler;
    opened = copies_follow(&holder->copies, &roster,
                           volume < conf->volume_count ? conf->volumes[volume].name : "(unknown)");
    if (opened && (!has_cache || holder->is_leaving))
        owner_finish(opened);
    else if (has_cache && (opened || (roster.state == ROSTER_OPENING &&
                                      roster.owner_life == holder->hello.life &&
                                      !copies_find(&holder->copies, roster.owner.epoch))))
        holder->options.handler->opened(holder, volume, opened);
    io_soon(holder->io, &holder->review);
    return VERDICT_TAKEN;
}

static enum verdict session_message(struct session *session, const struct message *message)
{
    struct holder *holder = holder_of(session);
    struct owner *owner;
    size_t volume;

    switch (message->type) {
    case MESSAGE_VOLUME:
        return take_volume(holder, message);
    case MESSAGE_ROSTER:
        return take_roster(holder, message);
    case MESSAGE_TERMS:
        consent_take_answer(&holder->consent, message);
        return VERDICT_TAKEN;
    case MESSAGE_SEAL:
        copies_seal(&holder->copies, message);
        return VERDICT_TAKEN;
    case MESSAGE_HAND_OVER:
    case MESSAGE_DRAIN:
    case MESSAGE_DISCARD:
        /* With no owner here, the stream is closing, which answers all three. */
        owner = copies_find_owner(&holder->copies, message->subject);
        if (owner && message->type == MESSAGE_DISCARD)
            holder_discard(holder, owner);
        else if (owner)
            return owner_take_message(owner, message);
        return VERDICT_TAKEN;
    default:
        volume = find_volume(holder, message->subject);
        if (volume < holder->options.conf->volume_count && holder->options.handler)
            return holder->options.handler->message(holder, volume, message);
        /* These two come unasked, so also to a stand-in, or ahead of a reload. */
        return message->type == MESSAGE_SOLE || message->type == MESSAGE_USERS ? VERDICT_TAKEN
                                                                               : VERDICT_INVALID;
    }
}

/* Links from other holders. */

static enum verdict first_supply_message(struct link *link, const struct message *message)
{
    struct holder *holder = link->owner;

    if (message->type != MESSAGE_DUTY)
        return VERDICT_INVALID;
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        struct owner *heir = copy->owner;

        if (heir && heir->roster.state == ROSTER_INHERITED &&
            heir->roster.epoch == message->epoch) {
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
        keeper_admit(&holder->keeper, link, conf_node_index(conf, node));
        peers_notice(&holder->peers, conf_node_index(conf, node));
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
    consent_init(&holder->consent, conf, &holder->session, &holder->hello);
    text_copy(holder->hello.from, NAME_BYTES, options->node->name);
    if (!options->node->log[0])
        init_streams(holder, NULL);
    else if (!open_log(holder, failure))
        return false;
    holder->volume_ids = io_allocate(io, conf->volume_capacity * sizeof *holder->volume_ids);
    list_init(&holder->rosters);
    pool_init(&holder->roster_pool, io, sizeof(struct known_roster), ROSTERS_MAX);
    keeper_init(&holder->keeper, &holder->streams, options->pages, conf->node_capacity,
                &holder->review);
    holder->context =
        (struct owner_context){.session = &holder->session, .peers = &holder->peers, .conf = conf};
    destage_pool_init(&holder->context.destage, io, &holder->session, options->pages,
                      &holder->counters);
    holder->copies = (struct copies){.streams = &holder->streams,
                                     .keeper = &holder->keeper,
                                     .context = &holder->context,
                                     .links = options->links,
                                     .self = &holder->hello};
    copies_init(&holder->copies);
    return true;
}

void holder_join(struct holder *holder)
{
    static const struct session_handler handler = {session_began, session_synced, session_message,
                                                   session_changed};
    const struct holder_options *options = &holder->options;
    const struct conf_node *server = conf_server(options->conf);

    session_start(&holder->session, options->links, &holder->hello, server->name, &server->address,
                  &handler);
    if (options->node != server && !options->is_stand_in)
        peers_start(&holder->peers, options->links, &holder->hello, options->conf, options->node,
                    &holder->review, options->ram_pages / 2);
}

void holder_grow(struct holder *holder)
{
    peers_grow(&holder->peers);
    consent_seek(&holder->consent);
}
