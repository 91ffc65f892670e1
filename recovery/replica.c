#include "recovery/replica.h"

#include "base/units.h"

#include <errno.h>

static struct io *io_of(const struct replicas *replicas)
{
    return replicas->streams->io;
}

static void settle(struct io_task *task)
{
    struct replica *replica = container_of(task, struct replica, settle);
    struct stream *stream = replica->stream;

    if (replica->role != ROLE_NONE || (replica->is_intact && !stream_seal(stream)) ||
        !replica->owes_report)
        return;
    replica->owes_report = false;
    session_send(
        replica->context->session,
        MESSAGE(seal_report, .stream_id = replica->stream_id, .replica_id = stream->replica_id,
                .logged_sequence = stream_logged_sequence(stream),
                .is_final = stream_is_final(stream), .has_gaps = stream->logged.gap_count > 0));
}

static void go_idle(struct replica *replica)
{
    replica->stream->watcher = &replica->settle;
    io_soon(io_of(replica->replicas), &replica->settle);
}

static void stop_role(struct replica *replica, const struct replica_set *last)
{
    if (replica->role == ROLE_PRIMARY) {
        repair_stop(&replica->repair);
        primary_stop(replica->primary, last);
        pool_give(&replica->replicas->primaries, replica->primary);
        replica->primary = NULL;
    } else if (replica->role == ROLE_KEEPER) {
        kept_stop(&replica->kept, false);
    } else if (replica->role == ROLE_REPAIR_SOURCE) {
        repair_source_stop(&replica->repair_source);
    }
    replica->role = ROLE_NONE;
}

void replica_drop(struct replica *replica, const struct replica_set *last)
{
    stop_role(replica, last);
    io_task_cancel(&replica->settle);
    stream_drop(replica->stream);
    list_remove(&replica->link);
    pool_give(&replica->replicas->pool, replica);
}

/* A partly resynced replica must never be sealed, because it would look complete. */
static void kept_ended(struct kept *kept)
{
    struct replica *replica = container_of(kept, struct replica, kept);

    replica->role = ROLE_NONE;
    if (kept->is_complete)
        go_idle(replica);
    else
        replica_drop(replica, NULL);
}

static struct replica *replica_new(struct replicas *replicas, struct stream *stream)
{
    struct replica *replica = pool_take(&replicas->pool);

    replica->replicas = replicas;
    replica->stream = stream;
    replica->settle.run = settle;
    list_append(&replicas->all, &replica->link);
    return replica;
}

static struct replica *replica_open(struct replicas *replicas, struct primary_context *context,
                                    const struct replica_set *replica_set, uint64_t replica_id,
                                    enum medium medium)
{
    struct stream *stream =
        medium == MEDIUM_RAM || replicas->streams->log
            ? stream_new(replicas->streams, replica_id, replica_set->volume_id, medium)
            : NULL;
    struct replica *replica = stream ? replica_new(replicas, stream) : NULL;

    if (replica) {
        replica->context = context;
        replica->stream_id = replica_set->stream_id;
        replica->is_named = replica->is_intact = true;
    }
    return replica;
}

static bool is_mine(const struct replicas *replicas, const struct replica_set *replica_set)
{
    return slot_is(&replica_set->primary, replicas->self->from) &&
           replica_set->primary_incarnation == replicas->self->incarnation;
}

static void become_primary(struct replica *replica, const struct replica_set *replica_set,
                           const char *volume_name)
{
    stop_role(replica, replica_set);
    replica->is_intact = true;
    replica->role = ROLE_PRIMARY;
    replica->primary = pool_take(&replica->replicas->primaries);
    primary_start(replica->primary, replica->context, replica->stream, replica_set, volume_name);
}

static void promote(struct replica *replica, const struct replica_set *replica_set,
                    const char *volume_name)
{
    const struct extent_map *logged = &replica->stream->logged;

    diag(io_of(replica->replicas), DIAG_INFO, "volume %s: recovering %s that %s had not destaged",
         volume_name, size_text(logged->bytes).text, replica_set->writer);
    replica->context->destage->counters->recovered_blocks += logged->count;
    become_primary(replica, replica_set, volume_name);
}

static void become_repair_source(struct replica *replica, const struct replica_set *replica_set)
{
    struct replicas *replicas = replica->replicas;
    const struct conf_node *promoted = conf_find_node(replicas->conf, replica_set->primary.node);

    if (replica->role == ROLE_REPAIR_SOURCE && replica->repair_source.epoch == replica_set->epoch)
        return;
    /* The promoted keeper has the valid part of what is only in RAM here. So this replica acts as
     * if it had lost its RAM. */
    if (replica->primary && primary_has_void_writes(replica->primary, replica_set))
        replica->is_intact = false;
    stop_role(replica, replica_set);
    if (!promoted)
        return;
    replica->role = ROLE_REPAIR_SOURCE;
    repair_source_start(&replica->repair_source, replica->stream, replica_set, replica->is_intact,
                        replicas->links, replicas->self, promoted);
}

static void follow(struct replica *replica, const struct replica_set *replica_set,
                   const char *volume_name)
{
    const struct slot *slot = replica_set_find_slot(replica_set, replica->stream->replica_id);

    if (!slot) {
        replica_drop(replica, replica_set);
        return;
    }
    replica->stream_id = replica_set->stream_id;
    replica->is_named = true;
    if (slot == &replica_set->repair_source) {
        become_repair_source(replica, replica_set);
    } else if (slot != &replica_set->primary) {
        return;
    } else if (!is_mine(replica->replicas, replica_set)) {
        stop_role(replica, replica_set);
        go_idle(replica);
    } else if (replica->primary && replica->primary->replica_set.epoch == replica_set->epoch) {
        primary_set_replica_set(replica->primary, replica_set);
    } else if (replica_set->state == REPLICA_SET_PROMOTED) {
        promote(replica, replica_set, volume_name);
    }
}

static void offer(struct replicas *replicas, struct primary_context *context,
                  const struct replica_set *replica_set)
{
    const struct conf *conf = replicas->conf;
    const struct conf_node *primary_node = conf_find_node(conf, replica_set->primary.node);
    enum medium medium = replica_set->mode.logging == LOGGING_CLIENT ? MEDIUM_GAPS : MEDIUM_LOG;
    struct replica *replica = primary_node ? replica_open(replicas, context, replica_set,
                                                          replica_set->candidate.replica_id, medium)
                                           : NULL;

    /* Report this at once, because a later message may make room again before the replica node's
     * next review. */
    if (!replica) {
        keeper_set_available(replicas->keeper, true, true, &replicas->keeper->live_sessions);
        return;
    }
    replica->kept = (struct kept){
        .ended = kept_ended, .stream = replica->stream, .stream_id = replica_set->stream_id};
    if (kept_start(&replica->kept, replicas->keeper, conf_member_id(primary_node)))
        replica->role = ROLE_KEEPER;
    else
        replica_drop(replica, NULL);
}

static struct primary *open_own(struct replicas *replicas, struct primary_context *context,
                                const struct replica_set *replica_set, const char *volume_name)
{
    enum medium medium = replica_set->mode.logging == LOGGING_SERVER ? MEDIUM_RAM : MEDIUM_LOG;
    struct replica *replica =
        replica_open(replicas, context, replica_set, replica_set->primary.replica_id, medium);

    if (!replica) {
        session_send(context->session,
                     MESSAGE(set_change, .stream_id = replica_set->stream_id,
                             .generation = replica_set->generation, .change = CHANGE_CLOSE));
        return NULL;
    }
    become_primary(replica, replica_set, volume_name);
    return replica->primary;
}

struct primary *replicas_follow(struct replicas *replicas, struct primary_context *context,
                                const struct replica_set *replica_set, const char *volume_name)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->stream_id != replica_set->stream_id &&
            !replica_set_find_slot(replica_set, replica->stream->replica_id))
            continue;
        replica->context = context;
        follow(replica, replica_set, volume_name);
    }
    if (slot_is(&replica_set->candidate, replicas->self->from) && replicas->keeper->is_available &&
        !replicas_find(replicas, replica_set->candidate.replica_id))
        offer(replicas, context, replica_set);
    if (replica_set->state == REPLICA_SET_OPENING && is_mine(replicas, replica_set) &&
        !replicas_find(replicas, replica_set->primary.replica_id))
        return open_own(replicas, context, replica_set, volume_name);
    return NULL;
}

static void hang_up(struct replica *replica)
{
    kept_stop(&replica->kept, true);
    kept_ended(&replica->kept);
}

static void report_missing(struct primary_context *context, uint64_t stream_id, uint64_t replica_id)
{
    session_send(context->session, MESSAGE(seal_report, .stream_id = stream_id,
                                           .replica_id = replica_id, .result = -ENOENT));
}

void replicas_drop_broken(struct replicas *replicas)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (!replica->stream->is_unrecoverable)
            continue;
        diag(io_of(replicas), DIAG_WARNING,
             "two writers that shared parity here were lost at once; what they had not logged "
             "is now only in their own RAM");
        if (replica->role == ROLE_KEEPER) {
            kept_stop(&replica->kept, true);
            replica->role = ROLE_NONE;
        }
        if (replica->owes_report)
            report_missing(replica->context, replica->stream_id, replica->stream->replica_id);
        replica_drop(replica, NULL);
    }
}

void replicas_seal(struct replicas *replicas, struct primary_context *context,
                   const struct seal_message *seal)
{
    struct replica *replica = replicas_find(replicas, seal->replica_id);

    if (replica && replica->role == ROLE_KEEPER)
        hang_up(replica);
    replica = replicas_find(replicas, seal->replica_id);
    if (replica) {
        replica->context = context;
        replica->owes_report = true;
        io_soon(io_of(replicas), &replica->settle);
        return;
    }
    report_missing(context, seal->stream_id, seal->replica_id);
}

bool replica_park(struct replica *replica)
{
    const struct stream *stream = replica->stream;

    if (replica->role == ROLE_KEEPER) {
        hang_up(replica);
        return false;
    }
    if (!replica->is_intact)
        return stream->checkpoint_state != CHECKPOINT_LOGGING;
    return !stream_is_checkpointing(stream) && stream_is_final(stream);
}

struct replica *replicas_find(const struct replicas *replicas, uint64_t replica_id)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->stream->replica_id == replica_id)
            return replica;
    }
    return NULL;
}

struct replica *replicas_find_primary(const struct replicas *replicas, uint64_t stream_id)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->stream_id == stream_id && replica->role == ROLE_PRIMARY)
            return replica;
    }
    return NULL;
}

void replica_assign_context(struct replica *replica, struct primary_context *context)
{
    replica->context = context;
}

void replicas_begin_session(struct replicas *replicas, const struct primary_context *context)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->context != context)
            continue;
        replica->is_named = replica->owes_report = false;
        if (replica->primary)
            primary_begin_session(replica->primary);
    }
}

void replicas_end_sync(struct replicas *replicas, const struct primary_context *context)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->context == context && !replica->is_named)
            replica_drop(replica, NULL);
    }
}

bool replicas_take_repair_source(struct replicas *replicas, struct link *link, uint64_t epoch)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        struct primary *promoted = replica->primary;

        if (promoted && promoted->state == PRIMARY_RECOVERING &&
            promoted->replica_set.epoch == epoch) {
            repair_attach(&replica->repair, promoted, link);
            return true;
        }
    }
    return false;
}

void replicas_init(struct replicas *replicas)
{
    size_t capacity = replicas->streams->pool.capacity;

    list_init(&replicas->all);
    pool_init(&replicas->pool, io_of(replicas), sizeof(struct replica), capacity);
    pool_init(&replicas->primaries, io_of(replicas), sizeof(struct primary), capacity);
    LIST_EACH (stream, &replicas->streams->all, struct stream, link)
        replica_new(replicas, stream);
}
