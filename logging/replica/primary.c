#include "logging/replica/primary.h"

#include <errno.h>

static struct io *io_of(const struct owner *owner)
{
    return owner->stream->streams->io;
}

static void wake(struct owner *owner)
{
    io_soon(io_of(owner), &owner->pump);
}

static void take_event(struct owner *owner, enum owner_event event)
{
    owner->state = owner_state_after(owner->state, event);
}

static void mirror_changed(struct mirror *mirror)
{
    static const enum owner_event events[] = {[MIRROR_IDLE] = OWNER_KEEPER_LOST,
                                              [MIRROR_PROPOSED] = OWNER_KEEPER_PROPOSED,
                                              [MIRROR_CONFIRMED] = OWNER_KEEPER_CONFIRMED};

    take_event(container_of(mirror, struct owner, mirror), events[mirror->state]);
}

static bool is_final(const struct owner *owner)
{
    return owner_state_is_final(owner->state);
}

static bool wants_keeper(const struct owner *owner)
{
    return owner->roster.mode.protection != PROTECTION_NONE;
}

static bool log_is_unfit(const struct owner *owner)
{
    const struct stream *stream = owner->stream;

    return stream->medium == MEDIUM_LOG && (stream->streams->log->is_failing ||
                                            (stream->damage_count && owner->mirror.keeper_logs));
}

/* A new keeper would get gaps, and the roster would then drop the one that has their data. */
static bool keeper_has_more(const struct owner *owner)
{
    return owner->roster.keeper.epoch && owner->mirror.keeper_logs &&
           owner->stream->logged.gap_count > 0;
}

/* With a keeper that has everything, a bad log need hold nothing up. */
static bool should_resign(const struct owner *owner)
{
    return keeper_has_more(owner) ||
           (owner->mirror.state == MIRROR_CONFIRMED && log_is_unfit(owner));
}

/* Whether the roster names a keeper, or might by now. */
static bool is_bound(const struct owner *owner)
{
    return owner->roster.keeper.epoch != 0 || owner->mirror.state >= MIRROR_FILLED ||
           owner->change.confirm_generation == owner->roster.generation;
}

/* The roster. */

static void ask(struct owner *owner, enum roster_change change, const char *node)
{
    struct set_change_message message = {.stream_id = owner->roster.stream_id,
                                         .generation = owner->roster.generation,
                                         .change = change,
                                         .has_unacknowledged_writes =
                                             has_unacknowledged_writes(&owner->sequences)};

    text_copy(message.candidate, sizeof message.candidate, node);
    owner->change.is_pending = true;
    owner->change.asked_ms = io_now_ms(io_of(owner));
    session_send(owner->context->session, MESSAGE_FROM(set_change, message));
}

static bool is_ready_to_confirm(const struct owner *owner)
{
    if (stream_logged_sequence(owner->stream) < owner->checkpointer.base_sequence)
        return false;
    return wants_keeper(owner) ? mirror_is_ready(&owner->mirror, &owner->roster)
                               : owner->roster.state == ROSTER_OPENING;
}

/* One change at a time, each against the generation that it was decided on. */
static void change_roster(struct owner *owner, struct peer *best)
{
    struct mirror *mirror = &owner->mirror;

    if (owner->change.is_pending || !owner->context->session->is_up)
        return;
    if (is_final(owner) && stream_is_empty(owner->stream) &&
        destage_is_idle(&owner->writeback.destage)) {
        ask(owner, CHANGE_CLOSE, "");
    } else if (should_resign(owner)) {
        /* For good, even if the log recovers: a write in flight at the change would be in doubt. */
        owner_finish(owner);
        if (!has_unacknowledged_writes(&owner->sequences) || mirror->state != MIRROR_CONFIRMED)
            ask(owner, CHANGE_RESIGN, "");
    } else if (is_ready_to_confirm(owner)) {
        owner->change.confirm_generation = owner->roster.generation;
        ask(owner, CHANGE_CONFIRM, "");
    } else if (mirror->state == MIRROR_IDLE && best) {
        keeper_choice_propose(&owner->keeper_choice, best);
        ask(owner, CHANGE_PROPOSE, best->dialer.name);
    } else if (mirror->state == MIRROR_IDLE && owner->state == OWNER_RECOVERING &&
               is_bound(owner)) {
        /* A heir began with one copy, and others are waiting for its hand-overs. */
        ask(owner, CHANGE_DISMISS, "");
    }
}

static void advance_sequences(struct owner *owner, uint64_t now_ms)
{
    const struct mirror *mirror = &owner->mirror;
    uint64_t answered = owner->sequences.acknowledged, complete = owner->sequences.complete;
    uint64_t logged = stream_logged_sequence(owner->stream);

    if (mirror->state == MIRROR_CONFIRMED) {
        answered = mirror->acked_sequence;
        complete = mirror_lags(mirror) ? complete : logged;
    } else if (!is_bound(owner) && owner->roster.state != ROSTER_OPENING) {
        answered = owner->stream->last_sequence;
        complete = logged;
    }
    if (answered > owner->sequences.acknowledged || complete > owner->sequences.complete)
        owner->progress_ms = now_ms;
    owner->sequences.acknowledged = max_u64(owner->sequences.acknowledged, answered);
    owner->sequences.complete = max_u64(owner->sequences.complete, complete);
    owner->progress_ms = max_u64(owner->progress_ms, owner->writeback.destage.progress_ms);
}

/* Cuts. */

/* Parity is of no use once two links have gone, and a writer cannot tell if its own was the first.
 */
static bool has_left_its_lines(const struct owner *owner)
{
    return owner->roster.mode.protection == PROTECTION_PARITY &&
           owner->mirror.state != MIRROR_CONFIRMED;
}

/* While the keeper has not logged the last cut, only the one that ends a resync may follow. */
static bool wants_cut(const struct owner *owner, bool is_draining, uint64_t now_ms)
{
    const struct checkpointer *checkpointer = &owner->checkpointer;
    struct cut_reasons reasons = {
        .wants_releases = !owner->writeback.destage.is_sweeping,
        .wants_writes =
            is_draining || owner->mirror.state == MIRROR_PROPOSED || has_left_its_lines(owner),
        .is_starved = owner->is_starved,
    };

    return !stream_is_cutting(owner->stream) &&
           (!mirror_lags(&owner->mirror) ||
            checkpointer->base_sequence > checkpointer->last_sequence) &&
           checkpointer_is_due(checkpointer, reasons, now_ms);
}

/*
 * Under client logging, the keeper has gaps for what this log holds, and after a takeover this log
 * fills them. It could then bring a write that the keeper never had. The writer takes such a write
 * for void and repeats it, so it would take effect twice.
 */
static bool keeper_has_gaps(const struct owner *owner)
{
    return owner->roster.state == ROSTER_ACTIVE && wants_keeper(owner) &&
           !owner->mirror.keeper_logs;
}

static bool cut_would_put_a_write_in_doubt(const struct owner *owner)
{
    const struct stream *stream = owner->stream;

    if (!keeper_has_gaps(owner) || !has_unacknowledged_writes(&owner->sequences))
        return false;
    /* The keeper may still have a gap where this copy has nothing any more. */
    for (const struct extent *at = layer_from(&stream->frozen.layer, 0); at; at = layer_next(at)) {
        if (at->sequence > owner->sequences.acknowledged &&
            (owner->sequences.cleaned > owner->sequences.acknowledged ||
             layer_touches(&stream->logged, extent_range(at))))
            return true;
    }
    return false;
}

/* Such a cut waits for the keeper's acknowledgement. Without a keeper, it waits until the server
 * shows that this node is not the one cut off, and its writes are then in doubt at a takeover. */
static void log_cut(struct owner *owner, bool can_destage)
{
    if (cut_would_put_a_write_in_doubt(owner)) {
        if (!is_final(owner) && (owner->mirror.state == MIRROR_CONFIRMED || !can_destage))
            return;
        owner->in_doubt_sequence = owner->checkpointer.last_sequence;
    }
    stream_log_frozen(owner->stream);
}

/* The task. */

static uint64_t idle_deadline(const struct owner *owner)
{
    const struct conf *conf = owner->context->conf;

    return owner->last_write_ms + 2 * max_u64(conf->log_interval_ms, conf->lease_ms);
}

static void set_timer(struct owner *owner, uint64_t now_ms)
{
    const uint64_t deadlines[] = {
        checkpointer_deadline_ms(&owner->checkpointer),
        writeback_deadline_ms(&owner->writeback),
        keeper_choice_deadline_ms(&owner->keeper_choice, now_ms),
        idle_deadline(owner),
    };

    for (size_t i = 0; i < COUNT_OF(deadlines); i++) {
        if (deadlines[i] > now_ms)
            io_timer_by(io_of(owner), &owner->timer, deadlines[i]);
    }
}

static void pump(struct io_task *task)
{
    struct owner *owner = container_of(task, struct owner, pump);
    struct stream *stream = owner->stream;
    uint64_t now_ms = io_now_ms(io_of(owner));
    struct peer *best = keeper_choice_best(&owner->keeper_choice, now_ms);
    bool lacks_keeper = wants_keeper(owner) && !best, is_draining, can_destage;

    keeper_choice_review(&owner->keeper_choice, best, owner->change.is_pending, now_ms);
    mirror_advance(&owner->mirror, &owner->roster);
    writeback_release(&owner->writeback);
    advance_sequences(owner, now_ms);
    if (stream_is_empty(stream)) {
        writeback_note_empty(&owner->writeback);
        if (lacks_keeper || keeper_choice_has_given_up(&owner->keeper_choice) ||
            (now_ms >= idle_deadline(owner) && !owner->change.is_pending) || log_is_unfit(owner))
            owner_finish(owner);
    }

    can_destage = writeback_is_allowed(&owner->writeback, owner->is_deposed, now_ms);
    is_draining = is_final(owner) || lacks_keeper || owner->writeback.drain_id;
    handovers_advance(&owner->handovers, can_destage);
    if (can_destage)
        writeback_sweep(&owner->writeback, is_draining, now_ms);
    if (writeback_answer_drain(&owner->writeback))
        owner_finish(owner);

    if (wants_cut(owner, is_draining, now_ms))
        checkpointer_freeze(&owner->checkpointer, is_final(owner));
    if (stream->cut_state == CUT_HELD)
        log_cut(owner, can_destage);
    mirror_send_cut(&owner->mirror);
    change_roster(owner, best);

    if (!is_final(owner) || stream->logged.gap_count > 0)
        stream_top_up(stream);
    if (owner->is_starved)
        owner_has_credit(owner);
    set_timer(owner, now_ms);
    if (owner->observer)
        owner->observer->changed(owner->observer);
    if (owner->reviewed)
        owner->reviewed(owner->user);
}

static void timer_fired(struct io_timer *timer)
{
    wake(container_of(timer, struct owner, timer));
}

/* Events. */

bool owner_has_credit(struct owner *owner)
{
    const struct mirror *mirror = &owner->mirror;
    bool keeper_has_none = mirror->state == MIRROR_CONFIRMED && mirror_credit(mirror) == 0;
    /* Credit may merely be late: that is no reason to cut or destage. */
    bool is_starved = (owner->stream->account.credit == 0 && stream_top_up(owner->stream) == 0) ||
                      (keeper_has_none && mirror->acked_sequence >= owner->sequences.written);

    if (is_starved && !owner->is_starved)
        wake(owner);
    owner->is_starved = is_starved;
    return owner->stream->account.credit > 0 && !keeper_has_none;
}

bool owner_can_write(struct owner *owner)
{
    bool takes_writes = owner->state == OWNER_UNPROTECTED ||
                        (owner->state == OWNER_REPLICATING && owner->mirror.peer->is_available);

    return takes_writes && !should_resign(owner) && owner_has_credit(owner);
}

uint64_t owner_write(struct owner *owner, struct record record)
{
    record.sequence = owner->sequences.written = owner->stream->last_sequence + 1;
    stream_write(owner->stream, &record);
    mirror_send(&owner->mirror, record.sequence, &record);
    owner->last_write_ms = io_recent_ms(io_of(owner));
    keeper_choice_note_write(&owner->keeper_choice);
    checkpointer_note_write(&owner->checkpointer);
    writeback_note_dirty(&owner->writeback, owner->last_write_ms);
    wake(owner);
    return record.sequence;
}

void owner_want_complete(struct owner *owner, uint64_t sequence)
{
    checkpointer_want(&owner->checkpointer, sequence);
}

void owner_finish(struct owner *owner)
{
    if (is_final(owner))
        return;
    take_event(owner, OWNER_FINISHED);
    stream_withdraw_credit(owner->stream);
    checkpointer_force(&owner->checkpointer);
}

enum verdict owner_take_message(struct owner *owner, const struct message *message)
{
    wake(owner);
    if (message->type == MESSAGE_HAND_OVER)
        return handovers_add(&owner->handovers, &message->hand_over);
    writeback_begin_drain(&owner->writeback, message->drain.drain_id);
    return VERDICT_TAKEN;
}

void owner_begin_session(struct owner *owner)
{
    handovers_clear(&owner->handovers);
    writeback_begin_drain(&owner->writeback, 0);
    owner->change.is_pending = false;
    if (owner->mirror.state == MIRROR_PROPOSED)
        mirror_detach(&owner->mirror);
}

void owner_set_roster(struct owner *owner, const struct roster *roster)
{
    struct mirror *mirror = &owner->mirror;

    /* The time that the server takes to save a change counts neither against a candidate, which
     * hears of it only now, nor as idleness. */
    if (roster->generation != owner->roster.generation && owner->change.is_pending) {
        uint64_t now_ms = io_now_ms(io_of(owner));

        owner->change.is_pending = false;
        keeper_choice_note_saved(&owner->keeper_choice, now_ms);
        owner->last_write_ms =
            min_u64(now_ms, owner->last_write_ms + now_ms - owner->change.asked_ms);
    }
    owner->roster = *roster;
    if (roster->state == ROSTER_ACTIVE)
        take_event(owner, wants_keeper(owner) ? OWNER_OPENED : OWNER_OPENED_UNPROTECTED);
    if (mirror->state == MIRROR_IDLE)
        take_event(owner, OWNER_KEEPER_LOST);
    if (mirror->epoch && roster->generation >= mirror->epoch &&
        !roster_find_seat(roster, mirror->epoch))
        mirror_detach(mirror);
    wake(owner);
}

void owner_set_deposed(struct owner *owner, bool is_deposed)
{
    owner->is_deposed = is_deposed;
}

void owner_set_observer(struct owner *owner, struct owner_observer *observer)
{
    owner->observer = observer;
}

void owner_set_hook(struct owner *owner, void (*reviewed)(void *user), void *user)
{
    owner->reviewed = reviewed;
    owner->user = user;
}

bool owner_has_void_writes(const struct owner *owner, const struct roster *roster)
{
    return keeper_has_gaps(owner) && owner->sequences.written > roster->sealed_sequence;
}

bool owner_is_protected(const struct owner *owner)
{
    return stream_is_empty(owner->stream) ||
           (wants_keeper(owner) ? owner->mirror.state == MIRROR_CONFIRMED
                                : owner->stream->logged.gap_count == 0);
}

void owner_wake(struct owner *owner)
{
    wake(owner);
}

static void start_parts(struct owner *owner)
{
    checkpointer_init(&owner->checkpointer, owner->stream, owner->context->conf->log_interval_ms);
    mirror_init(&owner->mirror, &owner->checkpointer, owner->roster.stream_id, owner->roster.mode,
                mirror_changed);
    owner->keeper_choice = (struct keeper_choice){
        .context = owner->context, .roster = &owner->roster, .mirror = &owner->mirror};
    owner->writeback = (struct writeback){.context = owner->context,
                                          .roster = &owner->roster,
                                          .sequences = &owner->sequences,
                                          .checkpointer = &owner->checkpointer,
                                          .mirror = &owner->mirror,
                                          .observer = &owner->observer};
    writeback_start(&owner->writeback, owner->volume_name);
    owner->handovers = (struct handovers){.sequences = &owner->sequences,
                                          .checkpointer = &owner->checkpointer,
                                          .destage = &owner->writeback.destage,
                                          .observer = &owner->observer};
}

void owner_start(struct owner *owner, struct owner_context *context, struct stream *stream,
                 const struct roster *roster, const char *volume_name)
{
    owner->state = roster->state == ROSTER_INHERITED ? OWNER_RECOVERING : OWNER_OPENING;
    owner->context = context;
    owner->stream = stream;
    owner->roster = *roster;
    owner->volume_name = volume_name;
    owner->pump.run = pump;
    owner->timer.fire = timer_fired;
    stream->watcher = &owner->pump;
    start_parts(owner);
    owner->last_write_ms = owner->progress_ms = io_now_ms(io_of(owner));
    owner->sequences.written = stream->last_sequence;
    /* A writer's first cut shows a recovery that its log has the stream. A heir's makes the log
     * agree with what it found there, before anything is handed over. */
    checkpointer_force_base(&owner->checkpointer);
    if (owner->state == OWNER_RECOVERING) {
        owner->sequences.cleaned = owner->checkpointer.base_sequence;
        writeback_note_dirty(&owner->writeback, owner->last_write_ms);
    }
}

void owner_stop(struct owner *owner, const struct roster *last)
{
    struct stream_ending ending = {owner->sequences.acknowledged, UINT64_MAX};

    if (last && last->sealed_sequence) {
        ending.kept_sequence = max_u64(ending.kept_sequence, last->sealed_sequence);
        ending.void_sequence =
            max_u64(ending.kept_sequence,
                    max_u64(owner->writeback.destage.sent_sequence, owner->in_doubt_sequence));
    }
    if (owner->observer)
        owner->observer->ended(owner->observer, &ending);
    mirror_detach(&owner->mirror);
    writeback_stop(&owner->writeback);
    io_timer_cancel(io_of(owner), &owner->timer);
    io_task_cancel(&owner->pump);
    owner->stream->watcher = NULL;
    stream_withdraw_credit(owner->stream);
}
