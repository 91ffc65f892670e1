#include "recovery/replica.h"

#include "base/units.h"

#include <errno.h>

static struct io *io_of(const struct copies *copies)
{
    return copies->streams->io;
}

static void settle(struct io_task *task)
{
    struct copy *copy = container_of(task, struct copy, settle);
    struct stream *stream = copy->stream;

    if (copy->role != ROLE_NONE || (copy->is_intact && !stream_seal(stream)) || !copy->owes_report)
        return;
    copy->owes_report = false;
    session_send(copy->context->session,
                 MESSAGE(seal_report, .stream_id = copy->stream_id, .replica_id = stream->epoch,
                         .logged_sequence = stream_logged_sequence(stream),
                         .is_final = stream_is_final(stream),
                         .has_gaps = stream->logged.gap_count > 0));
}

static void go_idle(struct copy *copy)
{
    copy->stream->watcher = &copy->settle;
    io_soon(io_of(copy->copies), &copy->settle);
}

static void stop_role(struct copy *copy, const struct roster *last)
{
    if (copy->role == ROLE_OWNER) {
        supply_stop(&copy->supply);
        owner_stop(copy->owner, last);
        pool_give(&copy->copies->owners, copy->owner);
        copy->owner = NULL;
    } else if (copy->role == ROLE_KEEPER) {
        kept_stop(&copy->kept, false);
    } else if (copy->role == ROLE_DONOR) {
        donor_stop(&copy->donor);
    }
    copy->role = ROLE_NONE;
}

void copy_drop(struct copy *copy, const struct roster *last)
{
    stop_role(copy, last);
    io_task_cancel(&copy->settle);
    stream_drop(copy->stream);
    list_remove(&copy->link);
    pool_give(&copy->copies->pool, copy);
}

/* A half-filled copy must never be sealed: it would pass for a whole one. */
static void kept_ended(struct kept *kept)
{
    struct copy *copy = container_of(kept, struct copy, kept);

    copy->role = ROLE_NONE;
    if (kept->is_complete)
        go_idle(copy);
    else
        copy_drop(copy, NULL);
}

static struct copy *copy_new(struct copies *copies, struct stream *stream)
{
    struct copy *copy = pool_take(&copies->pool);

    copy->copies = copies;
    copy->stream = stream;
    copy->settle.run = settle;
    list_append(&copies->all, &copy->link);
    return copy;
}

static struct copy *copy_open(struct copies *copies, struct owner_context *context,
                              const struct roster *roster, uint64_t epoch, enum medium medium)
{
    struct stream *stream = medium == MEDIUM_RAM || copies->streams->log
                                ? stream_new(copies->streams, epoch, roster->volume_id, medium)
                                : NULL;
    struct copy *copy = stream ? copy_new(copies, stream) : NULL;

    if (copy) {
        copy->context = context;
        copy->stream_id = roster->stream_id;
        copy->is_named = copy->is_intact = true;
    }
    return copy;
}

static bool is_mine(const struct copies *copies, const struct roster *roster)
{
    return seat_is(&roster->owner, copies->self->from) && roster->owner_life == copies->self->life;
}

static void become_owner(struct copy *copy, const struct roster *roster, const char *volume_name)
{
    stop_role(copy, roster);
    copy->is_intact = true;
    copy->role = ROLE_OWNER;
    copy->owner = pool_take(&copy->copies->owners);
    owner_start(copy->owner, copy->context, copy->stream, roster, volume_name);
}

static void inherit(struct copy *copy, const struct roster *roster, const char *volume_name)
{
    const struct layer *logged = &copy->stream->logged;

    diag(io_of(copy->copies), DIAG_INFO, "volume %s: recovering %s that %s had not destaged",
         volume_name, size_text(logged->bytes).text, roster->writer);
    copy->context->destage->counters->recovered_blocks += logged->count;
    become_owner(copy, roster, volume_name);
}

static void become_donor(struct copy *copy, const struct roster *roster)
{
    struct copies *copies = copy->copies;
    const struct conf_node *heir = conf_find_node(copies->conf, roster->owner.node);

    if (copy->role == ROLE_DONOR && copy->donor.heir_epoch == roster->epoch)
        return;
    /* The heir has the rest of what is in RAM, so this copy acts as if it had lost that. */
    if (copy->owner && owner_has_void_writes(copy->owner, roster))
        copy->is_intact = false;
    stop_role(copy, roster);
    if (!heir)
        return;
    copy->role = ROLE_DONOR;
    donor_start(&copy->donor, copy->stream, roster, copy->is_intact, copies->links, copies->self,
                heir);
}

static void follow(struct copy *copy, const struct roster *roster, const char *volume_name)
{
    const struct seat *seat = roster_find_seat(roster, copy->stream->epoch);

    if (!seat) {
        copy_drop(copy, roster);
        return;
    }
    copy->stream_id = roster->stream_id;
    copy->is_named = true;
    if (seat == &roster->donor) {
        become_donor(copy, roster);
    } else if (seat != &roster->owner) {
        return;
    } else if (!is_mine(copy->copies, roster)) {
        stop_role(copy, roster);
        go_idle(copy);
    } else if (copy->owner && copy->owner->roster.epoch == roster->epoch) {
        owner_set_roster(copy->owner, roster);
    } else if (roster->state == ROSTER_INHERITED) {
        inherit(copy, roster, volume_name);
    }
}

static void offer(struct copies *copies, struct owner_context *context, const struct roster *roster)
{
    const struct conf *conf = copies->conf;
    const struct conf_node *guest = conf_find_node(conf, roster->owner.node);
    enum medium medium = roster->mode.logging == LOGGING_CLIENT ? MEDIUM_GAPS : MEDIUM_LOG;
    struct copy *copy =
        guest ? copy_open(copies, context, roster, roster->candidate.epoch, medium) : NULL;

    /* At once, as a later message may make room again before the holder looks. */
    if (!copy) {
        keeper_set_available(copies->keeper, true, true, &copies->keeper->standing);
        return;
    }
    copy->kept =
        (struct kept){.ended = kept_ended, .stream = copy->stream, .stream_id = roster->stream_id};
    if (kept_start(&copy->kept, copies->keeper, conf_member_id(guest)))
        copy->role = ROLE_KEEPER;
    else
        copy_drop(copy, NULL);
}

static struct owner *open_own(struct copies *copies, struct owner_context *context,
                              const struct roster *roster, const char *volume_name)
{
    enum medium medium = roster->mode.logging == LOGGING_SERVER ? MEDIUM_RAM : MEDIUM_LOG;
    struct copy *copy = copy_open(copies, context, roster, roster->owner.epoch, medium);

    if (!copy) {
        session_send(context->session,
                     MESSAGE(set_change, .stream_id = roster->stream_id,
                             .generation = roster->generation, .change = CHANGE_CLOSE));
        return NULL;
    }
    become_owner(copy, roster, volume_name);
    return copy->owner;
}

struct owner *copies_follow(struct copies *copies, struct owner_context *context,
                            const struct roster *roster, const char *volume_name)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->stream_id != roster->stream_id && !roster_find_seat(roster, copy->stream->epoch))
            continue;
        copy->context = context;
        follow(copy, roster, volume_name);
    }
    if (seat_is(&roster->candidate, copies->self->from) && copies->keeper->is_available &&
        !copies_find(copies, roster->candidate.epoch))
        offer(copies, context, roster);
    if (roster->state == ROSTER_OPENING && is_mine(copies, roster) &&
        !copies_find(copies, roster->owner.epoch))
        return open_own(copies, context, roster, volume_name);
    return NULL;
}

static void hang_up(struct copy *copy)
{
    kept_stop(&copy->kept, true);
    kept_ended(&copy->kept);
}

static void report_missing(struct owner_context *context, uint64_t stream_id, uint64_t epoch)
{
    session_send(context->session, MESSAGE(seal_report, .stream_id = stream_id, .replica_id = epoch,
                                           .result = -ENOENT));
}

void copies_drop_broken(struct copies *copies)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (!copy->stream->is_beyond_repair)
            continue;
        diag(io_of(copies), DIAG_WARNING,
             "two writers that shared parity here were lost at once; what they had not logged "
             "is now only in their own RAM");
        if (copy->role == ROLE_KEEPER) {
            kept_stop(&copy->kept, true);
            copy->role = ROLE_NONE;
        }
        if (copy->owes_report)
            report_missing(copy->context, copy->stream_id, copy->stream->epoch);
        copy_drop(copy, NULL);
    }
}

void copies_seal(struct copies *copies, struct owner_context *context,
                 const struct seal_message *seal)
{
    struct copy *copy = copies_find(copies, seal->replica_id);

    if (copy && copy->role == ROLE_KEEPER)
        hang_up(copy);
    copy = copies_find(copies, seal->replica_id);
    if (copy) {
        copy->context = context;
        copy->owes_report = true;
        io_soon(io_of(copies), &copy->settle);
        return;
    }
    report_missing(context, seal->stream_id, seal->replica_id);
}

bool copy_park(struct copy *copy)
{
    const struct stream *stream = copy->stream;

    if (copy->role == ROLE_KEEPER) {
        hang_up(copy);
        return false;
    }
    if (!copy->is_intact)
        return stream->cut_state != CUT_LOGGING;
    return !stream_is_cutting(stream) && stream_is_final(stream);
}

struct copy *copies_find(const struct copies *copies, uint64_t epoch)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->stream->epoch == epoch)
            return copy;
    }
    return NULL;
}

struct copy *copies_find_owner(const struct copies *copies, uint64_t stream_id)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->stream_id == stream_id && copy->role == ROLE_OWNER)
            return copy;
    }
    return NULL;
}

void copy_set_context(struct copy *copy, struct owner_context *context)
{
    copy->context = context;
}

void copies_begin_session(struct copies *copies, const struct owner_context *context)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->context != context)
            continue;
        copy->is_named = copy->owes_report = false;
        if (copy->owner)
            owner_begin_session(copy->owner);
    }
}

void copies_end_sync(struct copies *copies, const struct owner_context *context)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->context == context && !copy->is_named)
            copy_drop(copy, NULL);
    }
}

bool copies_take_donor(struct copies *copies, struct link *link, uint64_t epoch)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        struct owner *heir = copy->owner;

        if (heir && heir->state == OWNER_RECOVERING && heir->roster.epoch == epoch) {
            supply_attach(&copy->supply, heir, link);
            return true;
        }
    }
    return false;
}

void copies_init(struct copies *copies)
{
    size_t capacity = copies->streams->pool.capacity;

    list_init(&copies->all);
    pool_init(&copies->pool, io_of(copies), sizeof(struct copy), capacity);
    pool_init(&copies->owners, io_of(copies), sizeof(struct owner), capacity);
    LIST_EACH (stream, &copies->streams->all, struct stream, link)
        copy_new(copies, stream);
}
