#include "recovery/membership.h"

#include "recovery/discard.h"
#include "recovery/log_identity.h"

struct known_roster {
    struct list link;
    struct roster roster;
};

#define EACH_MEMBERSHIP(at, set) LIST_EACH (at, &(set)->all, struct membership, link)
#define EACH_MEMBER_VOLUME(at, set) LIST_EACH (at, &(set)->volumes, struct member_volume, link)

static struct membership *membership_of(struct session *session)
{
    return container_of(session, struct membership, session);
}

/* The session. */

static bool may_join(struct session *session, const struct welcome_message *welcome,
                     struct objection_message *objection, struct failure *failure)
{
    struct membership *membership = membership_of(session);

    return lineage_claim(membership->set->copies, &membership->context, welcome,
                         membership->newest_epoch, objection, failure);
}

/* A node that can join any authority runs, so that a mistake about one volume spares the others. */
static void refused(struct session *session)
{
    EACH_MEMBERSHIP (other, membership_of(session)->set) {
        if (other->session.has_joined || !other->session.is_refused)
            return;
    }
    diag(session->io, DIAG_ERROR, "%s refuses this node: %s", session->title, session->cause);
    io_stop(session->io, 1);
}

static void changed(struct session *session)
{
    io_soon(session->io, membership_of(session)->set->watcher);
}

static bool may_write_through(struct session *session)
{
    return membership_can_write_through(membership_of(session));
}

static void forget(struct membership *membership, struct known_roster *known)
{
    list_remove(&known->link);
    pool_give(&membership->set->roster_pool, known);
}

static void began(struct session *session)
{
    struct membership *membership = membership_of(session);
    struct memberships *set = membership->set;

    LIST_EACH (known, &membership->rosters, struct known_roster, link)
        forget(membership, known);
    copies_begin_session(set->copies, &membership->context);
    EACH_MEMBER_VOLUME (volume, set) {
        if (set->handler && volume->membership == membership)
            set->handler->began(volume);
    }
}

static void synced(struct session *session)
{
    struct membership *membership = membership_of(session);
    struct memberships *set = membership->set;

    copies_end_sync(set->copies, &membership->context);
    set->synced(set, membership);
    EACH_MEMBERSHIP (other, set) {
        if (!other->session.has_joined && !membership_is_optional(other))
            return;
    }
    if (!set->has_heard_all)
        lineage_settle(set->copies);
    set->has_heard_all = true;
}

/* Messages. */

static struct member_volume *find_volume(const struct membership *membership, uint64_t id)
{
    EACH_MEMBER_VOLUME (volume, membership->set) {
        if (id != 0 && volume->id == id && volume->membership == membership)
            return volume;
    }
    return NULL;
}

static void take_volume(struct membership *membership, const struct volume_message *message)
{
    struct memberships *set = membership->set;

    EACH_MEMBER_VOLUME (volume, set) {
        if (volume->membership != membership ||
            strcmp(volume->conf->name, message->info.name) != 0 || !member_volume_is_agreed(volume))
            continue;
        volume->id = message->info.id;
        if (set->handler)
            set->handler->described(volume, message);
    }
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
    added = pool_try(&membership->set->roster_pool);
    if (added) {
        added->roster = *roster;
        list_append(&membership->rosters, &added->link);
    }
    return added != NULL;
}

/* The roster is that of a stream which this process has asked for, and then had no room for. */
static bool has_failed_to_open(const struct memberships *set, const struct roster *roster)
{
    return roster->state == ROSTER_OPENING && roster->owner_life == set->hello->life &&
           !copies_find(set->copies, roster->owner.epoch);
}

static enum verdict take_roster(struct membership *membership, const struct roster_message *message)
{
    struct memberships *set = membership->set;
    const struct roster *roster = &message->roster;
    struct member_volume *volume = find_volume(membership, roster->volume_id);
    bool has_cache = volume && set->handler;
    struct owner *opened;
    struct copy *owned;

    if (!remember(membership, roster))
        return VERDICT_INVALID;
    membership->newest_epoch = max_u64(membership->newest_epoch, roster->generation);
    opened = copies_follow(set->copies, &membership->context, roster,
                           volume ? volume->conf->name : "(unknown)");
    owned = copies_find_owner(set->copies, roster->stream_id);
    if (owned)
        owner_set_deposed(owned->owner, message->is_deposed);
    if (opened && (!has_cache || set->is_leaving))
        owner_finish(opened);
    else if (has_cache && (opened || has_failed_to_open(set, roster)))
        set->handler->opened(volume, opened);
    io_soon(set->links->io, set->watcher);
    return VERDICT_TAKEN;
}

/* With no owner here, the stream is closing, which answers the message too. */
static enum verdict pass_to_owner(struct membership *membership, uint64_t stream_id,
                                  const struct message *message)
{
    struct copy *owned = copies_find_owner(membership->set->copies, stream_id);

    if (owned && message->type == MESSAGE_DISCARD)
        copy_discard_gaps(owned);
    else if (owned)
        return owner_take_message(owned->owner, message);
    return VERDICT_TAKEN;
}

static enum verdict pass_to_cache(struct membership *membership, uint64_t volume_id,
                                  const struct message *message)
{
    struct member_volume *volume = find_volume(membership, volume_id);

    if (volume && membership->set->handler)
        return membership->set->handler->message(volume, message);
    /* These two come unasked, so also to a stand-in, or ahead of a reload. */
    return message->type == MESSAGE_SOLE || message->type == MESSAGE_USERS ? VERDICT_TAKEN
                                                                           : VERDICT_INVALID;
}

static enum verdict take_message(struct session *session, const struct message *message)
{
    struct membership *membership = membership_of(session);

    switch (message->type) {
    case MESSAGE_VOLUME:
        take_volume(membership, &message->volume);
        return VERDICT_TAKEN;
    case MESSAGE_ROSTER:
        return take_roster(membership, &message->roster);
    case MESSAGE_FINGERPRINT_REPLY:
        consent_take_answer(&membership->consent, &message->fingerprint_reply);
        return VERDICT_TAKEN;
    case MESSAGE_SEAL:
        copies_seal(membership->set->copies, &membership->context, &message->seal);
        return VERDICT_TAKEN;
    case MESSAGE_HAND_OVER:
        return pass_to_owner(membership, message->hand_over.stream_id, message);
    case MESSAGE_DRAIN:
        return pass_to_owner(membership, message->drain.stream_id, message);
    case MESSAGE_DISCARD:
        return pass_to_owner(membership, message->discard.stream_id, message);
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

/* Questions. */

bool membership_is_optional(const struct membership *membership)
{
    return membership->context.authority.server_count > 1 && membership->set->self->is_server;
}

bool membership_can_write_through(const struct membership *membership)
{
    size_t unsent_bytes = 0;

    EACH_MEMBERSHIP (other, membership->set)
        unsent_bytes += session_through_bytes(&other->session);
    /* A link that is stuck must not hold the others up. */
    return session_can_write_through(&membership->session) &&
           (unsent_bytes < (size_t)THROUGH_UNSENT_PAGES_MAX * BLOCK_BYTES ||
            session_through_bytes(&membership->session) == 0);
}

bool member_volume_awaits_takeover(const struct member_volume *volume)
{
    const struct hello *self = &volume->membership->hello;

    LIST_EACH (known, &volume->membership->rosters, struct known_roster, link) {
        const struct roster *roster = &known->roster;

        if (roster->volume_id == volume->id && roster->state == ROSTER_ACTIVE &&
            strcmp(roster->writer, self->from) == 0 && roster->owner_life != self->life)
            return true;
    }
    return false;
}

bool memberships_need_log(const struct memberships *set)
{
    const char *name = set->hello->from;

    EACH_MEMBERSHIP (membership, set) {
        LIST_EACH (known, &membership->rosters, struct known_roster, link) {
            const struct roster *roster = &known->roster;

            if (seat_is(&roster->owner, name) || seat_is(&roster->keeper, name) ||
                seat_is(&roster->donor, name))
                return true;
        }
    }
    return false;
}

const struct session *memberships_find_absent(const struct memberships *set)
{
    EACH_MEMBER_VOLUME (volume, set) {
        const struct membership *membership = volume->membership;

        if (membership && !membership->session.is_up && !membership_is_optional(membership))
            return &membership->session;
    }
    return NULL;
}

bool memberships_have_id(const struct memberships *set, uint64_t cluster_id)
{
    EACH_MEMBERSHIP (membership, set) {
        if (membership->hello.cluster_id == cluster_id)
            return true;
    }
    return false;
}

/* Joining and leaving. */

static void join(struct memberships *set, const struct conf_authority *authority)
{
    static const struct session_handler handler = {
        may_join, refused, began, synced, take_message, changed, may_write_through};
    struct membership *membership = io_allocate(set->links->io, sizeof *membership);

    membership->set = set;
    membership->hello = *set->hello;
    /* The id that a log remembers is that of the first server's own authority. */
    if (authority->volume || authority->servers[0]->id > 0)
        membership->hello.cluster_id = 0;
    if (authority->volume)
        text_copy(membership->hello.volume, NAME_BYTES, authority->volume->name);
    membership->context = (struct owner_context){.authority = *authority,
                                                 .session = &membership->session,
                                                 .peers = set->peers,
                                                 .destage = set->destage,
                                                 .conf = set->conf};
    list_init(&membership->rosters);
    list_append(&set->all, &membership->link);
    consent_init(&membership->consent, set->conf, &membership->context.authority,
                 &membership->session, &membership->hello);
    session_init(&membership->session, set->links, &membership->hello, &handler);
    for (size_t i = 0; i < authority->server_count; i++) {
        const struct conf_node *server = authority->servers[i];

        if (server == set->self || !set->self->is_server)
            session_add_server(&membership->session, server->name, &server->address);
    }
}

static struct membership *find_membership(const struct memberships *set,
                                          const struct conf_authority *authority)
{
    EACH_MEMBERSHIP (membership, set) {
        if (conf_authority_equals(&membership->context.authority, authority))
            return membership;
    }
    return NULL;
}

static void add_volume(struct memberships *set, const struct conf_volume *conf)
{
    struct conf_authority authority = conf_authority_of(set->conf, conf);
    struct member_volume *volume;

    EACH_MEMBER_VOLUME (known, set) {
        if (known->conf == conf)
            return;
    }
    volume = io_allocate(set->links->io, sizeof *volume);
    volume->conf = conf;
    volume->membership = find_membership(set, &authority);
    volume->proposal_id = volume->membership ? volume->membership->consent.proposal_id : 0;
    list_append(&set->volumes, &volume->link);
}

void memberships_follow_conf(struct memberships *set)
{
    EACH_MEMBERSHIP (membership, set)
        consent_seek(&membership->consent);
    EACH_AUTHORITY (authority, set->conf) {
        if (!find_membership(set, &authority) &&
            (!set->self->is_server || conf_may_run(&authority, set->self)))
            join(set, &authority);
    }
    EACH_VOLUME (volume, set->conf)
        add_volume(set, volume);
}

void memberships_leave(struct memberships *set)
{
    EACH_MEMBERSHIP (membership, set)
        session_leave(&membership->session);
}

void memberships_init(struct memberships *set)
{
    list_init(&set->all);
    list_init(&set->volumes);
    pool_init(&set->roster_pool, set->links->io, sizeof(struct known_roster),
              ROSTERS_MAX * (set->conf->server_count + set->conf->ceph_capacity));
}
