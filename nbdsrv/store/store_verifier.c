#include "nbdsrv/store/store_verifier.h"

#include "base/units.h"
#include "nbdsrv/store/new_store.h"

#include <errno.h>

enum {
    PAUSE_MS_MAX = 500,
    ACCEPT_MS = 3000, /* for the next connection to an NBD store */
};

static struct stream_table *table_of(const struct store_verifier *verifier)
{
    return verifier->state->table;
}

static uint64_t lease_ms(const struct store_verifier *verifier)
{
    return table_of(verifier)->members->conf->lease_ms;
}

static bool is_dirty(const struct store_verifier *verifier)
{
    return !list_is_empty(&verifier->volume->leases.streams);
}

static void look_soon(struct store_verifier *verifier)
{
    verifier->pause_ms = 0;
    io_timer_set(table_of(verifier)->io, &verifier->timer, 0);
}

static void look_later(struct store_verifier *verifier)
{
    struct io *io = table_of(verifier)->io;

    verifier->pause_ms =
        min_u64(2 * verifier->pause_ms + 1, min_u64(lease_ms(verifier) / 2, PAUSE_MS_MAX));
    io_timer_by(io, &verifier->timer, io_now_ms(io) + verifier->pause_ms);
}

/* Phases. */

/* Stops making the clients wait for this store, whether or not it has been found. */
static void settle(struct store_verifier *verifier)
{
    if (verifier->is_settled)
        return;
    verifier->is_settled = true;
    io_timer_cancel(table_of(verifier)->io, &verifier->opening_deadline);
    if (verifier->volume->is_withheld && !verifier->volume->is_unopened)
        stream_table_announce(table_of(verifier), verifier->volume);
    state_verifier_end_store_wait(verifier->state);
}

static void open_change_map(struct store_verifier *verifier)
{
    struct server_volume *volume = verifier->volume;

    change_map_open(&volume->changes,
                    &(struct map_origin){.previous_term = verifier->map_term,
                                         .term = io_random(volume->store.io),
                                         .change_time_ns = verifier->watch.change_time_ns,
                                         .least_sequence = verifier->mark.map_sequence});
}

static void enter(struct store_verifier *verifier, enum verifier_phase phase)
{
    struct server_volume *volume = verifier->volume;

    verifier->phase = phase;
    volume->is_blocked = phase == VERIFIER_BLOCKED;
    verifier->was_served |= phase == VERIFIER_SERVING;
    if (phase == VERIFIER_SERVING && volume->changes.state == MAP_CLOSED)
        open_change_map(verifier);
    store_hold(&volume->store, phase != VERIFIER_SERVING);
    leases_resume(&volume->leases);
    io_soon(volume->store.io, &volume->monitor.review);
    if (phase == VERIFIER_BLOCKED || phase == VERIFIER_SERVING)
        settle(verifier);
}

/* A served file may have had writes since any copy was made. Save that fact for a restart. */
static void block(struct store_verifier *verifier)
{
    if (verifier->was_served && verifier->record.identity.type == STORE_FILE &&
        !verifier->record.was_displaced && !verifier->volume->conf->read_only) {
        verifier->record.was_displaced = true;
        stream_table_save(table_of(verifier));
    }
    enter(verifier, VERIFIER_BLOCKED);
}

static void opening_timed_out(struct io_timer *timer)
{
    struct store_verifier *verifier = container_of(timer, struct store_verifier, opening_deadline);

    if (verifier->phase == VERIFIER_OPENING)
        enter(verifier, VERIFIER_BLOCKED);
    settle(verifier);
}

static void block_as_foreign(struct store_verifier *verifier, enum store_match match,
                             const char *reason)
{
    const struct conf_volume *conf = verifier->volume->conf;

    verifier->match = match;
    if (match == STORE_IS_UNFIT)
        health_set(&verifier->fault, HEALTH_FOREIGN,
                   "%s cannot be its backing store: %s. Fix that, or put the right one back",
                   conf->backing, reason);
    else
        health_set(&verifier->fault, HEALTH_FOREIGN,
                   "%s is not known to be its backing store: %s. Put the right one back. Or, if "
                   "this one really has the volume's data, run `deferctl accept store %s`",
                   conf->backing, reason, conf->name);
    block(verifier);
}

/* Every cache holds blocks of the former store. Ending the sessions drops those in the clients. */
static void replace(struct store_verifier *verifier, uint64_t size)
{
    struct server_volume *volume = verifier->volume;
    struct members *members = table_of(verifier)->members;

    store_monitor_forget(&volume->monitor);
    server_volume_drop_caches(volume, "its backing store has been replaced");
    for (size_t i = 0; i < members_count(members); i++)
        member_disconnect(&members->all[i]);
    if (size >= volume->info.size)
        return;
    /* A volume never shrinks under its users, so it gets a new id. */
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

/* Adopts the store. The state records it before anything is written to it. */
static void take(struct store_verifier *verifier, const struct store_facts *facts, bool is_replaced)
{
    struct server_volume *volume = verifier->volume;
    struct store_record record = {.identity = facts->identity};
    bool has_grown;

    if (is_replaced)
        replace(verifier, facts->size);
    if (facts->mark.volume_id != volume->info.id)
        record.former_mark = facts->mark.volume_id;
    has_grown = volume->store.backing->size > volume->wanted_size;
    verifier->fault.state = HEALTH_OK;
    verifier->is_accepting = false;
    if (is_replaced || has_grown || records_differ(&record, &verifier->record)) {
        verifier->record = record;
        volume->wanted_size = max_u64(volume->wanted_size, volume->store.backing->size);
        text_copy(volume->backing, sizeof volume->backing, volume->conf->backing_as_written);
        verifier->awaited_save = stream_table_save(table_of(verifier));
        if (verifier->phase != VERIFIER_SERVING)
            enter(verifier, VERIFIER_RECORDING);
    } else if (verifier->phase == VERIFIER_OPENING || verifier->phase == VERIFIER_BLOCKED) {
        enter(verifier, VERIFIER_RECORDING);
    }
    store_verifier_review(verifier);
}

static bool is_from_newer_state(const struct store_verifier *verifier,
                                const struct store_mark *mark)
{
    const struct stream_table *table = table_of(verifier);
    /* This process may itself have written the mark of a volume that it has served, or of a clone's
     * parent. */
    bool is_from_before = !verifier->was_served && mark->volume_id == verifier->volume->info.id;

    return mark->cluster_id == table->cluster_id &&
           mark->last_id > (is_from_before ? verifier->state->first_id : table->last_id);
}

/* Returns whether the volume has accepted this as its first store. */
static bool admit_first(struct store_verifier *verifier, const struct store_facts *facts)
{
    struct failure reason;

    if (!verifier->found(verifier, facts, &reason)) {
        block_as_foreign(verifier, STORE_IS_UNFIT, reason.text);
        return false;
    }
    verifier->awaited_save = stream_table_save(table_of(verifier));
    return true;
}

/* Returns whether the store may be used. `*is_replaced` is set only if the operator has accepted a
 * foreign store. */
static bool admit(struct store_verifier *verifier, const struct store_facts *facts,
                  bool *is_replaced)
{
    struct server_volume *volume = verifier->volume;
    struct store_expectation expected = {.conf = volume->conf,
                                         .info = &volume->info,
                                         .record = &verifier->record,
                                         .cluster_id = table_of(verifier)->cluster_id,
                                         .backing = volume->backing,
                                         .is_dirty = is_dirty(verifier),
                                         .was_served = verifier->was_served,
                                         .has_moved = verifier->has_moved};
    struct failure reason;
    enum store_match match;

    verifier->mark = facts->mark;
    *is_replaced = false;
    if (volume->is_unopened && !admit_first(verifier, facts))
        return false;
    match = identity_judge(&expected, facts, &reason);
    if (is_from_newer_state(verifier, &facts->mark))
        state_verifier_dispute(verifier->state, TRUST_OLDER_THAN_STORE, volume->conf->name, 0,
                               facts->mark.last_id);
    *is_replaced = match == STORE_IS_FOREIGN && verifier->is_accepting;
    if (match == STORE_IS_COPY || *is_replaced)
        diag(volume->store.io, DIAG_WARNING, "volume %s: taking %s as its backing store, %s",
             volume->conf->name, volume->conf->backing,
             *is_replaced ? "as the operator asked" : "though it is a copy or was restored");
    if (match == STORE_IS_COPY)
        server_volume_drop_caches(volume, "its backing store is a copy or was restored");
    if (match <= STORE_IS_COPY || *is_replaced)
        return true;
    verifier->is_accepting = false;
    block_as_foreign(verifier, match, reason.text);
    return false;
}

/* NBD stores. */

static enum store_match judge_mismatch(const struct store_verifier *verifier)
{
    const struct server_volume *volume = verifier->volume;
    uint64_t size = volume->store.backing->refused_size;

    return size > volume->info.size || (size > 0 && !is_dirty(verifier)) ? STORE_IS_FOREIGN
                                                                         : STORE_IS_UNFIT;
}

static void look_at_nbd(struct store_verifier *verifier)
{
    struct backing *backing = verifier->volume->store.backing;
    bool is_replaced;

    /* The operator accepted the store that was there at the time, and no later one. */
    if (verifier->is_accepting && backing->connection != BACKING_CONNECTED &&
        io_now_ms(table_of(verifier)->io) >= verifier->accepted_ms + ACCEPT_MS) {
        verifier->is_accepting = false;
        backing->size = verifier->volume->wanted_size;
    }
    if (backing->connection == BACKING_MISMATCHED) {
        block_as_foreign(verifier, judge_mismatch(verifier), backing->cause);
    } else if (backing->connection == BACKING_AWAY) {
        verifier->fault.state = HEALTH_OK; /* the monitor says why */
        if (verifier->phase != VERIFIER_SERVING)
            enter(verifier, VERIFIER_BLOCKED);
    } else if (backing->connection == BACKING_CONNECTED && verifier->phase <= VERIFIER_BLOCKED) {
        struct store_facts facts = {.identity.type = STORE_NBD, .size = backing->size};
        bool is_accepting = verifier->is_accepting;

        if (admit(verifier, &facts, &is_replaced))
            take(verifier, &facts, is_accepting);
    }
    look_later(verifier);
}

/* Files and devices. */

static bool needs_mark(const struct store_verifier *verifier)
{
    const struct server_volume *volume = verifier->volume;

    /* A state that may yet be disputed must leave no trace on the store. */
    return verifier->phase == VERIFIER_SERVING && verifier->record.identity.type == STORE_FILE &&
           !volume->conf->read_only && !verifier->cannot_mark && volume->is_announced &&
           members_may_serve(table_of(verifier)->members) &&
           (verifier->mark.volume_id != volume->info.id ||
            verifier->mark.last_id < volume->stream_change_id ||
            verifier->mark.map_sequence < store_watch_sequence(&verifier->watch));
}

static void marked(struct store_verifier *verifier, int result)
{
    /* If the store cannot be marked, its inode alone identifies it until it is opened again. */
    verifier->cannot_mark = result < 0 && result != -ENOSPC && result != -EDQUOT && result != -EIO;
    if (result == 0)
        verifier->mark = verifier->job.facts.mark;
    else if (verifier->cannot_mark)
        diag(verifier->volume->store.io, DIAG_INFO, "volume %s: %s; it is known by its inode alone",
             verifier->volume->conf->name, verifier->job.failure.text);
}

/* The old descriptor stays open, so that a deleted file can still be rescued. */
static void block_as_missing(struct store_verifier *verifier, int result)
{
    struct store *store = &verifier->volume->store;

    verifier->is_accepting = false;
    health_set(&verifier->fault, HEALTH_MISSING,
               "its backing store is missing: %s. It is served once that is fixed, as by "
               "mounting its file system",
               verifier->job.failure.text);
    if (strcmp(verifier->volume->backing, verifier->volume->conf->backing_as_written) != 0)
        failure_append(&verifier->fault.advice,
                       "`backing` was \"%s\", and the volume may have dirty data for that",
                       verifier->volume->backing);
    block(verifier);
    /* After a remount, the old descriptor may hold the conflicting lock. */
    if (result == -EBUSY && store_is_quiet(store)) {
        store->backing->close(store->backing);
        verifier->handle = -1;
    }
}

static void inspected(struct store_verifier *verifier)
{
    const struct store_job *job = &verifier->job;
    struct store *store = &verifier->volume->store;
    bool is_replaced, is_usable = admit(verifier, &job->facts, &is_replaced);

    if (is_usable && (job->is_new || is_replaced) && !store_is_quiet(store)) {
        enter(verifier, VERIFIER_BLOCKED);
        is_usable = false;
    }
    if (job->is_new && !is_usable)
        io_close_store(store->io, job->disk.handle);
    if (!is_usable)
        return;
    if (job->is_new && verifier->was_served && !verifier->volume->conf->exclusive_backing)
        server_volume_drop_caches(
            verifier->volume, "its backing store had to be opened again; see `exclusive_backing`");
    if (!store_watch_end_inspection(&verifier->watch, &job->facts))
        server_volume_drop_caches(verifier->volume, "something else has changed its backing store");
    if (job->is_new) {
        backing_file_use(store->backing, &job->disk);
        verifier->handle = job->disk.handle;
        verifier->cannot_mark = false;
    }
    verifier->seen_size = job->facts.size;
    if (is_replaced)
        store->backing->size = job->facts.size;
    take(verifier, &job->facts, is_replaced);
}

static void job_done(struct store_job *job, int result)
{
    struct store_verifier *verifier = container_of(job, struct store_verifier, job);

    verifier->is_busy = false;
    if (job->action == STORE_INSPECT) {
        verifier->ended_inspections = verifier->begun_inspections;
        io_soon(table_of(verifier)->io, table_of(verifier)->watcher);
    }
    if (job->action == STORE_MARK)
        marked(verifier, result);
    else if (result < 0)
        block_as_missing(verifier, result);
    else
        inspected(verifier);
    /* A mark that has failed is tried again only after the next inspection. */
    if (result == 0 && job->action == STORE_MARK)
        store_verifier_review(verifier);
    look_later(verifier);
}

/* A disk cache would keep a write that is only in the page cache for longer than the store does. */
static bool may_be_in_disk_caches(const struct store_verifier *verifier)
{
    const struct conf *conf = table_of(verifier)->members->conf;
    bool has_disk_cache = false;

    for (size_t i = 0; i < conf->client_count; i++)
        has_disk_cache |= conf->clients[i].disk_cache[0] != '\0';
    return has_disk_cache && verifier->volume->conf->use_disk_cache;
}

static void submit(struct store_verifier *verifier, enum store_action action)
{
    const struct server_volume *volume = verifier->volume;
    bool is_own_mark = verifier->mark.volume_id == volume->info.id;

    verifier->job = (struct store_job){
        .done = job_done,
        .action = action,
        .path = volume->conf->backing,
        .flags = new_store_open_flags(volume->conf, volume->is_unopened && verifier->may_create),
        .create_bytes = volume->conf->size,
        .handle = verifier->handle,
        .drops_page_cache = verifier->handle < 0 && may_be_in_disk_caches(verifier),
        .facts.mark = {table_of(verifier)->cluster_id, volume->info.id,
                       max_u64(volume->stream_change_id, is_own_mark ? verifier->mark.last_id : 0),
                       max_u64(verifier->mark.map_sequence,
                               store_watch_sequence(&verifier->watch))},
    };
    if (action == STORE_MARK)
        store_watch_note_marking(&verifier->watch);
    else
        verifier->job.wants_change_time = store_watch_begin_inspection(&verifier->watch);
    verifier->is_busy = true;
    verifier->begun_inspections += action == STORE_INSPECT;
    verifier->job_since_ms = io_now_ms(volume->store.io);
    verifier->driver->submit(verifier->driver, &verifier->job);
}

static void look(struct io_timer *timer)
{
    struct store_verifier *verifier = container_of(timer, struct store_verifier, timer);

    if (verifier->volume->conf->backing_kind == BACKING_NBD)
        look_at_nbd(verifier);
    else if (!verifier->is_busy)
        submit(verifier, STORE_INSPECT);
}

/* The verifier's interface. */

void store_verifier_review(struct store_verifier *verifier)
{
    if (verifier->phase == VERIFIER_RECORDING &&
        stream_table_has_saved(table_of(verifier), verifier->awaited_save))
        enter(verifier, VERIFIER_SERVING);
    if (!verifier->is_busy && needs_mark(verifier))
        submit(verifier, STORE_MARK);
}

uint64_t store_verifier_inspect(struct store_verifier *verifier)
{
    look_soon(verifier);
    return verifier->begun_inspections + 1;
}

int store_verifier_accept(struct store_verifier *verifier, struct failure *outcome)
{
    struct server_volume *volume = verifier->volume;
    struct backing *backing = volume->store.backing;

    if (volume->conf->backing_kind == BACKING_NBD)
        look_at_nbd(verifier);
    if (verifier->phase == VERIFIER_OPENING || verifier->phase == VERIFIER_RECORDING)
        return -EBUSY;
    if (verifier->fault.state != HEALTH_FOREIGN || verifier->match == STORE_IS_UNFIT) {
        failure_set(outcome, "volume %s: nothing was changed, as %s", volume->conf->name,
                    verifier->fault.state != HEALTH_OK ? verifier->fault.advice.text
                                                       : "its backing store is not in doubt");
        return -ENOENT;
    }
    verifier->is_accepting = true;
    verifier->accepted_ms = io_now_ms(volume->store.io);
    if (backing->connection == BACKING_MISMATCHED)
        backing->size = backing->refused_size;
    look_soon(verifier);
    failure_set(outcome, "volume %s: accepting %s", volume->conf->name, volume->conf->backing);
    return 0;
}

void store_verifier_accept_former_mark(struct store_verifier *verifier)
{
    const struct store_mark *mark = &verifier->mark;
    struct failure outcome;

    if (mark->volume_id && mark->cluster_id != table_of(verifier)->cluster_id &&
        volume_id_fits(mark->volume_id, verifier->volume->conf->name))
        store_verifier_accept(verifier, &outcome);
}

bool store_verifier_park(struct store_verifier *verifier)
{
    struct server_volume *volume = verifier->volume;

    if (volume->changes.state != MAP_ACTIVE || verifier->phase != VERIFIER_SERVING ||
        verifier->record.identity.type != STORE_FILE)
        return true;
    store_hold(&volume->store, true);
    if (!verifier->is_busy && !needs_mark(verifier) && store_watch_is_current(&verifier->watch))
        return true;
    if (store_is_quiet(&volume->store))
        look_soon(verifier);
    return false;
}

bool store_verifiers_have_served(const struct server_volumes *volumes)
{
    for (size_t i = 0; i < volumes->count; i++) {
        if (!volumes->all[i].verifier->was_served)
            return false;
    }
    return true;
}

static void examine(void *user, struct health *health)
{
    const struct store_verifier *verifier = user;
    const struct server_volume *volume = verifier->volume;
    uint64_t wait_ms = io_now_ms(volume->store.io) - verifier->job_since_ms;
    bool is_connecting = volume->store.backing->connection == BACKING_CONNECTING;

    if ((verifier->is_busy || is_connecting) && wait_ms >= lease_ms(verifier))
        health_set(health, HEALTH_HUNG, "its backing store %s has not answered for %s; check it",
                   volume->conf->backing, duration_text(round_down(wait_ms, 100)).text);
    else if (verifier->phase == VERIFIER_BLOCKED)
        *health = verifier->fault;
    else if (verifier->phase == VERIFIER_RECORDING && verifier->is_settled)
        health_set(health, HEALTH_AWAY, "its backing store is used once the state is saved");
}

static uint64_t inspect_for_drain(void *user)
{
    return store_verifier_inspect(user);
}

static bool has_inspected_for_drain(void *user, uint64_t number)
{
    return store_verifier_has_inspected(user, number);
}

void store_verifier_start(struct store_verifier *verifier)
{
    struct io *io = table_of(verifier)->io;

    verifier->volume->monitor.examine = examine;
    verifier->volume->monitor.user = verifier;
    if (verifier->volume->conf->backing_kind == BACKING_FILE) {
        verifier->volume->drain_flush.inspect = inspect_for_drain;
        verifier->volume->drain_flush.has_inspected = has_inspected_for_drain;
        verifier->volume->drain_flush.user = verifier;
    }
    verifier->watch.map = &verifier->volume->changes;
    verifier->timer.fire = look;
    verifier->opening_deadline.fire = opening_timed_out;
    verifier->job_since_ms = io_now_ms(io);
    state_verifier_await_store(verifier->state);
    io_timer_set(io, &verifier->opening_deadline, verifier->job_since_ms + lease_ms(verifier));
    enter(verifier, VERIFIER_OPENING);
    look_soon(verifier);
}
