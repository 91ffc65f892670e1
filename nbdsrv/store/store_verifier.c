#include "nbdsrv/store/store_verifier.h"

#include "base/units.h"
#include "nbdsrv/store/new_store.h"

#include <errno.h>

enum {
    PAUSE_MS_MAX = 500,
    ACCEPT_MS = 3000, /* for the next connection to an NBD store */
};

static struct registry *registry_of(const struct store_guard *guard)
{
    return guard->state->registry;
}

static uint64_t lease_ms(const struct store_guard *guard)
{
    return registry_of(guard)->members->conf->lease_ms;
}

static bool is_dirty(const struct store_guard *guard)
{
    return !list_is_empty(&guard->volume->leases.streams);
}

static void look_soon(struct store_guard *guard)
{
    guard->pause_ms = 0;
    io_timer_set(registry_of(guard)->io, &guard->timer, 0);
}

static void look_later(struct store_guard *guard)
{
    struct io *io = registry_of(guard)->io;

    guard->pause_ms = min_u64(2 * guard->pause_ms + 1, min_u64(lease_ms(guard) / 2, PAUSE_MS_MAX));
    io_timer_by(io, &guard->timer, io_now_ms(io) + guard->pause_ms);
}

/* Phases. */

/* The clients need not wait for this store any longer, whatever has become of it. */
static void settle(struct store_guard *guard)
{
    if (guard->is_settled)
        return;
    guard->is_settled = true;
    io_timer_cancel(registry_of(guard)->io, &guard->opening_deadline);
    if (guard->volume->is_withheld && !guard->volume->is_unopened)
        registry_announce(registry_of(guard), guard->volume);
    state_guard_end_store_wait(guard->state);
}

static void enter(struct store_guard *guard, enum guard_phase phase)
{
    struct server_volume *volume = guard->volume;

    guard->phase = phase;
    volume->is_blocked = phase == GUARD_BLOCKED;
    guard->was_served |= phase == GUARD_SERVING;
    store_hold(&volume->store, phase != GUARD_SERVING);
    leases_resume(&volume->leases);
    io_soon(volume->store.io, &volume->monitor.review);
    if (phase == GUARD_BLOCKED || phase == GUARD_SERVING)
        settle(guard);
}

/* Writes may have gone to the old file since a copy was made, and a restart must not forget that.
 */
static void block(struct store_guard *guard)
{
    if (guard->was_served && guard->record.identity.type == STORE_FILE &&
        !guard->record.was_displaced && !guard->volume->conf->read_only) {
        guard->record.was_displaced = true;
        registry_save(registry_of(guard));
    }
    enter(guard, GUARD_BLOCKED);
}

static void opening_timed_out(struct io_timer *timer)
{
    struct store_guard *guard = container_of(timer, struct store_guard, opening_deadline);

    if (guard->phase == GUARD_OPENING)
        enter(guard, GUARD_BLOCKED);
    settle(guard);
}

static void block_as_foreign(struct store_guard *guard, enum store_verdict verdict,
                             const char *reason)
{
    const struct conf_volume *conf = guard->volume->conf;

    guard->verdict = verdict;
    if (verdict == STORE_IS_UNFIT)
        health_set(&guard->fault, HEALTH_FOREIGN,
                   "%s cannot be its backing store: %s. Mend that, or put the right one back",
                   conf->backing, reason);
    else
        health_set(&guard->fault, HEALTH_FOREIGN,
                   "%s is not known to be its backing store: %s. Put the right one back. Or, if "
                   "this one really has the volume's data, run `deferctl accept store %s`",
                   conf->backing, reason, conf->name);
    block(guard);
}

/* Every cache holds blocks of the former store, and a new session drops them. */
static void replace(struct store_guard *guard, uint64_t size)
{
    struct server_volume *volume = guard->volume;
    struct members *members = registry_of(guard)->members;

    monitor_forget(&volume->monitor);
    reads_forget(&volume->reads, RANGE_ALL);
    for (size_t i = 0; i < members_count(members); i++)
        member_disconnect(&members->all[i]);
    if (size >= volume->info.size)
        return;
    /* A volume never shrinks under its users, so this becomes another one. */
    server_volume_withdraw(volume);
    server_volume_identify(
        volume,
        (struct volume_info){.id = volume_id_make(volume->conf->name, io_random(volume->store.io)),
                             .size = size});
}

static bool records_differ(const struct store_record *a, const struct store_record *b)
{
    return a->identity.type != b->identity.type || a->identity.inode != b->identity.inode ||
           a->identity.birth_ns != b->identity.birth_ns ||
           strcmp(a->identity.serial, b->identity.serial) != 0 ||
           a->former_mark != b->former_mark || a->was_displaced != b->was_displaced;
}

/* The state names the store before anything is written to it. */
static void take(struct store_guard *guard, const struct store_facts *facts, bool is_replaced)
{
    struct server_volume *volume = guard->volume;
    struct store_record record = {.identity = facts->identity};
    bool has_grown;

    if (is_replaced)
        replace(guard, facts->size);
    if (facts->mark.volume_id != volume->info.id)
        record.former_mark = facts->mark.volume_id;
    has_grown = volume->store.backing->size > volume->wanted_size;
    guard->fault.state = HEALTH_OK;
    guard->is_accepting = false;
    if (is_replaced || has_grown || records_differ(&record, &guard->record)) {
        guard->record = record;
        volume->wanted_size = max_u64(volume->wanted_size, volume->store.backing->size);
        text_copy(volume->backing, sizeof volume->backing, volume->conf->backing_as_written);
        guard->awaited_save = registry_save(registry_of(guard));
        if (guard->phase != GUARD_SERVING)
            enter(guard, GUARD_RECORDING);
    } else if (guard->phase == GUARD_OPENING || guard->phase == GUARD_BLOCKED) {
        enter(guard, GUARD_RECORDING);
    }
    store_guard_review(guard);
}

static bool is_from_newer_state(const struct store_guard *guard, const struct store_mark *mark)
{
    const struct registry *registry = registry_of(guard);
    /* This process may have written that of a volume which it has served, or of a clone's parent.
     */
    bool is_from_before = !guard->was_served && mark->volume_id == guard->volume->info.id;

    return mark->cluster_id == registry->cluster_id &&
           mark->epoch > (is_from_before ? guard->state->first_epoch : registry->epoch);
}

/* Returns whether the volume has taken it for its first store. */
static bool admit_first(struct store_guard *guard, const struct store_facts *facts)
{
    struct failure reason;

    if (!guard->found(guard, facts, &reason)) {
        block_as_foreign(guard, STORE_IS_UNFIT, reason.text);
        return false;
    }
    guard->awaited_save = registry_save(registry_of(guard));
    return true;
}

/* Returns whether the store may be used. `*is_replaced`: only on the operator's word. */
static bool admit(struct store_guard *guard, const struct store_facts *facts, bool *is_replaced)
{
    struct server_volume *volume = guard->volume;
    struct store_expectation expected = {.conf = volume->conf,
                                         .info = &volume->info,
                                         .record = &guard->record,
                                         .cluster_id = registry_of(guard)->cluster_id,
                                         .backing = volume->backing,
                                         .is_dirty = is_dirty(guard),
                                         .was_served = guard->was_served,
                                         .has_moved = guard->has_moved};
    struct failure reason;
    enum store_verdict verdict;

    guard->mark = facts->mark;
    *is_replaced = false;
    if (volume->is_unopened && !admit_first(guard, facts))
        return false;
    verdict = identity_judge(&expected, facts, &reason);
    if (is_from_newer_state(guard, &facts->mark))
        state_guard_dispute(guard->state, TRUST_OLDER_THAN_STORE, volume->conf->name, 0,
                            facts->mark.epoch);
    *is_replaced = verdict == STORE_IS_FOREIGN && guard->is_accepting;
    if (verdict == STORE_IS_COPY || *is_replaced)
        diag(volume->store.io, DIAG_WARNING, "volume %s: taking %s as its backing store, %s",
             volume->conf->name, volume->conf->backing,
             *is_replaced ? "as the operator asked" : "though it is a copy or was restored");
    if (verdict <= STORE_IS_COPY || *is_replaced)
        return true;
    guard->is_accepting = false;
    block_as_foreign(guard, verdict, reason.text);
    return false;
}

/* NBD stores. */

static enum store_verdict judge_mismatch(const struct store_guard *guard)
{
    const struct server_volume *volume = guard->volume;
    uint64_t size = volume->store.backing->refused_size;

    return size > volume->info.size || (size > 0 && !is_dirty(guard)) ? STORE_IS_FOREIGN
                                                                      : STORE_IS_UNFIT;
}

static void look_at_nbd(struct store_guard *guard)
{
    struct backing *backing = guard->volume->store.backing;
    bool is_replaced;

    /* The operator's word is for the store that was there at the time, and no later one. */
    if (guard->is_accepting && backing->connection != BACKING_CONNECTED &&
        io_now_ms(registry_of(guard)->io) >= guard->accepted_ms + ACCEPT_MS) {
        guard->is_accepting = false;
        backing->size = guard->volume->wanted_size;
    }
    if (backing->connection == BACKING_MISMATCHED) {
        block_as_foreign(guard, judge_mismatch(guard), backing->cause);
    } else if (backing->connection == BACKING_AWAY) {
        guard->fault.state = HEALTH_OK; /* the monitor says why */
        if (guard->phase != GUARD_SERVING)
            enter(guard, GUARD_BLOCKED);
    } else if (backing->connection == BACKING_CONNECTED && guard->phase <= GUARD_BLOCKED) {
        struct store_facts facts = {.identity.type = STORE_NBD, .size = backing->size};
        bool is_accepting = guard->is_accepting;

        if (admit(guard, &facts, &is_replaced))
            take(guard, &facts, is_accepting);
    }
    look_later(guard);
}

/* Files and devices. */

static bool needs_mark(const struct store_guard *guard)
{
    const struct server_volume *volume = guard->volume;

    /* A state that may yet be disputed must leave no trace on the store. */
    return guard->phase == GUARD_SERVING && guard->record.identity.type == STORE_FILE &&
           !volume->conf->read_only && !guard->cannot_mark && volume->is_announced &&
           members_may_serve(registry_of(guard)->members) &&
           (guard->mark.volume_id != volume->info.id || guard->mark.epoch < volume->stream_epoch);
}

static void marked(struct store_guard *guard, int result)
{
    /* Then the record's inode has to do, until the store is opened again. */
    guard->cannot_mark = result < 0 && result != -ENOSPC && result != -EDQUOT && result != -EIO;
    if (result == 0)
        guard->mark = guard->job.facts.mark;
    else if (guard->cannot_mark)
        diag(guard->volume->store.io, DIAG_INFO, "volume %s: %s; it is known by its inode alone",
             guard->volume->conf->name, guard->job.failure.text);
}

/* Its old descriptor stays open meanwhile, so that a file that was deleted can still be rescued. */
static void block_as_missing(struct store_guard *guard, int result)
{
    struct store *store = &guard->volume->store;

    guard->is_accepting = false;
    health_set(&guard->fault, HEALTH_MISSING,
               "its backing store is missing: %s. It is served once that is mended, as by "
               "mounting its file system",
               guard->job.failure.text);
    if (strcmp(guard->volume->backing, guard->volume->conf->backing_as_written) != 0)
        failure_append(&guard->fault.advice,
                       "`backing` was \"%s\", and the volume may have dirty data for that",
                       guard->volume->backing);
    block(guard);
    /* After a remount, the lock that is in the way may be that descriptor's. */
    if (result == -EBUSY && store_is_quiet(store)) {
        store->backing->close(store->backing);
        guard->handle = -1;
    }
}

static void inspected(struct store_guard *guard)
{
    const struct store_job *job = &guard->job;
    struct store *store = &guard->volume->store;
    bool is_replaced, is_usable = admit(guard, &job->facts, &is_replaced);

    if (is_usable && (job->is_new || is_replaced) && !store_is_quiet(store)) {
        enter(guard, GUARD_BLOCKED);
        is_usable = false;
    }
    if (job->is_new && !is_usable)
        io_close_store(store->io, job->disk.handle);
    if (!is_usable)
        return;
    if (job->is_new) {
        backing_file_use(store->backing, &job->disk);
        guard->handle = job->disk.handle;
        guard->cannot_mark = false;
    }
    guard->seen_size = job->facts.size;
    if (is_replaced)
        store->backing->size = job->facts.size;
    take(guard, &job->facts, is_replaced);
}

static void job_done(struct store_job *job, int result)
{
    struct store_guard *guard = container_of(job, struct store_guard, job);

    guard->is_busy = false;
    if (job->action == STORE_INSPECT) {
        guard->ended_inspections = guard->begun_inspections;
        io_soon(registry_of(guard)->io, registry_of(guard)->watcher);
    }
    if (job->action == STORE_MARK)
        marked(guard, result);
    else if (result < 0)
        block_as_missing(guard, result);
    else
        inspected(guard);
    /* A mark that has failed is tried again only after the next inspection. */
    if (result == 0 && job->action == STORE_MARK)
        store_guard_review(guard);
    look_later(guard);
}

static void submit(struct store_guard *guard, enum store_action action)
{
    const struct server_volume *volume = guard->volume;
    bool is_own_mark = guard->mark.volume_id == volume->info.id;

    guard->job = (struct store_job){
        .done = job_done,
        .action = action,
        .path = volume->conf->backing,
        .flags = new_store_open_flags(volume->conf, volume->is_unopened && guard->may_create),
        .create_bytes = volume->conf->size,
        .handle = guard->handle,
        .facts.mark = {registry_of(guard)->cluster_id, volume->info.id,
                       max_u64(volume->stream_epoch, is_own_mark ? guard->mark.epoch : 0)},
    };
    guard->is_busy = true;
    guard->begun_inspections += action == STORE_INSPECT;
    guard->job_since_ms = io_now_ms(volume->store.io);
    guard->driver->submit(guard->driver, &guard->job);
}

static void look(struct io_timer *timer)
{
    struct store_guard *guard = container_of(timer, struct store_guard, timer);

    if (guard->volume->conf->backing_kind == BACKING_NBD)
        look_at_nbd(guard);
    else if (!guard->is_busy)
        submit(guard, STORE_INSPECT);
}

/* The whole. */

void store_guard_review(struct store_guard *guard)
{
    if (guard->phase == GUARD_RECORDING &&
        registry_has_saved(registry_of(guard), guard->awaited_save))
        enter(guard, GUARD_SERVING);
    if (!guard->is_busy && needs_mark(guard))
        submit(guard, STORE_MARK);
}

uint64_t store_guard_inspect(struct store_guard *guard)
{
    look_soon(guard);
    return guard->begun_inspections + 1;
}

int store_guard_accept(struct store_guard *guard, struct failure *outcome)
{
    struct server_volume *volume = guard->volume;
    struct backing *backing = volume->store.backing;

    if (volume->conf->backing_kind == BACKING_NBD)
        look_at_nbd(guard);
    if (guard->phase == GUARD_OPENING || guard->phase == GUARD_RECORDING)
        return -EBUSY;
    if (guard->fault.state != HEALTH_FOREIGN || guard->verdict == STORE_IS_UNFIT) {
        failure_set(outcome, "volume %s: nothing was changed, as %s", volume->conf->name,
                    guard->fault.state != HEALTH_OK ? guard->fault.advice.text
                                                    : "its backing store is not in doubt");
        return -ENOENT;
    }
    guard->is_accepting = true;
    guard->accepted_ms = io_now_ms(volume->store.io);
    if (backing->connection == BACKING_MISMATCHED)
        backing->size = backing->refused_size;
    look_soon(guard);
    failure_set(outcome, "volume %s: accepting %s", volume->conf->name, volume->conf->backing);
    return 0;
}

void store_guard_accept_former_mark(struct store_guard *guard)
{
    const struct store_mark *mark = &guard->mark;
    struct failure outcome;

    if (mark->volume_id && mark->cluster_id != registry_of(guard)->cluster_id &&
        volume_id_fits(mark->volume_id, guard->volume->conf->name))
        store_guard_accept(guard, &outcome);
}

bool store_guards_have_served(const struct server_volumes *volumes)
{
    for (size_t i = 0; i < volumes->count; i++) {
        if (!volumes->all[i].guard->was_served)
            return false;
    }
    return true;
}

static void examine(void *user, struct health *health)
{
    const struct store_guard *guard = user;
    const struct server_volume *volume = guard->volume;
    uint64_t wait_ms = io_now_ms(volume->store.io) - guard->job_since_ms;
    bool is_connecting = volume->store.backing->connection == BACKING_CONNECTING;

    if ((guard->is_busy || is_connecting) && wait_ms >= lease_ms(guard))
        health_set(health, HEALTH_HUNG, "its backing store %s has not answered for %s; check it",
                   volume->conf->backing, duration_text(round_down(wait_ms, 100)).text);
    else if (guard->phase == GUARD_BLOCKED)
        *health = guard->fault;
    else if (guard->phase == GUARD_RECORDING && guard->is_settled)
        health_set(health, HEALTH_AWAY, "its backing store is used once the state is saved");
}

static uint64_t inspect_for_drain(void *user)
{
    return store_guard_inspect(user);
}

static bool has_inspected_for_drain(void *user, uint64_t number)
{
    return store_guard_has_inspected(user, number);
}

void store_guard_start(struct store_guard *guard)
{
    struct io *io = registry_of(guard)->io;

    guard->volume->monitor.examine = examine;
    guard->volume->monitor.user = guard;
    if (guard->volume->conf->backing_kind == BACKING_FILE) {
        guard->volume->barrier.inspect = inspect_for_drain;
        guard->volume->barrier.has_inspected = has_inspected_for_drain;
        guard->volume->barrier.user = guard;
    }
    guard->timer.fire = look;
    guard->opening_deadline.fire = opening_timed_out;
    guard->job_since_ms = io_now_ms(io);
    state_guard_await_store(guard->state);
    io_timer_set(io, &guard->opening_deadline, guard->job_since_ms + lease_ms(guard));
    enter(guard, GUARD_OPENING);
    look_soon(guard);
}
