#include "nbdsrv/coordinator/stream_table.h"

#include <errno.h>

static void send_volume(struct member *member, const struct server_volume *volume)
{
    if (volume->is_announced)
        member_send(member,
                    MESSAGE(volume, .info = volume->info, .is_read_only = volume->conf->read_only,
                            .has_one_writer = volume->one_writer.is_enforced));
}

static void send_replica_set(struct member *member, const struct replica_set *replica_set,
                             bool is_deposed)
{
    member_send(member,
                MESSAGE(replica_set, .replica_set = *replica_set, .is_deposed = is_deposed));
}

void stream_table_send_volumes(struct stream_table *table, struct member *member)
{
    for (size_t i = 0; i < table->volumes->count; i++)
        send_volume(member, &table->volumes->all[i]);
}

static bool is_deposed(const struct open_stream *stream)
{
    return open_stream_is_changing(stream) && stream->next.epoch != stream->replica_set.epoch;
}

void stream_table_sync(struct stream_table *table, struct member *member)
{
    stream_table_send_volumes(table, member);
    for (size_t i = 0; i < min_u64(table->closed_count, STREAM_TABLE_CLOSED_MAX); i++) {
        if (replica_set_concerns(&table->closed[i], member->name))
            send_replica_set(member, &table->closed[i], false);
    }
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (stream->replica_set.state != REPLICA_SET_CLOSED &&
            replica_set_concerns(&stream->replica_set, member->name))
            send_replica_set(member, &stream->replica_set, is_deposed(stream));
    }
}

void stream_table_note_loss(struct stream_table *table, struct open_stream *stream)
{
    server_volume_note_loss(stream->volume, 1, stream->replica_set.stream_id,
                            stream->replica_set.writer);
    io_soon(table->io, &table->save);
    for (size_t i = 0; i < members_count(table->members); i++)
        send_volume(&table->members->all[i], stream->volume);
}

void stream_table_remember(struct stream_table *table, const struct replica_set *closed)
{
    table->closed[table->closed_count++ % STREAM_TABLE_CLOSED_MAX] = *closed;
}

static void remove_stream(struct stream_table *table, struct open_stream *stream)
{
    leases_remove_stream(&stream->volume->leases, &stream->holder);
    list_remove(&stream->link);
    pool_give(&table->pool, stream);
}

static void publish(struct stream_table *table, struct open_stream *stream)
{
    for (size_t i = 0; i < members_count(table->members); i++) {
        struct member *member = &table->members->all[i];

        if (replica_set_concerns(&stream->replica_set, member->name) ||
            replica_set_concerns(&stream->next, member->name))
            send_replica_set(member, &stream->next, false);
    }
    if (stream->replica_set.state == REPLICA_SET_PROMOTED &&
        stream->next.state == REPLICA_SET_CLOSED)
        diag(table->io, DIAG_INFO, "volume %s: the stream of %s is recovered and closed",
             stream->volume->info.name, stream->replica_set.writer);
    stream->replica_set = stream->next;
    stream->volume->stream_change_id =
        max_u64(stream->volume->stream_change_id, stream->replica_set.generation);
    stream->change_state = CHANGE_STATE_NONE;
    io_soon(table->io, table->watcher);
    if (stream->replica_set.state != REPLICA_SET_CLOSED) {
        table->published(table, stream);
        return;
    }
    if (!stream->is_forgettable)
        stream_table_remember(table, &stream->replica_set);
    remove_stream(table, stream);
}

static void save(struct io_task *task)
{
    struct stream_table *table = container_of(task, struct stream_table, save);
    struct encoder blob;

    table->wants_save = table->is_saving;
    if (table->wants_save)
        return;
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (stream->change_state == CHANGE_STATE_WAITING)
            stream->change_state = CHANGE_STATE_SAVING;
    }
    for (size_t i = 0; i < table->volumes->count; i++)
        server_volume_begin_save(&table->volumes->all[i]);
    blob = table->encode(table);
    table->is_saving = true;
    table->begun_saves++;
    table->backend->save(table->backend, &blob);
}

static void announce(struct stream_table *table, struct server_volume *volume)
{
    bool has_grown = volume->saving_size > volume->info.size;
    /* If the last block was short, cached copies have the wrong length. A new session drops
     * them. */
    bool spoils_caches = has_grown && volume->info.size % BLOCK_BYTES != 0;

    if (volume->is_withheld)
        volume->info.size = volume->saving_size;
    if (volume->is_withheld || (volume->is_announced && !has_grown))
        return;
    server_volume_announce(volume, volume->saving_size);
    for (size_t i = 0; i < members_count(table->members); i++) {
        if (spoils_caches)
            member_disconnect(&table->members->all[i]);
        send_volume(&table->members->all[i], volume);
    }
}

void stream_table_announce(struct stream_table *table, struct server_volume *volume)
{
    volume->is_withheld = false;
    server_volume_announce(volume, volume->info.size);
    for (size_t i = 0; i < members_count(table->members); i++)
        send_volume(&table->members->all[i], volume);
}

static void saved(void *user)
{
    struct stream_table *table = user;

    table->is_saving = false;
    table->ended_saves = table->begun_saves;
    io_soon(table->io, table->save_watcher);
    for (size_t i = 0; i < table->volumes->count; i++) {
        one_writer_end_save(&table->volumes->all[i].one_writer);
        if (table->volumes->all[i].is_saving)
            announce(table, &table->volumes->all[i]);
    }
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (stream->change_state == CHANGE_STATE_SAVING)
            publish(table, stream);
    }
    if (table->wants_save)
        io_soon(table->io, &table->save);
}

uint64_t stream_table_save(struct stream_table *table)
{
    io_soon(table->io, &table->save);
    return table->begun_saves + 1;
}

struct replica_set *stream_table_change(struct stream_table *table, struct open_stream *stream)
{
    ASSERT(!open_stream_is_changing(stream));
    stream->change_state = CHANGE_STATE_WAITING;
    stream->next = stream->replica_set;
    stream->next.generation = ++table->last_id;
    io_soon(table->io, &table->save);
    return &stream->next;
}

void stream_table_abandon(struct stream_table *table, struct open_stream *stream)
{
    struct replica_set *next = stream_table_change(table, stream);

    replica_set_close(next);
    next->epoch = next->generation;
}

void stream_table_skip_to(struct stream_table *table, uint64_t last_id)
{
    table->last_id = max_u64(table->last_id, last_id);
}

struct open_stream *stream_table_add(struct stream_table *table, struct server_volume *volume,
                                     const struct replica_set *replica_set)
{
    struct open_stream *stream = pool_try(&table->pool);
    struct ranges *set;

    if (!stream)
        return NULL;
    set = &table->sets[pool_index(&table->pool, stream)];
    if (!set->items)
        ranges_init(set, table->io, leases_set_capacity(table->members->conf));
    stream->volume = volume;
    stream->replica_set = *replica_set;
    stream->holder = (struct lease_holder){.ranges = *set, .stream_id = replica_set->stream_id};
    list_append(&table->streams, &stream->link);
    leases_add_stream(&volume->leases, &stream->holder);
    return stream;
}

struct open_stream *stream_table_find(const struct stream_table *table, uint64_t stream_id)
{
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (stream->replica_set.stream_id == stream_id)
            return stream;
    }
    return NULL;
}

struct member *stream_table_live_primary(const struct stream_table *table,
                                         const struct open_stream *stream)
{
    const struct replica_set *replica_set = &stream->replica_set;
    struct member *member = members_find(table->members, replica_set->primary.node);

    if (!member || !member->has_lease || replica_set->primary_incarnation == 0 ||
        is_deposed(stream))
        return NULL;
    return member->incarnation == 0 || member->incarnation == replica_set->primary_incarnation
               ? member
               : NULL;
}

static bool has_own_stream(const struct stream_table *table, const struct member *member,
                           const struct server_volume *volume)
{
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        const struct replica_set *replica_set =
            stream->replica_set.generation ? &stream->replica_set : &stream->next;

        /* The writer of a closing stream already has its replica set, and is waiting for a new
         * stream. */
        if (open_stream_is_changing(stream) && stream->next.state == REPLICA_SET_CLOSED)
            continue;
        if (stream->volume == volume && replica_set->state != REPLICA_SET_PROMOTED &&
            slot_is(&replica_set->primary, member->name) &&
            replica_set->primary_incarnation == member->incarnation)
            return true;
    }
    return false;
}

enum handler_result stream_table_take_open(struct stream_table *table, struct member *member,
                                           struct server_volume *volume,
                                           const struct open_message *open)
{
    struct open_stream *stream = NULL;
    struct replica_set *next;

    if (volume->conf->read_only)
        return HANDLER_INVALID;
    /* The member also asked in an earlier session, and the replica set is on its way. */
    if (has_own_stream(table, member, volume))
        return HANDLER_DONE;
    if (!volume->is_blocked && one_writer_judge(&volume->one_writer, member) == WRITE_ALLOWED)
        stream = stream_table_add(
            table, volume,
            &(struct replica_set){.volume_id = volume->info.id, .stream_id = table->last_id + 1});
    if (!stream) {
        member_send(member, MESSAGE(deny, .volume_id = volume->info.id, .result = -EBUSY));
        return HANDLER_DONE;
    }
    next = stream_table_change(table, stream);
    next->state = REPLICA_SET_OPENING;
    next->mode = (struct mode){.logging = open->logging, .protection = open->protection};
    next->epoch = next->primary.replica_id = next->stream_id;
    next->primary_incarnation = member->incarnation;
    text_copy(next->writer, NAME_BYTES, member->name);
    text_copy(next->primary.node, NAME_BYTES, member->name);
    return HANDLER_DONE;
}

static bool is_valid_change(const struct stream_table *table, const struct replica_set *replica_set,
                            enum set_change change, const char *node)
{
    switch (change) {
    case CHANGE_PROPOSE:
        return members_find(table->members, node) && !slot_is(&replica_set->primary, node);
    case CHANGE_CONFIRM:
        return replica_set->candidate.replica_id != 0 ||
               replica_set->mode.protection == PROTECTION_NONE;
    case CHANGE_DISMISS:
        return replica_set->state == REPLICA_SET_PROMOTED;
    default:
        return true;
    }
}

static void apply_change(struct replica_set *next, enum set_change change, const char *node)
{
    switch (change) {
    case CHANGE_PROPOSE:
        next->candidate.replica_id = next->generation;
        text_copy(next->candidate.node, NAME_BYTES, node);
        break;
    case CHANGE_CONFIRM:
        next->keeper = next->candidate;
        next->candidate = next->repair_source = (struct slot){0};
        next->state = next->state == REPLICA_SET_OPENING ? REPLICA_SET_ACTIVE : next->state;
        break;
    case CHANGE_DISMISS:
        next->keeper = next->candidate = (struct slot){0};
        break;
    case CHANGE_RESIGN:
        next->primary_incarnation = 0;
        break;
    case CHANGE_CLOSE:
        if (next->state != REPLICA_SET_PROMOTED)
            next->sealed_sequence = UINT64_MAX;
        replica_set_close(next);
    }
}

enum handler_result stream_table_take_change(struct stream_table *table, struct member *member,
                                             const struct set_change_message *message)
{
    struct open_stream *stream = stream_table_find(table, message->stream_id);

    /* The request is based on an outdated replica set, and the newer one is on its way. */
    if (!stream || open_stream_is_changing(stream) ||
        stream->replica_set.generation != message->generation)
        return HANDLER_DONE;
    if (stream_table_live_primary(table, stream) != member ||
        !is_valid_change(table, &stream->replica_set, message->change, message->candidate))
        return HANDLER_INVALID;
    stream->is_forgettable = message->change == CHANGE_CLOSE &&
                             stream->replica_set.state != REPLICA_SET_PROMOTED &&
                             !message->has_unacknowledged_writes;
    apply_change(stream_table_change(table, stream), message->change, message->candidate);
    return HANDLER_DONE;
}

void stream_table_resume(struct stream_table *table, uint64_t cluster_id, uint64_t last_id,
                         uint64_t old_lease_ms)
{
    table->cluster_id = cluster_id ? cluster_id : coordinator_id_make(io_random(table->io));
    table->last_id = cluster_id ? last_id : table->cluster_id;
    table->old_lease_ms = old_lease_ms;
    table->started_ms = io_now_ms(table->io);
}

void stream_table_clear(struct stream_table *table)
{
    LIST_EACH (stream, &table->streams, struct open_stream, link)
        remove_stream(table, stream);
    io_task_cancel(&table->save);
    table->is_saving = table->wants_save = false;
    table->closed_count = 0;
}

void stream_table_init(struct stream_table *table)
{
    list_init(&table->streams);
    pool_init(&table->pool, table->io, sizeof(struct open_stream),
              min_u64(STREAMS_MAX, table->members->conf->limits.server_streams));
    table->sets = io_allocate(table->io, STREAMS_MAX * sizeof(struct ranges));
    table->save.run = save;
    table->backend->saved = saved;
    table->backend->user = table;
}
