#include "recovery/membership.h"

#include "recovery/gap_discard.h"
#include "recovery/log_identity.h"

struct known_set {
    struct list link;
    struct replica_set replica_set;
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

    return log_identity_check(membership->set->replicas, &membership->context, welcome,
                              membership->newest_id, objection, failure);
}

/* The node stops only if every coordinator refuses it, so that a mistake about one volume does not
 * affect the others. */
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

static void forget(struct membership *membership, struct known_set *known)
{
    list_remove(&known->link);
    pool_give(&membership->set->replica_set_pool, known);
}

static void began(struct session *session)
{
    struct membership *membership = membership_of(session);
    struct memberships *set = membership->set;

    LIST_EACH (known, &membership->replica_sets, struct known_set, link)
        forget(membership, known);
    replicas_begin_session(set->replicas, &membership->context);
    EACH_MEMBER_VOLUME (volume, set) {
        if (set->handler && volume->membership == membership)
            set->handler->began(volume);
    }
}

static void synced(struct session *session)
{
    struct membership *membership = membership_of(session);
    struct memberships *set = membership->set;

    replicas_end_sync(set->replicas, &membership->context);
    set->synced(set, membership);
    EACH_MEMBERSHIP (other, set) {
        if (!other->session.has_joined && !membership_is_optional(other))
            return;
    }
    if (!set->has_heard_all)
        log_identity_settle(set->replicas);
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

static bool remember(struct membership *membership, const struct replica_set *replica_set)
{
    struct known_set *added;

    LIST_EACH (known, &membership->replica_sets, struct known_set, link) {
        if (known->replica_set.stream_id == replica_set->stream_id)
            forget(membership, known);
    }
    if (replica_set->state == REPLICA_SET_CLOSED ||
        !replica_set_concerns(replica_set, membership->hello.from))
        return true;
    added = pool_try(&membership->set->replica_set_pool);
    if (added) {
        added->replica_set = *replica_set;
        list_append(&membership->replica_sets, &added->link);
    }
    return added != NULL;
}

/* Whether this process asked to open the replica set's stream, and then had no room for it. */
static bool has_failed_to_open(const struct memberships *set, const struct replica_set *replica_set)
{
    return replica_set->state == REPLICA_SET_OPENING &&
           replica_set->primary_incarnation == set->hello->incarnation &&
           !replicas_find(set->replicas, replica_set->primary.replica_id);
}

static enum handler_result take_replica_set(struct membership *membership,
                                            const struct replica_set_message *message)
{
    struct memberships *set = membership->set;
    const struct replica_set *replica_set = &message->replica_set;
    struct member_volume *volume = find_volume(membership, replica_set->volume_id);
    bool has_cache = volume && set->handler;
    struct primary *opened;
    struct replica *replica;

    if (!remember(membership, replica_set))
        return HANDLER_INVALID;
    membership->newest_id = max_u64(membership->newest_id, replica_set->generation);
    opened = replicas_follow(set->replicas, &membership->context, replica_set,
                             volume ? volume->conf->name : "(unknown)");
    replica = replicas_find_primary(set->replicas, replica_set->stream_id);
    if (replica)
        primary_set_deposed(replica->primary, message->is_deposed);
    if (opened && (!has_cache || set->is_leaving))
        primary_finish(opened);
    else if (has_cache && (opened || has_failed_to_open(set, replica_set)))
        set->handler->opened(volume, opened);
    io_soon(set->links->io, set->watcher);
    return HANDLER_DONE;
}

/* If this node has no primary for the stream, the stream is closing. That serves as the reply. */
static enum handler_result pass_to_primary(struct membership *membership, uint64_t stream_id,
                                           const struct message *message)
{
    struct replica *replica = replicas_find_primary(membership->set->replicas, stream_id);

    if (replica && message->type == MESSAGE_DISCARD)
        replica_discard_gaps(replica);
    else if (replica)
        return primary_take_message(replica->primary, message);
    return HANDLER_DONE;
}

static enum handler_result pass_to_cache(struct membership *membership, uint64_t volume_id,
                                         const struct message *message)
{
    struct member_volume *volume = find_volume(membership, volume_id);

    if (volume && membership->set->handler)
        return membership->set->handler->message(volume, message);
    /* The volume's writer may have restarted with a config that lacks it. */
    if (message->type == MESSAGE_PERMISSION_RECALL) {
        session_send(&membership->session, MESSAGE(permission_recalled, .volume_id = volume_id));
        return HANDLER_DONE;
    }
    /* These three are unsolicited. So they can also arrive during an offline log replay, or before
     * this node has reloaded its config. */
    return message->type == MESSAGE_SOLE || message->type == MESSAGE_USERS ||
                   message->type == MESSAGE_MAP_RETIRED
               ? HANDLER_DONE
               : HANDLER_INVALID;
}

static enum handler_result take_message(struct session *session, const struct message *message)
{
    struct membership *membership = membership_of(session);

    switch (message->type) {
    case MESSAGE_VOLUME:
        take_volume(membership, &message->volume);
        return HANDLER_DONE;
    case MESSAGE_REPLICA_SET:
        return take_replica_set(membership, &message->replica_set);
    case MESSAGE_FINGERPRINT_REPLY:
        config_sync_take_answer(&membership->config_sync, &message->fingerprint_reply);
        return HANDLER_DONE;
    case MESSAGE_SEAL:
        replicas_seal(membership->set->replicas, &membership->context, &message->seal);
        return HANDLER_DONE;
    case MESSAGE_HAND_OVER:
        return pass_to_primary(membership, message->hand_over.stream_id, message);
    case MESSAGE_DRAIN:
        return pass_to_primary(membership, message->drain.stream_id, message);
    case MESSAGE_DISCARD:
        return pass_to_primary(membership, message->discard.stream_id, message);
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
    case MESSAGE_CHANGES:
        return pass_to_cache(membership, message->changes.volume_id, message);
    case MESSAGE_MAP_RETIRED:
        return pass_to_cache(membership, message->map_retired.volume_id, message);
    case MESSAGE_PERMISSION_REPLY:
        return pass_to_cache(membership, message->permission_reply.volume_id, message);
    case MESSAGE_PERMISSION_RECALL:
        return pass_to_cache(membership, message->permission_recall.volume_id, message);
    default:
        return HANDLER_INVALID;
    }
}

/* Queries. */

bool membership_is_optional(const struct membership *membership)
{
    return membership->context.coordinator.server_count > 1 && membership->set->self->is_server;
}

bool membership_can_write_through(const struct membership *membership)
{
    size_t unsent_bytes = 0;

    EACH_MEMBERSHIP (other, membership->set)
        unsent_bytes += session_through_bytes(&other->session);
    /* A stuck link must not block the others. */
    return session_can_write_through(&membership->session) &&
           (unsent_bytes < (size_t)THROUGH_UNSENT_PAGES_MAX * BLOCK_BYTES ||
            session_through_bytes(&membership->session) == 0);
}

bool member_volume_awaits_takeover(const struct member_volume *volume)
{
    const struct hello *self = &volume->membership->hello;

    LIST_EACH (known, &volume->membership->replica_sets, struct known_set, link) {
        const struct replica_set *replica_set = &known->replica_set;

        if (replica_set->volume_id == volume->id && replica_set->state == REPLICA_SET_ACTIVE &&
            strcmp(replica_set->writer, self->from) == 0 &&
            replica_set->primary_incarnation != self->incarnation)
            return true;
    }
    return false;
}

bool memberships_need_log(const struct memberships *set)
{
    const char *name = set->hello->from;

    EACH_MEMBERSHIP (membership, set) {
        LIST_EACH (known, &membership->replica_sets, struct known_set, link) {
            const struct replica_set *replica_set = &known->replica_set;

            if (slot_is(&replica_set->primary, name) || slot_is(&replica_set->keeper, name) ||
                slot_is(&replica_set->repair_source, name))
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

static void join(struct memberships *set, const struct conf_coordinator *coordinator)
{
    static const struct session_handler handler = {
        may_join, refused, began, synced, take_message, changed, may_write_through};
    struct membership *membership = io_allocate(set->links->io, sizeof *membership);

    membership->set = set;
    membership->hello = *set->hello;
    /* The cluster id stored in a log is that of the first server's local coordinator. */
    if (coordinator->volume || coordinator->servers[0]->id > 0)
        membership->hello.cluster_id = 0;
    if (coordinator->volume)
        text_copy(membership->hello.volume, NAME_BYTES, coordinator->volume->name);
    membership->context = (struct primary_context){.coordinator = *coordinator,
                                                   .session = &membership->session,
                                                   .keeper_links = set->keeper_links,
                                                   .destage = set->destage,
                                                   .conf = set->conf};
    list_init(&membership->replica_sets);
    list_append(&set->all, &membership->link);
    config_sync_init(&membership->config_sync, set->conf, &membership->context.coordinator,
                     &membership->session, &membership->hello);
    session_init(&membership->session, set->links, &membership->hello, &handler);
    for (size_t i = 0; i < coordinator->server_count; i++) {
        const struct conf_node *server = coordinator->servers[i];

        if (server == set->self || !set->self->is_server)
            session_add_server(&membership->session, server->name, &server->address);
    }
}

static struct membership *find_membership(const struct memberships *set,
                                          const struct conf_coordinator *coordinator)
{
    EACH_MEMBERSHIP (membership, set) {
        if (conf_coordinator_equals(&membership->context.coordinator, coordinator))
            return membership;
    }
    return NULL;
}

static void add_volume(struct memberships *set, const struct conf_volume *conf)
{
    struct conf_coordinator coordinator = conf_coordinator_of(set->conf, conf);
    struct member_volume *volume;

    EACH_MEMBER_VOLUME (known, set) {
        if (known->conf == conf)
            return;
    }
    volume = io_allocate(set->links->io, sizeof *volume);
    volume->conf = conf;
    volume->membership = find_membership(set, &coordinator);
    volume->proposal_id = volume->membership ? volume->membership->config_sync.proposal_id : 0;
    list_append(&set->volumes, &volume->link);
}

void memberships_follow_conf(struct memberships *set)
{
    EACH_MEMBERSHIP (membership, set)
        config_sync_propose(&membership->config_sync);
    EACH_COORDINATOR (coordinator, set->conf) {
        if (!find_membership(set, &coordinator) &&
            (!set->self->is_server || conf_may_run(&coordinator, set->self)))
            join(set, &coordinator);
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
    pool_init(&set->replica_set_pool, set->links->io, sizeof(struct known_set),
              STREAMS_MAX * (set->conf->server_count + set->conf->ceph_capacity));
}
