#include "nbdsrv/state/state_verifier.h"

#include "base/units.h"

#include <errno.h>
#include <stdio.h>

/* Beyond any epoch that the lost state can have handed out and no witness has seen. */
#define EPOCH_LEAP ((uint64_t)1 << 28)

static const struct conf_volume *ceph_volume(const struct state_guard *guard)
{
    return guard->registry->members->authority->volume;
}

static void describe_dispute(const struct state_guard *guard, struct health *health)
{
    static const char *const evidence[][2] = {
        [TRUST_NEW_IMAGE] = {"this server knew another record for volume ", ""},
        [TRUST_FOREIGN_TO_CLIENT] = {"client ", " knows another one"},
        [TRUST_FOREIGN_TO_STORE] = {"the store of volume ", " has the mark of another one"},
        [TRUST_OLDER_THAN_STORE] = {"the store of volume ", " has the mark of a newer one"},
        [TRUST_OLDER_THAN_CLIENT] = {"client ", " knows a newer one"},
    };
    const struct trust *trust = &guard->trust;
    const struct conf_volume *volume = ceph_volume(guard);
    const char *server = guard->registry->members->all[0].name;

    health_set(health, HEALTH_DISPUTED,
               "the %s %s is %s, so %s cannot know what is dirty: %s%s%s. %s. Only if that is "
               "lost for good, run `deferctl accept %s %s`, which gives up what was not destaged",
               volume ? "record of" : "state in", guard->place,
               trust->level >= TRUST_OLDER_THAN_STORE ? "an old copy" : "empty or foreign", server,
               evidence[trust->level][0], trust->witness, evidence[trust->level][1],
               volume ? "Put the image back with its current record, or start all clients if the "
                        "volume was drained"
                      : "Stop nbdsrv, mount or restore the current `state_dir`, and start it again",
               volume ? "store" : "state", volume ? volume->name : server);
    if (trust->level == TRUST_FOREIGN_TO_CLIENT)
        failure_append(&health->advice,
                       "if this is the right state, it is enough to restart that client, with its "
                       "log moved away if it is refused again");
}

/* NULL once all have agreed. */
static const struct member *find_unheard(const struct state_guard *guard)
{
    const struct members *members = guard->registry->members;

    for (size_t i = *guard->has_holder ? 0 : 1; i < members_count(members); i++) {
        if (!members->all[i].has_agreed)
            return &members->all[i];
    }
    return NULL;
}

static void confirm(struct state_guard *guard)
{
    if (trust_is_disputed(&guard->trust)) {
        diag(guard->registry->io, DIAG_INFO,
             "no client disputes the state in %s any more, so it is served", guard->place);
        guard->trust = (struct trust){0};
    }
    guard->trust.level = TRUST_CONFIRMED;
    if (!ceph_volume(guard))
        registry_save(guard->registry);
}

static void review(struct io_task *task)
{
    struct state_guard *guard = container_of(task, struct state_guard, review);
    struct registry *registry = guard->registry;

    if (!members_have_mandate(registry->members))
        return;
    if (!find_unheard(guard) && guard->opening_count == 0) {
        guard->is_listening = false;
        if (guard->trust.level != TRUST_CONFIRMED && guard->trust.level <= TRUST_FOREIGN_TO_CLIENT)
            confirm(guard);
    }
    if (!guard->is_listening && !trust_is_disputed(&guard->trust) &&
        registry_has_saved(registry, guard->awaited_save))
        members_set_paused(registry->members, false);
    if (guard->watcher)
        io_soon(registry->io, guard->watcher);
}

void state_guard_await_store(struct state_guard *guard)
{
    guard->opening_count++;
}

void state_guard_end_store_wait(struct state_guard *guard)
{
    guard->opening_count--;
    state_guard_review(guard);
}

void state_guard_review(struct state_guard *guard)
{
    io_soon(guard->registry->io, &guard->review);
}

static void deadline_passed(struct io_timer *timer)
{
    struct state_guard *guard = container_of(timer, struct state_guard, deadline);

    guard->is_listening = false;
    state_guard_review(guard);
}

void state_guard_begin(struct state_guard *guard, struct trust trust, bool listens)
{
    io_timer_cancel(guard->registry->io, &guard->deadline);
    guard->trust = trust;
    guard->first_epoch = guard->registry->epoch;
    guard->is_listening = listens;
    guard->awaited_save = 0;
    members_set_paused(guard->registry->members, listens || trust_is_disputed(&trust));
    if (trust_is_disputed(&trust)) {
        struct health health;

        describe_dispute(guard, &health);
        diag(guard->registry->io, DIAG_ERROR, "%s", health.advice.text);
    }
}

void state_guard_listen(struct state_guard *guard)
{
    struct io *io = guard->registry->io;

    if (guard->is_listening)
        io_timer_set(io, &guard->deadline,
                     io_now_ms(io) + lease_with_margin(guard->registry->members->conf->lease_ms));
    state_guard_review(guard);
}

void state_guard_dispute(struct state_guard *guard, enum trust_level level, const char *witness,
                         uint64_t other_id, uint64_t epoch)
{
    struct trust *trust = &guard->trust;
    struct health health;

    trust->newest_epoch = max_u64(trust->newest_epoch, epoch);
    if (other_id)
        trust->other_id = other_id;
    if (level <= trust->level)
        return;
    trust->level = level;
    text_copy(trust->witness, NAME_BYTES, witness);
    describe_dispute(guard, &health);
    diag(guard->registry->io, DIAG_ERROR, "%s", health.advice.text);
    members_set_paused(guard->registry->members, true);
    registry_save(guard->registry);
    state_guard_review(guard);
}

void state_guard_hear_stranger(struct state_guard *guard, const char *client, uint64_t other_id,
                               bool is_rejoining)
{
    const struct trust *trust = &guard->trust;

    member_note_disagreement(members_find(guard->registry->members, client));
    /* A log that was left over from another cluster must not stop this one. */
    if (trust->level != TRUST_CONFIRMED || (is_rejoining && other_id != trust->other_id))
        state_guard_dispute(guard, TRUST_FOREIGN_TO_CLIENT, client, other_id, 0);
}

/* An old state's streams may have been closed since, and their blocks overwritten. */
static void give_up_streams(struct registry *registry)
{
    LIST_EACH (stream, &registry->streams, struct open_stream, link)
        registry_abandon(registry, stream);
    /* The lost state may have counted losses too. No client may take this one for those. */
    for (size_t i = 0; i < registry->volumes->count; i++)
        server_volume_note_loss(&registry->volumes->all[i], EPOCH_LEAP, 0, "any client");
}

int state_guard_accept(struct state_guard *guard, struct failure *outcome)
{
    struct registry *registry = guard->registry;
    struct trust *trust = &guard->trust;
    bool is_old = trust->level >= TRUST_OLDER_THAN_STORE;

    failure_set(outcome, "nothing disputes the state in %s, so nothing was changed", guard->place);
    if (guard->is_listening || registry->is_saving)
        return -EBUSY;
    if (!trust_is_disputed(trust))
        return -ENOENT;
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (open_stream_is_changing(stream))
            return -EBUSY;
    }
    registry_skip_to(registry, max_u64(registry->epoch, trust->newest_epoch) + EPOCH_LEAP);
    guard->first_epoch = registry->epoch;
    if (is_old)
        give_up_streams(registry);
    *trust = (struct trust){.level = TRUST_CONFIRMED, .other_id = trust->other_id};
    guard->awaited_save = registry_save(registry);
    failure_set(outcome,
                "accepted the state in %s, and gave up what was not destaged; %scheck each "
                "volume's file system",
                guard->place,
                is_old ? ""
                       : "stop each client that it refuses, move its log away, start it, and ");
    diag(registry->io, DIAG_WARNING, "%s", outcome->text);
    return 0;
}

void state_guard_report(const struct state_guard *guard, struct node_status *status)
{
    const struct registry *registry = guard->registry;
    const struct member *unheard = find_unheard(guard);
    struct health health = {0};

    if (trust_is_disputed(&guard->trust))
        describe_dispute(guard, &health);
    else
        failure_set(&health.advice, "%s has just started, and waits up to %s for %s",
                    registry->members->all[0].name,
                    duration_text(registry->members->conf->lease_ms).text,
                    unheard && guard->is_listening ? unheard->name : "its stores and its state");
    if (guard->place[0])
        status_add_health(status, HEALTH_OF_STATE, guard->place, &health);
    for (size_t i = 0; registry->members->is_paused && i < registry->volumes->count; i++)
        status_add_volume(status, registry->volumes->all[i].conf->name, 0,
                          health.state == HEALTH_OK ? VOLUME_RECOVERING : VOLUME_BLOCKED,
                          health.advice.text);
}

void state_guard_init(struct state_guard *guard, struct registry *registry, const bool *has_holder,
                      const char *place)
{
    guard->registry = registry;
    guard->has_holder = has_holder;
    guard->place = place;
    guard->deadline.fire = deadline_passed;
    guard->review.run = review;
}
