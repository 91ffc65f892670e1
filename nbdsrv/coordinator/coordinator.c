#include "nbdsrv/coordinator/coordinator.h"

#include "base/io/store_driver.h"
#include "conf/fingerprint.h"
#include "nbdsrv/coordinator/takeover.h"
#include "nbdsrv/coordinator/writer/writer_status.h"

/* Members. */

static struct coordinator *coordinator_of(const struct member *member)
{
    return container_of(member->members, struct coordinator, members);
}

static void clear_leases(struct coordinator *coordinator, struct member *member)
{
    for (size_t i = 0; i < coordinator->volumes.count; i++)
        leases_member_cleared(&coordinator->volumes.all[i].leases, member);
}

static void member_syncing(struct member *member)
{
    struct coordinator *coordinator = coordinator_of(member);

    clear_leases(coordinator, member);
    for (size_t i = 0; i < coordinator->volumes.count; i++)
        one_writer_member_syncing(&coordinator->volumes.all[i].one_writer, member);
    stream_table_sync(&coordinator->table, member);
}

static void member_lost(struct member *member)
{
    struct coordinator *coordinator = coordinator_of(member);

    data_links_close(&coordinator->data, member);
    for (size_t i = 0; i < coordinator->volumes.count; i++) {
        leases_member_lost(&coordinator->volumes.all[i].leases, member);
        one_writer_member_lost(&coordinator->volumes.all[i].one_writer, member);
        open_tracker_member_lost(&coordinator->volumes.all[i].open_tracker, member);
        disk_holders_forget(&coordinator->volumes.all[i].reads.disk_holders, member);
    }
    if (!member->has_lease)
        clear_leases(coordinator, member);
    LIST_EACH (stream, &coordinator->table.streams, struct open_stream, link)
        takeover_forget(stream, member);
}

static void member_changed(struct member *member)
{
    struct coordinator *coordinator = coordinator_of(member);

    LIST_EACH (stream, &coordinator->table.streams, struct open_stream, link)
        takeover_review(&coordinator->table, stream);
    for (size_t i = 0; i < coordinator->volumes.count; i++)
        one_writer_member_changed(&coordinator->volumes.all[i].one_writer);
    io_soon(coordinator->context->io, &coordinator->admin_server.pump);
}

/* Ignores a reply about a stream that has closed or has another primary. */
static enum handler_result take_stream_message(struct coordinator *coordinator,
                                               struct member *member, uint64_t stream_id,
                                               const struct message *message)
{
    struct open_stream *stream = stream_table_find(&coordinator->table, stream_id);

    if (stream && message->type == MESSAGE_SEAL_REPORT)
        takeover_take_report(&coordinator->table, stream, member, &message->seal_report);
    else if (!stream || stream->holder.member != member)
        return HANDLER_DONE;
    else if (message->type == MESSAGE_HANDED_OVER)
        return leases_take_handed_over(&stream->volume->leases, &stream->holder,
                                       &message->handed_over);
    else if (message->type == MESSAGE_DRAINED)
        admin_server_take_drained(&coordinator->admin_server, stream, &message->drained);
    else
        admin_server_take_discarded(&coordinator->admin_server, stream, &message->discarded);
    return HANDLER_DONE;
}

static void take_fingerprint(struct coordinator *coordinator, struct member *member,
                             const struct fingerprint_message *message)
{
    struct failure obstacle = {""};
    bool agrees = fingerprint_matches(
        coordinator->context->conf, &coordinator->conf, coordinator->context->self->name,
        member->name, message->fingerprint.bytes, message->fingerprint.length, &obstacle);

    member_send(member, MESSAGE(fingerprint_reply, .proposal_id = message->proposal_id,
                                .difference = payload_of_text(obstacle.text)));
    if (agrees)
        stream_table_send_volumes(&coordinator->table, member);
}

static void take_directory_updates(struct coordinator *coordinator, const struct member *member,
                                   const struct moved_message *message)
{
    for (size_t i = 0; i < directory_update_count(message->updates); i++) {
        struct directory_update update = directory_update_at(message->updates, i);
        struct server_volume *volume = volumes_find(&coordinator->volumes, update.volume_id);
        /* The batch may date from before a restart of the server with another image. */
        struct member *sole = volume ? directory_move(&coordinator->context->reads.directory,
                                                      volume->reads.key, member, update.location)
                                     : NULL;

        if (sole && message->wants_sole)
            member_send(sole, MESSAGE(sole, .volume_id = update.volume_id,
                                      .offset = update.location.block * BLOCK_BYTES,
                                      .version = update.location.version));
    }
}

static enum handler_result take_changes_query(struct server_volume *volume, struct member *member,
                                              const struct changes_query_message *query)
{
    if (query->chunk > volume->info.size / member->members->conf->limits.chunk_bytes)
        return HANDLER_INVALID;
    member_send(member, MESSAGE_FROM(changes, change_map_query(&volume->changes, query)));
    return HANDLER_DONE;
}

static enum handler_result take_volume_message(struct coordinator *coordinator,
                                               struct member *member, uint64_t volume_id,
                                               const struct message *message)
{
    struct server_volume *volume = volumes_find(&coordinator->volumes, volume_id);

    if (!volume)
        return HANDLER_INVALID;
    switch (message->type) {
    case MESSAGE_ACQUIRE:
        return leases_take_acquire(&volume->leases, member, &message->acquire);
    case MESSAGE_YIELD:
        return leases_take_yield(&volume->leases, member, &message->yield);
    case MESSAGE_OPEN:
        return stream_table_take_open(&coordinator->table, member, volume, &message->open);
    case MESSAGE_EVICTED:
        directory_take_evictions(&coordinator->context->reads.directory, volume->reads.key, member,
                                 &message->evicted);
        return HANDLER_DONE;
    case MESSAGE_CHANGES_QUERY:
        return take_changes_query(volume, member, &message->changes_query);
    case MESSAGE_DISK_CHUNKS:
        disk_holders_take_report(&volume->reads.disk_holders, member, &message->disk_chunks);
        return HANDLER_DONE;
    case MESSAGE_PERMISSION_REQUEST:
    case MESSAGE_PERMISSION_RECALLED:
    case MESSAGE_PERMISSION_RELEASE:
        return one_writer_take_message(&volume->one_writer, member, message);
    default:
        open_tracker_take_message(&volume->open_tracker, member, &message->using);
        return HANDLER_DONE;
    }
}

static enum handler_result member_message(struct member *member, const struct message *message)
{
    struct coordinator *coordinator = coordinator_of(member);

    switch (message->type) {
    case MESSAGE_ACQUIRE:
        return take_volume_message(coordinator, member, message->acquire.volume_id, message);
    case MESSAGE_YIELD:
        return take_volume_message(coordinator, member, message->yield.volume_id, message);
    case MESSAGE_OPEN:
        return take_volume_message(coordinator, member, message->open.volume_id, message);
    case MESSAGE_EVICTED:
        return take_volume_message(coordinator, member, message->evicted.volume_id, message);
    case MESSAGE_USING:
        return take_volume_message(coordinator, member, message->using.volume_id, message);
    case MESSAGE_CHANGES_QUERY:
        return take_volume_message(coordinator, member, message->changes_query.volume_id, message);
    case MESSAGE_DISK_CHUNKS:
        return take_volume_message(coordinator, member, message->disk_chunks.volume_id, message);
    case MESSAGE_PERMISSION_REQUEST:
        return take_volume_message(coordinator, member, message->permission_request.volume_id,
                                   message);
    case MESSAGE_PERMISSION_RECALLED:
        return take_volume_message(coordinator, member, message->permission_recalled.volume_id,
                                   message);
    case MESSAGE_PERMISSION_RELEASE:
        return take_volume_message(coordinator, member, message->permission_release.volume_id,
                                   message);
    case MESSAGE_SEAL_REPORT:
        return take_stream_message(coordinator, member, message->seal_report.stream_id, message);
    case MESSAGE_HANDED_OVER:
        return take_stream_message(coordinator, member, message->handed_over.stream_id, message);
    case MESSAGE_DRAINED:
        return take_stream_message(coordinator, member, message->drained.stream_id, message);
    case MESSAGE_DISCARDED:
        return take_stream_message(coordinator, member, message->discarded.stream_id, message);
    case MESSAGE_SET_CHANGE:
        return stream_table_take_change(&coordinator->table, member, &message->set_change);
    case MESSAGE_MOVED:
        take_directory_updates(coordinator, member, &message->moved);
        return HANDLER_DONE;
    case MESSAGE_SUSPECT:
        members_note_suspect(&coordinator->members, message->suspect.holder);
        return HANDLER_DONE;
    case MESSAGE_FINGERPRINT:
        take_fingerprint(coordinator, member, &message->fingerprint);
        return HANDLER_DONE;
    default:
        return HANDLER_INVALID;
    }
}

static void member_heard(struct member *member, const struct objection_message *objection)
{
    struct state_verifier *verifier = &coordinator_of(member)->verifier;

    if (!objection)
        state_verifier_review(verifier);
    else if (objection->reason != OBJECTION_NEWER)
        state_verifier_note_foreign_client(verifier, member->name, 0, false);
    else if (objection->newest_id > verifier->first_id && objection->newest_id >> 62 == 0)
        state_verifier_dispute(verifier, TRUST_OLDER_THAN_CLIENT, member->name, 0,
                               objection->newest_id);
}

static void members_resumed(struct members *members)
{
    struct coordinator *coordinator = container_of(members, struct coordinator, members);

    member_changed(&members->all[0]);
    for (size_t i = 0; i < coordinator->volumes.count; i++)
        leases_resume(&coordinator->volumes.all[i].leases);
}

/* The coordinator's interface. */

void coordinator_take_link(struct coordinator *coordinator, struct link *link,
                           const struct hello *hello, const char *absence)
{
    const struct stream_table *table = &coordinator->table;

    if (hello->purpose == LINK_ADMIN)
        admin_server_take_link(&coordinator->admin_server, link);
    else if (hello->purpose != LINK_CONTROL)
        data_links_take_link(&coordinator->data, link, hello);
    else if (!members_check_fingerprint(&coordinator->members, link, hello))
        return;
    else if (!members_have_leader_lease(&coordinator->members))
        acceptor_refuse(link, false, "%s", absence);
    else if (acceptor_checks_cluster(link, hello, table->cluster_id))
        members_take_link(&coordinator->members, link, hello, table->cluster_id, table->last_id);
    else
        state_verifier_note_foreign_client(&coordinator->verifier, hello->from, hello->cluster_id,
                                           hello->is_rejoining);
}

void coordinator_report(const struct coordinator *coordinator, struct node_status *status)
{
    const struct stream_table *table = &coordinator->table;
    struct failure advice;

    state_verifier_report(&coordinator->verifier, status);
    for (size_t i = 0; i < coordinator->volumes.count; i++) {
        const struct server_volume *volume = &coordinator->volumes.all[i];
        const struct conf_volume *conf = volume->conf;

        status_add_server_volume(status, conf->name, volume->info.size, true, VOLUME_OK, NULL);
        writer_status_report(&volume->one_writer, status);
        store_monitor_report(&volume->monitor, status);
        change_map_report(&volume->changes, status);
        status_add_waiting(status, conf->name,
                           nbd_server_count_waiting(volume->nbd, &volume->export));
        if (volume->format)
            status_add_warning(status, STORE_FORMAT_WARNING, conf->name, conf->backing,
                               volume->format, volume->format);
    }
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        enum volume_state state = takeover_state(table, stream, &advice);

        if (state != VOLUME_OK)
            status_add_volume(status, stream->volume->info.name, 0, state, advice.text);
    }
}

struct server_volume *coordinator_add_volume(struct coordinator *coordinator,
                                             const struct conf_volume *conf,
                                             struct backing *backing)
{
    struct server_volume *volume = &coordinator->volumes.all[coordinator->volumes.count++];

    server_volume_init(volume, coordinator->context, &coordinator->members, conf, backing);
    volume->one_writer.save = &coordinator->table.save;
    return volume;
}

void coordinator_follow_conf(struct coordinator *coordinator)
{
    struct members *members = &coordinator->members;
    bool has_changed = false;

    for (size_t i = 0; i < coordinator->volumes.count; i++)
        has_changed |= one_writer_follow_conf(&coordinator->volumes.all[i].one_writer);
    for (struct member *at = members->all;
         has_changed && at < members->all + members_count(members); at++) {
        /* A client of version 1 stops writing only when it loses its leases, in a new session. */
        if (at->control && !link_knows(at->control, MESSAGE_PERMISSION_REQUEST))
            member_disconnect(at);
        stream_table_send_volumes(&coordinator->table, at);
    }
}

/* The record goes by the name, because a fenced host's users would find a moved store too. */
static void load_writer(struct server_volume *volume, const struct stored_state *state)
{
    const struct stored_volume *stored = state_find_volume(state, volume->conf->name);

    one_writer_load(&volume->one_writer, stored ? &stored->writer : &(struct writer_record){0});
}

bool coordinator_load_state(struct coordinator *coordinator, uint64_t last_grant_ms,
                            struct failure *failure)
{
    struct server_context *context = coordinator->context;
    const struct stored_state *state = &context->state;
    struct stream_table *table = &coordinator->table;

    /* This server may still have replicas from before a change of mode. */
    for (size_t i = 0; i < state->replica_set_count; i++) {
        if (state->replica_sets[i].state != REPLICA_SET_CLOSED &&
            replica_set_concerns(&state->replica_sets[i], context->self->name) &&
            !context->needs_replica_node(context, failure))
            return false;
    }
    stream_table_resume(table, state->cluster_id, state->last_id, state->lease_ms);
    if (state->lease_ms)
        members_assume_leases(&coordinator->members,
                              last_grant_ms + lease_with_margin(state->lease_ms));
    for (size_t i = 0; i < coordinator->volumes.count; i++) {
        leases_assume_held(&coordinator->volumes.all[i].leases);
        load_writer(&coordinator->volumes.all[i], state);
    }
    for (size_t i = 0; i < state->replica_set_count; i++) {
        const struct replica_set *replica_set = &state->replica_sets[i];
        struct open_stream *stream;

        if (replica_set->state == REPLICA_SET_CLOSED) {
            stream_table_remember(table, replica_set);
            continue;
        }
        stream = stream_table_add(
            table, volumes_find(&coordinator->volumes, replica_set->volume_id), replica_set);
        if (replica_set->state != REPLICA_SET_OPENING)
            ranges_add(&stream->holder.ranges, RANGE_ALL);
    }
    return true;
}

void coordinator_set_leader_lease(struct coordinator *coordinator, uint64_t until_ms)
{
    bool had_leader_lease = members_have_leader_lease(&coordinator->members);

    members_set_leader_lease(&coordinator->members, until_ms);
    if (had_leader_lease || !members_have_leader_lease(&coordinator->members))
        return;
    member_changed(&coordinator->members.all[0]);
    state_verifier_listen(&coordinator->verifier);
}

void coordinator_depose(struct coordinator *coordinator)
{
    /* Clear the streams first, so that the end of the leases starts no takeover. */
    stream_table_clear(&coordinator->table);
    members_reset(&coordinator->members);
    for (size_t i = 0; i < coordinator->volumes.count; i++)
        server_volume_withdraw(&coordinator->volumes.all[i]);
}

void coordinator_init(struct coordinator *coordinator, struct server_context *context,
                      const struct conf_coordinator *conf, struct state_backend *backend)
{
    static const struct members_handler handler = {member_syncing, member_lost,  member_changed,
                                                   member_message, member_heard, members_resumed};
    size_t capacity = conf->volume ? 1 : context->conf->volume_capacity;
    struct io *io = context->io;

    coordinator->context = context;
    coordinator->conf = *conf;
    coordinator->volumes.all = io_allocate(io, capacity * sizeof *coordinator->volumes.all);
    members_init(&coordinator->members, io, context->conf, &coordinator->conf, context->self,
                 &handler);
    coordinator->table.io = io;
    coordinator->table.members = &coordinator->members;
    coordinator->table.volumes = &coordinator->volumes;
    coordinator->table.watcher = &coordinator->admin_server.pump;
    coordinator->table.backend = backend;
    coordinator->table.encode = state_encode;
    coordinator->table.published = takeover_review;
    coordinator->table.save_watcher = &coordinator->verifier.review;
    stream_table_init(&coordinator->table);
    state_verifier_init(&coordinator->verifier, &coordinator->table, &context->has_replica_node,
                        conf->volume ? conf->volume->backing : context->self->state_dir);
    data_links_init(&coordinator->data, &coordinator->table, &context->pages, &context->data);
    admin_server_init(&coordinator->admin_server, &coordinator->verifier, &context->reporter);
}
