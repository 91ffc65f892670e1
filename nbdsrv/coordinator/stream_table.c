#include "nbdsrv/coordinator/stream_table.h"

#include <errno.h>

static void send_volume(struct member *member, const struct server_volume *volume)
{
    if (volume->is_announced)
        member_send(member,
                    MESSAGE(volume, .info = volume->info, .is_read_only = volume->conf->read_only));
}

static void send_roster(struct member *member, const struct roster *roster, bool is_deposed)
{
    member_send(member, MESSAGE(roster, .roster = *roster, .is_deposed = is_deposed));
}

void registry_send_volumes(struct registry *registry, struct member *member)
{
    for (size_t i = 0; i < registry->volumes->count; i++)
        send_volume(member, &registry->volumes->all[i]);
}

static bool is_deposed(const struct open_stream *stream)
{
    return open_stream_is_changing(stream) && stream->next.epoch != stream->roster.epoch;
}

void registry_sync(struct registry *registry, struct member *member)
{
    registry_send_volumes(registry, member);
    for (size_t i = 0; i < min_u64(registry->closed_count, REGISTRY_CLOSED_MAX); i++) {
        if (roster_concerns(&registry->closed[i], member->name))
            send_roster(member, &registry->closed[i], false);
    }
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (stream->roster.state != ROSTER_CLOSED && roster_concerns(&stream->roster, member->name))
            send_roster(member, &stream->roster, is_deposed(stream));
    }
}

void registry_note_loss(struct registry *registry, struct open_stream *stream)
{
    server_volume_note_loss(stream->volume, 1, stream->roster.stream_id, stream->roster.writer);
    io_soon(registry->io, &registry->save);
    for (size_t i = 0; i < members_count(registry->members); i++)
        send_volume(&registry->members->all[i], stream->volume);
}

void registry_remember(struct registry *registry, const struct roster *closed)
{
    registry->closed[registry->closed_count++ % REGISTRY_CLOSED_MAX] = *closed;
}

static void remove_stream(struct registry *registry, struct open_stream *stream)
{
    leases_remove_stream(&stream->volume->leases, &stream->tenant);
    list_remove(&stream->link);
    pool_give(&registry->pool, stream);
}

static void publish(struct registry *registry, struct open_stream *stream)
{
    for (size_t i = 0; i < members_count(registry->members); i++) {
        struct member *member = &registry->members->all[i];

        if (roster_concerns(&stream->roster, member->name) ||
            roster_concerns(&stream->next, member->name))
            send_roster(member, &stream->next, false);
    }
    if (stream->roster.state == ROSTER_INHERITED && stream->next.state == ROSTER_CLOSED)
        diag(registry->io, DIAG_INFO, "volume %s: the stream of %s is recovered and closed",
             stream->volume->info.name, stream->roster.writer);
    stream->roster = stream->next;
    stream->volume->stream_epoch = max_u64(stream->volume->stream_epoch, stream->roster.generation);
    stream->change_state = CHANGE_STATE_NONE;
    io_soon(registry->io, registry->watcher);
    if (stream->roster.state != ROSTER_CLOSED) {
        registry->published(registry, stream);
        return;
    }
    if (!stream->is_forgettable)
        registry_remember(registry, &stream->roster);
    remove_stream(registry, stream);
}

static void save(struct io_task *task)
{
    struct registry *registry = container_of(task, struct registry, save);
    struct encoder blob;

    registry->wants_save = registry->is_saving;
    if (registry->wants_save)
        return;
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (stream->change_state == CHANGE_STATE_WAITING)
            stream->change_state = CHANGE_STATE_SAVING;
    }
    for (size_t i = 0; i < registry->volumes->count; i++)
        server_volume_begin_save(&registry->volumes->all[i]);
    blob = registry->encode(registry);
    registry->is_saving = true;
    registry->begun_saves++;
    registry->home->save(registry->home, &blob);
}

static void announce(struct registry *registry, struct server_volume *volume)
{
    bool has_grown = volume->saving_size > volume->info.size;
    /* Copies of a last block that was short have the wrong end now. A new session drops them. */
    bool spoils_caches = has_grown && volume->info.size % BLOCK_BYTES != 0;

    if (volume->is_withheld)
        volume->info.size = volume->saving_size;
    if (volume->is_withheld || (volume->is_announced && !has_grown))
        return;
    server_volume_announce(volume, volume->saving_size);
    for (size_t i = 0; i < members_count(registry->members); i++) {
        if (spoils_caches)
            member_disconnect(&registry->members->all[i]);
        send_volume(&registry->members->all[i], volume);
    }
}

void registry_announce(struct registry *registry, struct server_volume *volume)
{
    volume->is_withheld = false;
    server_volume_announce(volume, volume->info.size);
    for (size_t i = 0; i < members_count(registry->members); i++)
        send_volume(&registry->members->all[i], volume);
}

static void saved(void *user)
{
    struct registry *registry = user;

    registry->is_saving = false;
    registry->ended_saves = registry->begun_saves;
    io_soon(registry->io, registry->save_watcher);
    for (size_t i = 0; i < registry->volumes->count; i++) {
        if (registry->volumes->all[i].is_saving)
            announce(registry, &registry->volumes->all[i]);
    }
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (stream->change_state == CHANGE_STATE_SAVING)
            publish(registry, stream);
    }
    if (registry->wants_save)
        io_soon(registry->io, &registry->save);
}

uint64_t registry_save(struct registry *registry)
{
    io_soon(registry->io, &registry->save);
    return registry->begun_saves + 1;
}

struct roster *registry_change(struct registry *registry, struct open_stream *stream)
{
    ASSERT(!open_stream_is_changing(stream));
    stream->change_state = CHANGE_STATE_WAITING;
    stream->next = stream->roster;
    stream->next.generation = ++registry->epoch;
    io_soon(registry->io, &registry->save);
    return &stream->next;
}

void registry_abandon(struct registry *registry, struct open_stream *stream)
{
    struct roster *next = registry_change(registry, stream);

    roster_close(next);
    next->epoch = next->generation;
}

void registry_skip_to(struct registry *registry, uint64_t epoch)
{
    registry->epoch = max_u64(registry->epoch, epoch);
}

struct open_stream *registry_add(struct registry *registry, struct server_volume *volume,
                                 const struct roster *roster)
{
    struct open_stream *stream = pool_try(&registry->pool);
    struct ranges *set;

    if (!stream)
        return NULL;
    set = &registry->sets[pool_index(&registry->pool, stream)];
    if (!set->items)
        ranges_init(set, registry->io, leases_set_capacity(registry->members->conf));
    stream->volume = volume;
    stream->roster = *roster;
    stream->tenant = (struct tenant){.ranges = *set, .stream_id = roster->stream_id};
    list_append(&registry->streams, &stream->link);
    leases_add_stream(&volume->leases, &stream->tenant);
    return stream;
}

struct open_stream *registry_find(const struct registry *registry, uint64_t stream_id)
{
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (stream->roster.stream_id == stream_id)
            return stream;
    }
    return NULL;
}

struct member *registry_live_owner(const struct registry *registry,
                                   const struct open_stream *stream)
{
    const struct roster *roster = &stream->roster;
    struct member *member = members_find(registry->members, roster->owner.node);

    if (!member || !member->has_lease || roster->owner_life == 0 || is_deposed(stream))
        return NULL;
    return member->life == 0 || member->life == roster->owner_life ? member : NULL;
}

static bool has_own_stream(const struct registry *registry, const struct member *member,
                           const struct server_volume *volume)
{
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        const struct roster *roster = stream->roster.generation ? &stream->roster : &stream->next;

        /* Its writer has had the roster of one that is closing, and waits for another. */
        if (open_stream_is_changing(stream) && stream->next.state == ROSTER_CLOSED)
            continue;
        if (stream->volume == volume && roster->state != ROSTER_INHERITED &&
            seat_is(&roster->owner, member->name) && roster->owner_life == member->life)
            return true;
    }
    return false;
}

enum verdict registry_take_open(struct registry *registry, struct member *member,
                                struct server_volume *volume, const struct open_message *open)
{
    struct open_stream *stream = NULL;
    struct roster *next;

    if (volume->conf->read_only)
        return VERDICT_INVALID;
    /* It asked in an earlier session too, and the roster is on its way. */
    if (has_own_stream(registry, member, volume))
        return VERDICT_TAKEN;
    if (!volume->is_blocked)
        stream = registry_add(
            registry, volume,
            &(struct roster){.volume_id = volume->info.id, .stream_id = registry->epoch + 1});
    if (!stream) {
        member_send(member, MESSAGE(deny, .volume_id = volume->info.id, .result = -EBUSY));
        return VERDICT_TAKEN;
    }
    next = registry_change(registry, stream);
    next->state = ROSTER_OPENING;
    next->mode = (struct mode){.logging = open->logging, .protection = open->protection};
    next->epoch = next->owner.epoch = next->stream_id;
    next->owner_life = member->life;
    text_copy(next->writer, NAME_BYTES, member->name);
    text_copy(next->owner.node, NAME_BYTES, member->name);
    return VERDICT_TAKEN;
}

static bool is_valid_change(const struct registry *registry, const struct roster *roster,
                            enum roster_change change, const char *node)
{
    switch (change) {
    case CHANGE_PROPOSE:
        return members_find(registry->members, node) && !seat_is(&roster->owner, node);
    case CHANGE_CONFIRM:
        return roster->candidate.epoch != 0 || roster->mode.protection == PROTECTION_NONE;
    case CHANGE_DISMISS:
        return roster->state == ROSTER_INHERITED;
    default:
        return true;
    }
}

static void apply_change(struct roster *next, enum roster_change change, const char *node)
{
    switch (change) {
    case CHANGE_PROPOSE:
        next->candidate.epoch = next->generation;
        text_copy(next->candidate.node, NAME_BYTES, node);
        break;
    case CHANGE_CONFIRM:
        next->keeper = next->candidate;
        next->candidate = next->donor = (struct seat){0};
        next->state = next->state == ROSTER_OPENING ? ROSTER_ACTIVE : next->state;
        break;
    case CHANGE_DISMISS:
        next->keeper = next->candidate = (struct seat){0};
        break;
    case CHANGE_RESIGN:
        next->owner_life = 0;
        break;
    case CHANGE_CLOSE:
        if (next->state != ROSTER_INHERITED)
            next->sealed_sequence = UINT64_MAX;
        roster_close(next);
    }
}

enum verdict registry_take_change(struct registry *registry, struct member *member,
                                  const struct set_change_message *message)
{
    struct open_stream *stream = registry_find(registry, message->stream_id);

    /* It was decided on a roster that is out of date, and the newer one is on its way. */
    if (!stream || open_stream_is_changing(stream) ||
        stream->roster.generation != message->generation)
        return VERDICT_TAKEN;
    if (registry_live_owner(registry, stream) != member ||
        !is_valid_change(registry, &stream->roster, message->change, message->candidate))
        return VERDICT_INVALID;
    stream->is_forgettable = message->change == CHANGE_CLOSE &&
                             stream->roster.state != ROSTER_INHERITED &&
                             !message->has_unacknowledged_writes;
    apply_change(registry_change(registry, stream), message->change, message->candidate);
    return VERDICT_TAKEN;
}

void registry_resume(struct registry *registry, uint64_t cluster_id, uint64_t epoch,
                     uint64_t old_lease_ms)
{
    registry->cluster_id = cluster_id ? cluster_id : authority_id_make(io_random(registry->io));
    registry->epoch = cluster_id ? epoch : registry->cluster_id;
    registry->old_lease_ms = old_lease_ms;
    registry->started_ms = io_now_ms(registry->io);
}

void registry_clear(struct registry *registry)
{
    LIST_EACH (stream, &registry->streams, struct open_stream, link)
        remove_stream(registry, stream);
    io_task_cancel(&registry->save);
    registry->is_saving = registry->wants_save = false;
    registry->closed_count = 0;
}

void registry_init(struct registry *registry)
{
    list_init(&registry->streams);
    pool_init(&registry->pool, registry->io, sizeof(struct open_stream),
              min_u64(ROSTERS_MAX, registry->members->conf->limits.server_streams));
    registry->sets = io_allocate(registry->io, ROSTERS_MAX * sizeof(struct ranges));
    registry->save.run = save;
    registry->home->saved = saved;
    registry->home->user = registry;
}
