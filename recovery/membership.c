#include "recovery/holder.h"
#include "recovery/lineage.h"

static struct membership *membership_of(struct session *session)
{
    return container_of(session, struct membership, session);
}

/* The session. */

static bool may_join(struct session *session, const struct welcome_message *welcome,
                     struct objection_message *objection, struct failure *failure)
{
    struct membership *membership = membership_of(session);

    return lineage_claim(&membership->holder->copies, membership, welcome->cluster_id,
                         welcome->last_id, objection, failure);
}

/* A node that can join any authority runs, so that a mistake about one volume spares the others. */
static void refused(struct session *session)
{
    struct holder *holder = membership_of(session)->holder;

    LIST_EACH (other, &holder->memberships, struct membership, link) {
        if (other->session.has_joined || !other->session.is_refused)
            return;
    }
    diag(holder->io, DIAG_ERROR, "%s refuses this node: %s", session->title, session->cause);
    io_stop(holder->io, 1);
}

static void changed(struct session *session)
{
    io_soon(session->io, &membership_of(session)->holder->review);
}

static bool may_write_through(struct session *session)
{
    return holder_can_write_through(membership_of(session)->holder, session);
}

static void forget(struct membership *membership, struct known_roster *known)
{
    list_remove(&known->link);
    pool_give(&membership->holder->roster_pool, known);
}

static void began(struct session *session)
{
    struct membership *membership = membership_of(session);
    struct holder *holder = membership->holder;

    LIST_EACH (known, &membership->rosters, struct known_roster, link)
        forget(membership, known);
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        if (copy->context != &membership->context)
            continue;
        copy->is_named = copy->owes_report = false;
        if (copy->owner)
            owner_begin_session(copy->owner);
    }
    for (size_t i = 0; holder->options.handler && i < holder->options.conf->volume_count; i++) {
        if (membership_has(membership, &holder->options.conf->volumes[i]))
            holder->options.handler->began(holder, i);
    }
}

static void synced(struct session *session)
{
    struct membership *membership = membership_of(session);

    LIST_EACH (copy, &membership->holder->copies.all, struct copy, link) {
        if (copy->context == &membership->context && !copy->is_named)
            copy_drop(copy, NULL);
    }
    holder_take_sync(membership->holder, membership);
}

/* Messages. */

/* Returns the config's index of the volume, or the count of volumes. */
static size_t find_volume(const struct membership *membership, uint64_t id)
{
    const struct holder *holder = membership->holder;
    const struct conf *conf = holder->options.conf;
    size_t index = 0;

    while (index < conf->volume_count && (id == 0 || holder->volume_ids[index] != id ||
                                          !membership_has(membership, &conf->volumes[index])))
        index++;
    return index;
}

static enum verdict take_volume(struct membership *membership, const struct volume_message *message)
{
    struct holder *holder = membership->holder;
    const struct conf *conf = holder->options.conf;
    const struct conf_volume *volume = conf_find_volume(conf, message->info.name);
    if (!volume || !membership_has(membership, volume) ||
        (size_t)(volume - conf->volumes) >= membership->consent.volume_count)
        return VERDICT_TAKEN;
    holder->volume_ids[volume - conf->volumes] = message->info.id;
    if (holder->options.handler)
        holder->options.handler->described(holder, (size_t)(volume - conf->volumes), &message->info,
                                           message->is_read_only);
    return VERDICT_TAKEN;
}

static bool remember(struct membership *membership, const struct roster *roster)
{
    struct known_roster *added;

    LIST_EACH (known, &membership->rosters, struct known_roster, link) {
        if (known->roster.stream_id == roster->stream_id)
            forget(membership, known);
    }
    if (roster->state == ROSTER_CLOSED || !roster_concerns(roster, membership->hello.from))
        return true;
    added = pool_try(&membership->holder->roster_pool);
    if (added) {
        added->roster = *roster;
        list_append(&membership->rosters, &added->link);
    }
    return added != NULL;
}

static enum verdict take_roster(struct membership *membership, const struct roster_message *message)
{
    struct holder *holder = membership->holder;
    const struct conf *conf = holder->options.conf;
    struct roster roster = message->roster;
    struct owner *opened, *owner;
    bool has_cache;
    size_t volume;

    if (!remember(membership, &roster))
        return VERDICT_INVALID;
    membership->newest_epoch = max_u64(membership->newest_epoch, roster.generation);
    volume = find_volume(membership, roster.volume_id);
    has_cache = volume < conf->volume_count && holder->options.handler;
    opened = copies_follow(&holder->copies, &membership->context, &roster,
                           volume < conf->volume_count ? conf->volumes[volume].name : "(unknown)");
    owner = copies_find_owner(&holder->copies, roster.stream_id);
    if (owner)
        owner->is_deposed = message->is_deposed;
    if (opened && (!has_cache || holder->is_leaving))
        owner_finish(opened);
    else if (has_cache && (opened || (roster.state == ROSTER_OPENING &&
                                      roster.owner_life == holder->hello.life &&
                                      !copies_find(&holder->copies, roster.owner.epoch))))
        holder->options.handler->opened(holder, volume, opened);
    io_soon(holder->io, &holder->review);
    return VERDICT_TAKEN;
}

/* With no owner here, the stream is closing, which answers the message too. */
static enum verdict pass_to_owner(struct holder *holder, uint64_t stream_id,
                                  const struct message *message)
{
    struct owner *owner = copies_find_owner(&holder->copies, stream_id);

    if (owner && message->type == MESSAGE_DISCARD)
        holder_discard(holder, owner);
    else if (owner)
        return owner_take_message(owner, message);
    return VERDICT_TAKEN;
}

static enum verdict pass_to_cache(struct membership *membership, uint64_t volume_id,
                                  const struct message *message)
{
    struct holder *holder = membership->holder;
    size_t volume = find_volume(membership, volume_id);

    if (volume < holder->options.conf->volume_count && holder->options.handler)
        return holder->options.handler->message(holder, volume, message);
    /* These two come unasked, so also to a stand-in, or ahead of a reload. */
    return message->type == MESSAGE_SOLE || message->type == MESSAGE_USERS ? VERDICT_TAKEN
                                                                           : VERDICT_INVALID;
}

static enum verdict take_message(struct session *session, const struct message *message)
{
    struct membership *membership = membership_of(session);
    struct holder *holder = membership->holder;

    switch (message->type) {
    case MESSAGE_VOLUME:
        return take_volume(membership, &message->volume);
    case MESSAGE_ROSTER:
        return take_roster(membership, &message->roster);
    case MESSAGE_FINGERPRINT_REPLY:
        consent_take_answer(&membership->consent, &message->fingerprint_reply);
        return VERDICT_TAKEN;
    case MESSAGE_SEAL:
        copies_seal(&holder->copies, &membership->context, &message->seal);
        return VERDICT_TAKEN;
    case MESSAGE_HAND_OVER:
        return pass_to_owner(holder, message->hand_over.stream_id, message);
    case MESSAGE_DRAIN:
        return pass_to_owner(holder, message->drain.stream_id, message);
    case MESSAGE_DISCARD:
        return pass_to_owner(holder, message->discard.stream_id, message);
    case MESSAGE_GRANT:
        return pass_to_cache(membership, message->grant.volume_id, message);
    case MESSAGE_DENY:
        return pass_to_cache(membership, message->deny.volume_id, message);
    case MESSAGE_RECALL:
        return pass_to_cache(membership, message->recall.volume_id, message);
    case MESSAGE_HINTS:
        return pass_to_cache(membership, message->hints.volume_id, message);
    case MESSAGE_SINGLETS:
        return pass_to_cache(membership, message->singlets.volume_id, message);
    case MESSAGE_SOLE:
        return pass_to_cache(membership, message->sole.volume_id, message);
    case MESSAGE_USERS:
        return pass_to_cache(membership, message->users.volume_id, message);
    default:
        return VERDICT_INVALID;
    }
}

bool membership_is_optional(const struct membership *membership)
{
    return membership->context.authority.server_count > 1 &&
           conf_is_server(membership->context.conf, membership->holder->self);
}

struct membership *membership_start(struct holder *holder, const struct conf_authority *authority)
{
    static const struct session_handler handler = {
        may_join, refused, began, synced, take_message, changed, may_write_through};
    const struct conf *conf = holder->options.conf;
    struct membership *membership = io_allocate(holder->io, sizeof *membership);

    membership->holder = holder;
    membership->hello = holder->hello;
    if (authority->index > 0)
        membership->hello.cluster_id = 0;
    if (authority->volume)
        text_copy(membership->hello.volume, NAME_BYTES, authority->volume->name);
    membership->context = (struct owner_context){.authority = *authority,
                                                 .session = &membership->session,
                                                 .peers = &holder->peers,
                                                 .destage = &holder->destage,
                                                 .conf = conf};
    list_init(&membership->rosters);
    list_append(&holder->memberships, &membership->link);
    consent_init(&membership->consent, conf, &membership->context.authority, &membership->session,
                 &membership->hello);
    session_init(&membership->session, holder->options.links, &membership->hello, &handler);
    for (size_t i = 0; i < authority->server_count; i++) {
        const struct conf_node *server = authority->servers[i];

        if (server == holder->self || !conf_is_server(conf, holder->self))
            session_add_server(&membership->session, server->name, &server->address);
    }
    return membership;
}
