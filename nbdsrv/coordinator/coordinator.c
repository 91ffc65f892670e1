#include "nbdsrv/coordinator/coordinator.h"

#include "base/io/store_driver.h"
#include "conf/fingerprint.h"
#include "nbdsrv/coordinator/takeover.h"

/* Members. */

static struct authority *authority_of(const struct member *member)
{
    return container_of(member->members, struct authority, members);
}

static void clear_leases(struct authority *authority, struct member *member)
{
    for (size_t i = 0; i < authority->volumes.count; i++)
        leases_member_cleared(&authority->volumes.all[i].leases, member);
}

static void member_syncing(struct member *member)
{
    struct authority *authority = authority_of(member);

    clear_leases(authority, member);
    registry_sync(&authority->registry, member);
}

static void member_lost(struct member *member)
{
    struct authority *authority = authority_of(member);

    data_links_close(&authority->data, member);
    for (size_t i = 0; i < authority->volumes.count; i++) {
        leases_member_lost(&authority->volumes.all[i].leases, member);
        attendance_member_lost(&authority->volumes.all[i].attendance, member);
    }
    if (!member->has_lease)
        clear_leases(authority, member);
    LIST_EACH (stream, &authority->registry.streams, struct open_stream, link)
        takeover_forget(stream, member);
}

static void member_changed(struct member *member)
{
    struct authority *authority = authority_of(member);

    LIST_EACH (stream, &authority->registry.streams, struct open_stream, link)
        takeover_review(&authority->registry, stream);
    io_soon(authority->premises->io, &authority->operators.pump);
}

/* An answer about a stream that has closed or moved on means nothing any more. */
static enum verdict take_stream_message(struct authority *authority, struct member *member,
                                        uint64_t stream_id, const struct message *message)
{
    struct open_stream *stream = registry_find(&authority->registry, stream_id);

    if (stream && message->type == MESSAGE_SEAL_REPORT)
        takeover_take_report(&authority->registry, stream, member, &message->seal_report);
    else if (!stream || stream->tenant.member != member)
        return VERDICT_TAKEN;
    else if (message->type == MESSAGE_HANDED_OVER)
        return leases_take_handed(&stream->volume->leases, &stream->tenant, &message->handed_over);
    else if (message->type == MESSAGE_DRAINED)
        operators_take_drained(&authority->operators, stream, &message->drained);
    else
        operators_take_discarded(&authority->operators, stream, &message->discarded);
    return VERDICT_TAKEN;
}

static void take_terms(struct authority *authority, struct member *member,
                       const struct fingerprint_message *message)
{
    struct failure obstacle = {""};
    bool agrees =
        terms_agree(authority->premises->conf, &authority->conf, authority->premises->self->name,
                    member->name, message->terms.bytes, message->terms.length, &obstacle);

    member_send(member, MESSAGE(fingerprint_reply, .proposal_id = message->proposal_id,
                                .difference = payload_of_text(obstacle.text)));
    if (agrees)
        registry_send_volumes(&authority->registry, member);
}

static void take_moves(struct authority *authority, const struct member *member,
                       const struct moved_message *message)
{
    for (size_t i = 0; i < block_move_count(message->moves); i++) {
        struct block_move move = block_move_at(message->moves, i);
        struct server_volume *volume = volumes_find(&authority->volumes, move.volume_id);
        /* A batch may outlast a restart of the server with another image. */
        struct member *sole = volume ? directory_move(&authority->premises->reads.directory,
                                                      volume->reads.key, member, move.place)
                                     : NULL;

        if (sole && message->wants_sole)
            member_send(sole, MESSAGE(sole, .volume_id = move.volume_id,
                                      .offset = move.place.block * BLOCK_BYTES,
                                      .version = move.place.version));
    }
}

static enum verdict take_volume_message(struct authority *authority, struct member *member,
                                        uint64_t volume_id, const struct message *message)
{
    struct server_volume *volume = volumes_find(&authority->volumes, volume_id);

    if (!volume)
        return VERDICT_INVALID;
    switch (message->type) {
    case MESSAGE_ACQUIRE:
        return leases_take_acquire(&volume->leases, member, &message->acquire);
    case MESSAGE_YIELD:
        return leases_take_yield(&volume->leases, member, &message->yield);
    case MESSAGE_OPEN:
        return registry_take_open(&authority->registry, member, volume, &message->open);
    case MESSAGE_EVICTED:
        directory_take_evictions(&authority->premises->reads.directory, volume->reads.key, member,
                                 &message->evicted);
        return VERDICT_TAKEN;
    default:
        attendance_take_message(&volume->attendance, member, &message->using);
        return VERDICT_TAKEN;
    }
}

static enum verdict member_message(struct member *member, const struct message *message)
{
    struct authority *authority = authority_of(member);

    switch (message->type) {
    case MESSAGE_ACQUIRE:
        return take_volume_message(authority, member, message->acquire.volume_id, message);
    case MESSAGE_YIELD:
        return take_volume_message(authority, member, message->yield.volume_id, message);
    case MESSAGE_OPEN:
        return take_volume_message(authority, member, message->open.volume_id, message);
    case MESSAGE_EVICTED:
        return take_volume_message(authority, member, message->evicted.volume_id, message);
    case MESSAGE_USING:
        return take_volume_message(authority, member, message->using.volume_id, message);
    case MESSAGE_SEAL_REPORT:
        return take_stream_message(authority, member, message->seal_report.stream_id, message);
    case MESSAGE_HANDED_OVER:
        return take_stream_message(authority, member, message->handed_over.stream_id, message);
    case MESSAGE_DRAINED:
        return take_stream_message(authority, member, message->drained.stream_id, message);
    case MESSAGE_DISCARDED:
        return take_stream_message(authority, member, message->discarded.stream_id, message);
    case MESSAGE_SET_CHANGE:
        return registry_take_change(&authority->registry, member, &message->set_change);
    case MESSAGE_MOVED:
        take_moves(authority, member, &message->moved);
        return VERDICT_TAKEN;
    case MESSAGE_SUSPECT:
        members_note_suspect(&authority->members, message->suspect.holder);
        return VERDICT_TAKEN;
    case MESSAGE_FINGERPRINT:
        take_terms(authority, member, &message->fingerprint);
        return VERDICT_TAKEN;
    default:
        return VERDICT_INVALID;
    }
}

static void member_heard(struct member *member, const struct objection_message *objection)
{
    struct state_guard *guard = &authority_of(member)->guard;

    if (!objection)
        state_guard_review(guard);
    else if (objection->reason != OBJECTION_NEWER)
        state_guard_hear_stranger(guard, member->name, 0, false);
    else if (objection->newest_id > guard->first_epoch && objection->newest_id >> 62 == 0)
        state_guard_dispute(guard, TRUST_OLDER_THAN_CLIENT, member->name, 0, objection->newest_id);
}

static void members_resumed(struct members *members)
{
    struct authority *authority = container_of(members, struct authority, members);

    member_changed(&members->all[0]);
    for (size_t i = 0; i < authority->volumes.count; i++)
        leases_resume(&authority->volumes.all[i].leases);
}

/* The whole. */

void authority_visit(struct authority *authority, struct link *link, const struct hello *hello,
                     const char *absence)
{
    const struct registry *registry = &authority->registry;

    if (hello->purpose == LINK_OPERATOR)
        operators_visit(&authority->operators, link);
    else if (hello->purpose != LINK_CONTROL)
        data_links_visit(&authority->data, link, hello);
    else if (!members_check_terms(&authority->members, link, hello))
        return;
    else if (!members_have_mandate(&authority->members))
        door_refuse(link, false, "%s", absence);
    else if (door_checks_cluster(link, hello, registry->cluster_id))
        members_visit(&authority->members, link, hello, registry->cluster_id, registry->epoch);
    else
        state_guard_hear_stranger(&authority->guard, hello->from, hello->cluster_id,
                                  hello->is_rejoining);
}

void authority_report(const struct authority *authority, struct node_status *status)
{
    const struct registry *registry = &authority->registry;
    struct failure advice;

    state_guard_report(&authority->guard, status);
    for (size_t i = 0; i < authority->volumes.count; i++) {
        const struct server_volume *volume = &authority->volumes.all[i];
        const struct conf_volume *conf = volume->conf;

        status_add_post(status, conf->name, volume->info.size, true, VOLUME_OK, NULL);
        monitor_report(&volume->monitor, status);
        status_add_waiting(status, conf->name,
                           nbd_server_count_waiting(volume->nbd, &volume->export));
        if (volume->format)
            status_add_warning(status, STORE_FORMAT_WARNING, conf->name, conf->backing,
                               volume->format, volume->format);
    }
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        enum volume_state state = takeover_state(registry, stream, &advice);

        if (state != VOLUME_OK)
            status_add_volume(status, stream->volume->info.name, 0, state, advice.text);
    }
}

struct server_volume *authority_add_volume(struct authority *authority,
                                           const struct conf_volume *conf, struct backing *backing)
{
    struct server_volume *volume = &authority->volumes.all[authority->volumes.count++];

    server_volume_init(volume, authority->premises, &authority->members, conf, backing);
    return volume;
}

bool authority_take_up(struct authority *authority, uint64_t last_grant_ms, struct failure *failure)
{
    struct premises *premises = authority->premises;
    const struct stored_state *state = &premises->state;
    struct registry *registry = &authority->registry;

    /* The mode may have changed while this server held something. */
    for (size_t i = 0; i < state->roster_count; i++) {
        if (state->rosters[i].state != ROSTER_CLOSED &&
            roster_concerns(&state->rosters[i], premises->self->name) &&
            !premises->needs_holder(premises, failure))
            return false;
    }
    registry_resume(registry, state->cluster_id, state->epoch, state->lease_ms);
    if (state->lease_ms)
        members_assume_leases(&authority->members,
                              last_grant_ms + lease_with_margin(state->lease_ms));
    for (size_t i = 0; i < authority->volumes.count; i++)
        leases_assume_held(&authority->volumes.all[i].leases);
    for (size_t i = 0; i < state->roster_count; i++) {
        const struct roster *roster = &state->rosters[i];
        struct open_stream *stream;

        if (roster->state == ROSTER_CLOSED) {
            registry_remember(registry, roster);
            continue;
        }
        stream =
            registry_add(registry, volumes_find(&authority->volumes, roster->volume_id), roster);
        if (roster->state != ROSTER_OPENING)
            ranges_add(&stream->tenant.ranges, RANGE_ALL);
    }
    return true;
}

void authority_set_mandate(struct authority *authority, uint64_t until_ms)
{
    bool had_mandate = members_have_mandate(&authority->members);

    members_set_mandate(&authority->members, until_ms);
    if (had_mandate || !members_have_mandate(&authority->members))
        return;
    member_changed(&authority->members.all[0]);
    state_guard_listen(&authority->guard);
}

void authority_depose(struct authority *authority)
{
    /* First, so that nobody's stream is taken over as the leases end. */
    registry_clear(&authority->registry);
    members_reset(&authority->members);
    for (size_t i = 0; i < authority->volumes.count; i++)
        server_volume_withdraw(&authority->volumes.all[i]);
}

void authority_init(struct authority *authority, struct premises *premises,
                    const struct conf_authority *conf, struct state_home *home)
{
    static const struct members_handler handler = {member_syncing, member_lost,  member_changed,
                                                   member_message, member_heard, members_resumed};
    size_t capacity = conf->volume ? 1 : premises->conf->volume_capacity;
    struct io *io = premises->io;

    authority->premises = premises;
    authority->conf = *conf;
    authority->volumes.all = io_allocate(io, capacity * sizeof *authority->volumes.all);
    members_init(&authority->members, io, premises->conf, &authority->conf, premises->self,
                 &handler);
    authority->registry.io = io;
    authority->registry.members = &authority->members;
    authority->registry.volumes = &authority->volumes;
    authority->registry.watcher = &authority->operators.pump;
    authority->registry.home = home;
    authority->registry.encode = state_encode;
    authority->registry.published = takeover_review;
    authority->registry.save_watcher = &authority->guard.review;
    registry_init(&authority->registry);
    state_guard_init(&authority->guard, &authority->registry, &premises->has_holder,
                     conf->volume ? conf->volume->backing : premises->self->state_dir);
    data_links_init(&authority->data, &authority->registry, &premises->pages, &premises->data);
    operators_init(&authority->operators, &authority->guard, &premises->reporter);
}
