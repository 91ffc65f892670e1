#include "nbdsrv/state/state_verifier.h"

#include "base/units.h"

#include <errno.h>
#include <stdio.h>

/* Skips past any id that the lost state may have issued without a client or store showing it. */
#define ID_LEAP ((uint64_t)1 << 28)

static const struct conf_volume *ceph_volume(const struct state_verifier *verifier)
{
    return verifier->table->members->coordinator->volume;
}

static void describe_dispute(const struct state_verifier *verifier, struct health *health)
{
    static const char *const evidence[][2] = {
        [TRUST_NEW_IMAGE] = {"this server knew another record for volume ", ""},
        [TRUST_FOREIGN_TO_CLIENT] = {"client ", " knows another one"},
        [TRUST_FOREIGN_TO_STORE] = {"the store of volume ", " has the mark of another one"},
        [TRUST_OLDER_THAN_STORE] = {"the store of volume ", " has the mark of a newer one"},
        [TRUST_OLDER_THAN_CLIENT] = {"client ", " knows a newer one"},
    };
    const struct trust *trust = &verifier->trust;
    const struct conf_volume *volume = ceph_volume(verifier);
    const char *server = verifier->table->members->all[0].name;

    health_set(health, HEALTH_DISPUTED,
               "the %s %s is %s, so %s cannot know what is dirty: %s%s%s. %s. Only if that is "
               "lost for good, run `deferctl accept %s %s`, which gives up what was not destaged",
               volume ? "record of" : "state in", verifier->place,
               trust->level >= TRUST_OLDER_THAN_STORE ? "an old copy" : "empty or foreign", server,
               evidence[trust->level][0], trust->reporter, evidence[trust->level][1],
               volume ? "Put the image back with its current record, or start all clients if the "
                        "volume was drained"
                      : "Stop nbdsrv, mount or restore the current `state_dir`, and start it again",
               volume ? "store" : "state", volume ? volume->name : server);
    if (trust->level == TRUST_FOREIGN_TO_CLIENT)
        failure_append(&health->advice,
                       "if this is the right state, it is enough to restart that client, with its "
                       "log moved away if it is refused again");
}

/* Returns a member that has not agreed to the state, or NULL if all have. */
static const struct member *find_not_agreed(const struct state_verifier *verifier)
{
    const struct members *members = verifier->table->members;

    for (size_t i = *verifier->has_replica_node ? 0 : 1; i < members_count(members); i++) {
        if (!members->all[i].has_agreed)
            return &members->all[i];
    }
    return NULL;
}

static void confirm(struct state_verifier *verifier)
{
    if (trust_is_disputed(&verifier->trust)) {
        diag(verifier->table->io, DIAG_INFO,
             "no client disputes the state in %s any more, so it is served", verifier->place);
        verifier->trust = (struct trust){0};
    }
    verifier->trust.level = TRUST_CONFIRMED;
    if (!ceph_volume(verifier))
        stream_table_save(verifier->table);
}

static void review(struct io_task *task)
{
    struct state_verifier *verifier = container_of(task, struct state_verifier, review);
    struct stream_table *table = verifier->table;

    if (!members_have_leader_lease(table->members))
        return;
    if (!find_not_agreed(verifier) && verifier->opening_count == 0) {
        verifier->is_listening = false;
        if (verifier->trust.level != TRUST_CONFIRMED &&
            verifier->trust.level <= TRUST_FOREIGN_TO_CLIENT)
            confirm(verifier);
    }
    if (!verifier->is_listening && !trust_is_disputed(&verifier->trust) &&
        stream_table_has_saved(table, verifier->awaited_save))
        members_set_paused(table->members, false);
    if (verifier->watcher)
        io_soon(table->io, verifier->watcher);
}

void state_verifier_await_store(struct state_verifier *verifier)
{
    verifier->opening_count++;
}

void state_verifier_end_store_wait(struct state_verifier *verifier)
{
    verifier->opening_count--;
    state_verifier_review(verifier);
}

void state_verifier_review(struct state_verifier *verifier)
{
    io_soon(verifier->table->io, &verifier->review);
}

static void deadline_passed(struct io_timer *timer)
{
    struct state_verifier *verifier = container_of(timer, struct state_verifier, deadline);

    verifier->is_listening = false;
    state_verifier_review(verifier);
}

void state_verifier_begin(struct state_verifier *verifier, struct trust trust, bool listens)
{
    io_timer_cancel(verifier->table->io, &verifier->deadline);
    verifier->trust = trust;
    verifier->first_id = verifier->table->last_id;
    verifier->is_listening = listens;
    verifier->awaited_save = 0;
    members_set_paused(verifier->table->members, listens || trust_is_disputed(&trust));
    if (trust_is_disputed(&trust)) {
        struct health health;

        describe_dispute(verifier, &health);
        diag(verifier->table->io, DIAG_ERROR, "%s", health.advice.text);
    }
}

void state_verifier_listen(struct state_verifier *verifier)
{
    struct io *io = verifier->table->io;

    if (verifier->is_listening)
        io_timer_set(io, &verifier->deadline,
                     io_now_ms(io) + lease_with_margin(verifier->table->members->conf->lease_ms));
    state_verifier_review(verifier);
}

void state_verifier_dispute(struct state_verifier *verifier, enum trust_level level,
                            const char *reporter, uint64_t other_id, uint64_t newest_id)
{
    struct trust *trust = &verifier->trust;
    struct health health;

    trust->newest_id = max_u64(trust->newest_id, newest_id);
    if (other_id)
        trust->other_id = other_id;
    if (level <= trust->level)
        return;
    trust->level = level;
    text_copy(trust->reporter, NAME_BYTES, reporter);
    describe_dispute(verifier, &health);
    diag(verifier->table->io, DIAG_ERROR, "%s", health.advice.text);
    members_set_paused(verifier->table->members, true);
    stream_table_save(verifier->table);
    state_verifier_review(verifier);
}

void state_verifier_note_foreign_client(struct state_verifier *verifier, const char *client,
                                        uint64_t other_id, bool is_rejoining)
{
    const struct trust *trust = &verifier->trust;

    member_note_disagreement(members_find(verifier->table->members, client));
    /* A log that was left over from another cluster must not stop this one. */
    if (trust->level != TRUST_CONFIRMED || (is_rejoining && other_id != trust->other_id))
        state_verifier_dispute(verifier, TRUST_FOREIGN_TO_CLIENT, client, other_id, 0);
}

/* An old state's streams may have been closed since, and their blocks overwritten. */
static void give_up_streams(struct stream_table *table)
{
    LIST_EACH (stream, &table->streams, struct open_stream, link)
        stream_table_abandon(table, stream);
    /* The lost state may have counted losses too. Jump the count, so that no client mistakes this
     * loss for one that it has already seen. */
    for (size_t i = 0; i < table->volumes->count; i++)
        server_volume_note_loss(&table->volumes->all[i], ID_LEAP, 0, "any client");
}

int state_verifier_accept(struct state_verifier *verifier, struct failure *outcome)
{
    struct stream_table *table = verifier->table;
    struct trust *trust = &verifier->trust;
    bool is_old = trust->level >= TRUST_OLDER_THAN_STORE;

    failure_set(outcome, "nothing disputes the state in %s, so nothing was changed",
                verifier->place);
    if (verifier->is_listening || table->is_saving)
        return -EBUSY;
    if (!trust_is_disputed(trust))
        return -ENOENT;
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (open_stream_is_changing(stream))
            return -EBUSY;
    }
    stream_table_skip_to(table, max_u64(table->last_id, trust->newest_id) + ID_LEAP);
    verifier->first_id = table->last_id;
    if (is_old)
        give_up_streams(table);
    *trust = (struct trust){.level = TRUST_CONFIRMED, .other_id = trust->other_id};
    verifier->awaited_save = stream_table_save(table);
    failure_set(outcome,
                "accepted the state in %s, and gave up what was not destaged; %scheck each "
                "volume's file system",
                verifier->place,
                is_old ? ""
                       : "stop each client that it refuses, move its log away, start it, and ");
    diag(table->io, DIAG_WARNING, "%s", outcome->text);
    return 0;
}

void state_verifier_report(const struct state_verifier *verifier, struct node_status *status)
{
    const struct stream_table *table = verifier->table;
    const struct member *awaited = find_not_agreed(verifier);
    struct health health = {0};

    if (trust_is_disputed(&verifier->trust))
        describe_dispute(verifier, &health);
    else
        failure_set(&health.advice, "%s has just started, and waits up to %s for %s",
                    table->members->all[0].name, duration_text(table->members->conf->lease_ms).text,
                    awaited && verifier->is_listening ? awaited->name : "its stores and its state");
    if (verifier->place[0])
        status_add_health(status, HEALTH_OF_STATE, verifier->place, &health);
    for (size_t i = 0; table->members->is_paused && i < table->volumes->count; i++)
        status_add_volume(status, table->volumes->all[i].conf->name, 0,
                          health.state == HEALTH_OK ? VOLUME_RECOVERING : VOLUME_BLOCKED,
                          health.advice.text);
}

void state_verifier_init(struct state_verifier *verifier, struct stream_table *table,
                         const bool *has_replica_node, const char *place)
{
    verifier->table = table;
    verifier->has_replica_node = has_replica_node;
    verifier->place = place;
    verifier->deadline.fire = deadline_passed;
    verifier->review.run = review;
}
