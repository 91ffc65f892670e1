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

/* The stream. */

static struct client_volume *observed(struct owner_observer *observer)
{
    return container_of(observer, struct client_volume, observer);
}

static void stream_changed(struct owner_observer *observer)
{
    volume_wake(observed(observer));
}

static void stream_released(struct owner_observer *observer, struct range range)
{
    read_repeat(observed(observer), range);
}

static bool stream_needed(struct owner_observer *observer, struct range range)
{
    return read_holds_release(observed(observer), range);
}

static uint64_t stream_surrender(struct owner_observer *observer, struct range core,
                                 struct range *room)
{
    return tenure_surrender(&observed(observer)->tenure, core, room);
}

static struct page *stream_cached(struct owner_observer *observer, uint64_t block)
{
    struct client_volume *volume = observed(observer);
    const struct cache_entry *entry =
        cache_find(&volume->context->commons.blocks, volume->key, block);

    return entry ? entry->page : NULL;
}

/* Writes go through meanwhile. The pause varies, so that two nodes do not try in step. */
static void delay_opening(struct client_volume *volume)
{
    struct io *io = io_of(volume);

    volume->open_again_ms = io_now_ms(io) + OPEN_AGAIN_MS / 2 + io_random(io) % OPEN_AGAIN_MS;
}

static void stream_ended(struct owner_observer *observer, const struct stream_ending *ending)
{
    static const enum request_phase phases[] = {PHASE_WAITING, PHASE_FETCHING, PHASE_GATHERING,
                                                PHASE_UNACKED, PHASE_UNLOGGED};
    struct client_volume *volume = observed(observer);

    volume->write_progress_ms = max_u64(volume->write_progress_ms, volume->owner->progress_ms);
    /* It never took a write, as when it found no keeper. Two nodes that each have room for one more
     * stream could go on so for ever. */
    if (volume->owner->sequences.written == 0)
        delay_opening(volume);
    volume->owner = NULL;
    commons_set_stream(&volume->context->commons, volume->key, NULL);
    volume->failed_sequence = 0;
    /* Unless it was destaged, what the cache showed is with a heir now, or nowhere. */
    tenure_drop(&volume->tenure, ending->kept_sequence != UINT64_MAX);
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

void volume_take_stream(struct member_volume *member, struct owner *owner)
{
    struct client_volume *volume = member->user;
    volume->is_opening = false;
    if (!owner) {
        delay_opening(volume);
        return;
    }
    if (volume->owner) { /* only a confused server opens two */
        owner_finish(owner);
        return;
    }
    volume->owner = owner;
    commons_set_stream(&volume->context->commons, volume->key, owner->stream);
    if (volume->first_stream_id == 0)
        volume->first_stream_id = owner->roster.stream_id;
    owner_set_observer(owner, &volume->observer);
}

/* The server. */

static void leases_lost(struct tenure *tenure, struct range range)
{
    read_overtake(container_of(tenure, struct client_volume, tenure), range);
}

void volume_begin_session(struct member_volume *member)
{
    struct client_volume *volume = member->user;
    volume->is_opening = volume->knows_rosters = false;
    tenure_begin_session(&volume->tenure);
    commons_begin_session(&volume->context->commons, volume->key);
}

static void disconnect(struct client_volume *volume, const char *reason)
{
    diag(io_of(volume), DIAG_ERROR, "volume %s: closing its NBD connections, because %s",
         volume->conf->name, reason);
    nbd_server_disconnect(volume->context->nbd, &volume->export);
    tenure_drop(&volume->tenure, true);
    for (enum request_phase phase = 0; phase < PHASE_COUNT; phase++) {
        LIST_EACH (request, &volume->phases[phase], struct request, link) {
            /* This one could land after it had failed, so it is left to end by itself. */
            if (phase != PHASE_THROUGH)
                dispatch_fail(request);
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
                    strcmp(info->lost_writer, volume->context->holder->hello.from) == 0;

    if (old->id &&
        (old->id != info->id || old->size > info->size || (read_only && !volume->export.read_only)))
        disconnect(volume, "the server has changed its backing store");
    else if (volume->first_stream_id && (losses > 1 || (losses == 1 && was_mine)))
        disconnect(volume, "writes that they were answered for may be lost");
    volume->info = *info;
    commons_set_volume_id(&volume->context->commons, volume->key, info->id);
    volume->export.read_only = read_only;
    nbd_server_set_size(volume->context->nbd, &volume->export, info->size);
}

static void take_answer(struct client_volume *volume, const struct wish *wish, int result,
                        uint32_t stall_ms)
{

    LIST_EACH (request, &volume->phases[PHASE_WAITING], struct request, link) {
        if (!range_touches(op_blocks(request->op), wish->range) || result == -ESTALE)
            continue;
        if (result < 0)
            request_take_refusal(request, (struct refusal){result, wish->asked_ms, stall_ms});
        else if (range_covers(wish->range, op_blocks(request->op)))
            request_note_progress(request);
        /* Those that wait for a blocked range let others ask meanwhile. */
        if (result == -ENODATA)
            request_rest(request);
    }
}

/* Returns false if it answers nothing that was asked. */
static bool take_grant(struct client_volume *volume, const struct grant_message *grant)
{
    struct wish wish;

    if (!tenure_take_grant(&volume->tenure, grant,
                           volume->owner ? volume->owner->roster.stream_id : 0, &wish))
        return false;
    take_answer(volume, &wish, 0, 0);
    return true;
}

static bool take_denial(struct client_volume *volume, const struct deny_message *deny)
{
    struct wish wish;

    if (deny->request_id == 0)
        volume_take_stream(volume->member, NULL);
    else if (tenure_end_wish(&volume->tenure, deny->request_id, &wish))
        take_answer(volume, &wish, deny->result, deny->stall_ms);
    else
        return false;
    return true;
}

enum verdict volume_take_message(struct member_volume *member, const struct message *message)
{
    struct client_volume *volume = member->user;
    if (message->type == MESSAGE_RECALL) {
        tenure_take_recall(&volume->tenure, &message->recall);
        return VERDICT_TAKEN;
    }
    if (message->type != MESSAGE_GRANT && message->type != MESSAGE_DENY)
        return commons_take_message(&volume->context->commons, volume->key, message);
    if (message->type == MESSAGE_GRANT ? !take_grant(volume, &message->grant)
                                       : !take_denial(volume, &message->deny))
        return VERDICT_INVALID;
    /* At once: the next message may recall the lease, and nobody must starve. */
    dispatch_run(volume);
    return VERDICT_TAKEN;
}

void volume_start(struct client_context *context, struct member_volume *member)
{
    struct client_volume *volume = io_allocate(context->io, sizeof *volume);

    member->user = volume;
    volume->member = member;
    volume->context = context;
    volume->conf = member->conf;
    volume->export = (struct nbd_export){.name = volume->conf->name, .allow = &volume->conf->allow};
    volume->observer = (struct owner_observer){stream_changed,   stream_released, stream_needed,
                                               stream_surrender, stream_cached,   stream_ended};
    dispatch_init(volume);
    volume->key = commons_add_volume(&context->commons, &member->membership->session,
                                     &volume->tenure.shared, &volume->export.connection_count);
    tenure_init(&volume->tenure, &context->commons, volume->key);
    volume->tenure.lost = leases_lost;
    list_append(&context->volumes, &volume->link);
    nbd_server_add(context->nbd, &volume->export);
}
