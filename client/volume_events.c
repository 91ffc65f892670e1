#include "client/volume_events.h"

#include "client/dispatch.h"
#include "client/read.h"
#include "client/write.h"

#include <errno.h>

enum {
    OPEN_AGAIN_MS = 1000,
};

static struct io *io_of(const struct client_volume *volume)
{
    return volume->context->io;
}

/* Events from the stream. */

static struct client_volume *observed(struct primary_observer *observer)
{
    return container_of(observer, struct client_volume, observer);
}

static void stream_changed(struct primary_observer *observer)
{
    volume_wake(observed(observer));
}

static void stream_cleaned(struct primary_observer *observer, struct range range)
{
    read_repeat(observed(observer), range);
}

static void stream_destaged(struct primary_observer *observer, const struct op *op)
{
    disk_volume_note_destage(observed(observer)->disk, op);
}

static bool stream_needed(struct primary_observer *observer, struct range range)
{
    return read_delays_cleaning(observed(observer), range);
}

static uint64_t stream_give_up(struct primary_observer *observer, struct range core,
                               struct range *room)
{
    return lease_table_give_up(&observed(observer)->leases, core, room);
}

static struct page *stream_cached(struct primary_observer *observer, uint64_t block)
{
    struct client_volume *volume = observed(observer);
    const struct cache_entry *entry = cache_find(&volume->context->coop.blocks, volume->key, block);

    return entry ? entry->page : NULL;
}

/* The volume uses write-through meanwhile. The delay is random, so that two nodes do not retry in
 * step. */
static void delay_opening(struct client_volume *volume)
{
    struct io *io = io_of(volume);

    volume->open_again_ms = io_now_ms(io) + OPEN_AGAIN_MS / 2 + io_random(io) % OPEN_AGAIN_MS;
}

static void stream_ended(struct primary_observer *observer, const struct stream_ending *ending)
{
    static const enum request_phase phases[] = {PHASE_WAITING, PHASE_FETCHING, PHASE_READING_STREAM,
                                                PHASE_UNACKED, PHASE_UNLOGGED};
    struct client_volume *volume = observed(observer);

    volume->write_progress_ms = max_u64(volume->write_progress_ms, volume->primary->progress_ms);
    /* The stream never took a write, for example because it found no keeper. Without a delay, two
     * nodes that each have room for one more stream could repeat this for ever. */
    if (volume->primary->sequences.written == 0)
        delay_opening(volume);
    volume->primary = NULL;
    coop_cache_set_stream(&volume->context->coop, volume->key, NULL);
    volume->failed_sequence = 0;
    /* Unless the stream was fully destaged, the dirty data in the cache is now with a promoted
     * keeper or lost, so the cache is dropped too. */
    lease_table_drop(&volume->leases, ending->kept_sequence != UINT64_MAX);
    for (size_t i = 0; i < COUNT_OF(phases); i++) {
        LIST_EACH (request, &volume->phases[phases[i]], struct request, link) {
            request->sequence = 0;
            if (request->op->kind == OP_READ)
                read_restart(request);
            else
                write_take_ending(request, ending);
        }
    }
    volume_wake(volume);
}

void volume_take_stream(struct member_volume *member, struct primary *primary)
{
    struct client_volume *volume = member->user;
    volume->is_opening = false;
    if (!primary) {
        delay_opening(volume);
        return;
    }
    if (volume->primary) { /* only a faulty server opens a second stream */
        primary_finish(primary);
        return;
    }
    volume->primary = primary;
    coop_cache_set_stream(&volume->context->coop, volume->key, primary->stream);
    if (volume->first_stream_id == 0)
        volume->first_stream_id = primary->replica_set.stream_id;
    primary_set_observer(primary, &volume->observer);
}

/* Events from the permission to write. */

static void export_closed(struct nbd_export *export)
{
    write_permission_note_close(&container_of(export, struct client_volume, export)->permission);
}

static void writes_refused(struct write_permission *permission, uint64_t last_order)
{
    struct client_volume *volume = container_of(permission, struct client_volume, permission);

    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (op_changes_data(request->op) && request->offset < op_end(request->op) &&
            request->order <= last_order)
            dispatch_fail(request, -ENOTWRITER);
    }
}

static bool has_device(struct write_permission *permission)
{
    struct client_volume *volume = container_of(permission, struct client_volume, permission);

    return !volume->export.read_only && volume->context->has_device(volume->context, volume->conf);
}

static bool has_writes(struct write_permission *permission, enum write_stage stage)
{
    struct client_volume *volume = container_of(permission, struct client_volume, permission);

    if (stage == WRITES_WAITING)
        return volume->waiting_writes > 0;
    for (enum request_phase phase = PHASE_THROUGH; phase <= PHASE_UNLOGGED; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            if (op_changes_data(request->op))
                return true;
        }
    }
    return false;
}

/* Events from the server. */

static void leases_lost(struct lease_table *leases, struct range range)
{
    read_overtake(container_of(leases, struct client_volume, leases), range);
}

void volume_begin_session(struct member_volume *member)
{
    struct client_volume *volume = member->user;
    volume->is_opening = volume->knows_replica_sets = false;
    write_permission_begin_session(&volume->permission);
    lease_table_begin_session(&volume->leases);
    coop_cache_begin_session(&volume->context->coop, volume->key);
}

static void disconnect(struct client_volume *volume, const char *reason)
{
    diag(io_of(volume), DIAG_ERROR, "volume %s: closing its NBD connections, because %s",
         volume->conf->name, reason);
    nbd_server_disconnect(volume->context->nbd, &volume->export);
    lease_table_drop(&volume->leases, true);
    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            /* A write-through could reach the store after it had been failed, so it is left to
             * complete by itself. */
            if (phase != PHASE_THROUGH)
                dispatch_fail(request, -EIO);
        }
    }
}

void volume_describe(struct member_volume *member, const struct volume_message *message)
{
    struct client_volume *volume = member->user;
    const struct volume_info *old = &volume->info, *info = &message->info;
    bool read_only = message->is_read_only || volume->conf->read_only;
    uint64_t losses = info->loss_count - old->loss_count;
    bool was_mine = info->lost_stream_id >= volume->first_stream_id &&
                    strcmp(info->lost_writer, volume->context->replica_node->hello.from) == 0;

    if (old->id &&
        (old->id != info->id || old->size > info->size || (read_only && !volume->export.read_only)))
        disconnect(volume, "the server has changed its backing store");
    else if (volume->first_stream_id && (losses > 1 || (losses == 1 && was_mine)))
        disconnect(volume, "acknowledged writes may have been lost");
    volume->info = *info;
    write_permission_describe(&volume->permission, message->has_one_writer);
    volume_wake(volume);
    disk_volume_note_described(volume->disk);
    coop_cache_set_volume_id(&volume->context->coop, volume->key, info->id);
    volume->export.read_only = read_only;
    nbd_server_set_size(volume->context->nbd, &volume->export, info->size);
}

static void take_answer(struct client_volume *volume, const struct lease_request *lease_request,
                        int result, uint32_t stall_ms)
{

    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (!range_touches(op_blocks(request->op), lease_request->range) || result == -ESTALE)
            continue;
        if (result < 0)
            request_take_refusal(request,
                                 (struct refusal){result, lease_request->asked_ms, stall_ms});
        else if (range_covers(lease_request->range, op_blocks(request->op)))
            request_note_progress(request);
        /* Requests for a blocked range back off, so that other requests can ask for leases
         * meanwhile. */
        if (result == -ENODATA)
            request_back_off(request);
    }
}

/* Returns false if the grant matches no pending request. */
static bool take_grant(struct client_volume *volume, const struct grant_message *grant)
{
    struct lease_request lease_request;

    if (!lease_table_take_grant(&volume->leases, grant,
                                volume->primary ? volume->primary->replica_set.stream_id : 0,
                                &lease_request))
        return false;
    take_answer(volume, &lease_request, 0, 0);
    return true;
}

static bool take_denial(struct client_volume *volume, const struct deny_message *deny)
{
    struct lease_request lease_request;

    if (deny->request_id == 0)
        volume_take_stream(volume->member, NULL);
    else if (lease_table_end_request(&volume->leases, deny->request_id, &lease_request))
        take_answer(volume, &lease_request, deny->result, deny->stall_ms);
    else
        return false;
    return true;
}

static enum handler_result take_permission_message(struct client_volume *volume,
                                                   const struct message *message)
{
    enum handler_result result = write_permission_take_message(&volume->permission, message);

    if (volume->permission.is_needed && !volume->permission.is_granted)
        lease_table_drop(&volume->leases, false);
    /* Use the permission at once. The next message may recall it. */
    dispatch_run(volume);
    return result;
}

enum handler_result volume_take_message(struct member_volume *member, const struct message *message)
{
    struct client_volume *volume = member->user;

    if (message->type == MESSAGE_PERMISSION_REPLY || message->type == MESSAGE_PERMISSION_RECALL)
        return take_permission_message(volume, message);
    if (message->type == MESSAGE_RECALL) {
        lease_table_take_recall(&volume->leases, &message->recall);
        return HANDLER_DONE;
    }
    /* What is in RAM may be stale too, and must not enter a disk cache under the next map. */
    if (message->type == MESSAGE_MAP_RETIRED) {
        lease_table_drop(&volume->leases, true);
        volume_wake(volume);
    }
    if (message->type != MESSAGE_GRANT && message->type != MESSAGE_DENY)
        return coop_cache_take_message(&volume->context->coop, volume->key, message);
    if (message->type == MESSAGE_GRANT ? !take_grant(volume, &message->grant)
                                       : !take_denial(volume, &message->deny))
        return HANDLER_INVALID;
    /* Use the lease at once. The next message may recall it, and the waiting requests would
     * starve. */
    dispatch_run(volume);
    return HANDLER_DONE;
}

void volume_start(struct client_context *context, struct member_volume *member)
{
    struct client_volume *volume = io_allocate(context->io, sizeof *volume);

    member->user = volume;
    volume->member = member;
    volume->context = context;
    volume->conf = member->conf;
    volume->export = (struct nbd_export){
        .name = volume->conf->name, .allow = &volume->conf->allow, .closed = export_closed};
    volume->observer =
        (struct primary_observer){stream_changed, stream_cleaned, stream_destaged, stream_needed,
                                  stream_give_up, stream_cached,  stream_ended};
    dispatch_init(volume);
    volume->disk =
        disk_cache_add_volume(context->disk_cache, volume->conf, &member->membership->session,
                              &volume->leases.shared, &volume->info);
    volume->key = coop_cache_add_volume(&context->coop, &member->membership->session, volume->disk,
                                        &volume->leases.shared, &volume->export.connection_count);
    lease_table_init(&volume->leases, &context->coop, volume->key);
    volume->leases.lost = leases_lost;
    volume->permission = (struct write_permission){
        .refused = writes_refused,
        .has_device = has_device,
        .has_writes = has_writes,
        .session = &member->membership->session,
        .info = &volume->info,
        .users = export_users_of(context->io, context->nbd, &volume->export,
                                 context->conf->io_timeout_ms)};
    write_permission_init(&volume->permission);
    list_append(&context->volumes, &volume->link);
    nbd_server_add(context->nbd, &volume->export, volume->conf->limits);
}
