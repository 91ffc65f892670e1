#include "logging/replica/primary.h"

#include <errno.h>

static struct io *io_of(const struct primary *primary)
{
    return primary->stream->streams->io;
}

static void wake(struct primary *primary)
{
    io_soon(io_of(primary), &primary->pump);
}

static void take_event(struct primary *primary, enum primary_event event)
{
    primary->state = primary_state_after(primary->state, event);
}

static void replicator_changed(struct replicator *replicator)
{
    static const enum primary_event events[] = {[REPLICATOR_IDLE] = PRIMARY_KEEPER_LOST,
                                                [REPLICATOR_PROPOSED] = PRIMARY_KEEPER_PROPOSED,
                                                [REPLICATOR_CONFIRMED] = PRIMARY_KEEPER_CONFIRMED};

    take_event(container_of(replicator, struct primary, replicator), events[replicator->state]);
}

static bool is_final(const struct primary *primary)
{
    return primary_state_is_final(primary->state);
}

static bool wants_keeper(const struct primary *primary)
{
    return primary->replica_set.mode.protection != PROTECTION_NONE;
}

static bool log_is_unfit(const struct primary *primary)
{
    const struct stream *stream = primary->stream;

    return stream->medium == MEDIUM_LOG &&
           (stream->streams->log->is_failing ||
            (stream->damage_count && primary->replicator.keeper_logs));
}

/* Whether the keeper has data that is a gap here. A new keeper would get the gaps, and the replica
 * set would then drop the keeper that has their data. */
static bool keeper_has_more(const struct primary *primary)
{
    return primary->replica_set.keeper.replica_id && primary->replicator.keeper_logs &&
           primary->stream->logged.gap_count > 0;
}

/* If the keeper has everything, the primary resigns, so that its bad log delays nothing. */
static bool should_resign(const struct primary *primary)
{
    return keeper_has_more(primary) ||
           (primary->replicator.state == REPLICATOR_CONFIRMED && log_is_unfit(primary));
}

/* Whether the replica set names a keeper, or may do so by now at the server. */
static bool may_have_keeper(const struct primary *primary)
{
    return primary->replica_set.keeper.replica_id != 0 ||
           primary->replicator.state >= REPLICATOR_RESYNCED ||
           primary->change.confirm_generation == primary->replica_set.generation;
}

/* The replica set. */

static void ask(struct primary *primary, enum set_change change, const char *node)
{
    struct set_change_message message = {.stream_id = primary->replica_set.stream_id,
                                         .generation = primary->replica_set.generation,
                                         .change = change,
                                         .has_unacknowledged_writes =
                                             has_unacknowledged_writes(&primary->sequences)};

    text_copy(message.candidate, sizeof message.candidate, node);
    primary->change.is_pending = true;
    primary->change.asked_ms = io_now_ms(io_of(primary));
    session_send(primary->context->session, MESSAGE_FROM(set_change, message));
}

static bool is_ready_to_confirm(const struct primary *primary)
{
    if (stream_logged_sequence(primary->stream) < primary->checkpointer.base_sequence)
        return false;
    return wants_keeper(primary) ? replicator_is_ready(&primary->replicator, &primary->replica_set)
                                 : primary->replica_set.state == REPLICA_SET_OPENING;
}

/* Requests one change at a time. Each request names the generation that it is based on. */
static void change_replica_set(struct primary *primary, struct keeper_link *best)
{
    struct replicator *replicator = &primary->replicator;

    if (primary->change.is_pending || !primary->context->session->is_up)
        return;
    if (is_final(primary) && stream_is_empty(primary->stream) &&
        destage_is_idle(&primary->writeback.destage)) {
        ask(primary, CHANGE_CLOSE, "");
    } else if (should_resign(primary)) {
        /* Stop taking writes permanently, even if the log recovers. A write in flight during the
         * change would be in doubt. */
        primary_finish(primary);
        if (!has_unacknowledged_writes(&primary->sequences) ||
            replicator->state != REPLICATOR_CONFIRMED)
            ask(primary, CHANGE_RESIGN, "");
    } else if (is_ready_to_confirm(primary)) {
        primary->change.confirm_generation = primary->replica_set.generation;
        ask(primary, CHANGE_CONFIRM, "");
    } else if (replicator->state == REPLICATOR_IDLE && best) {
        keeper_selection_propose(&primary->keeper_selection, best);
        ask(primary, CHANGE_PROPOSE, best->dialer.name);
    } else if (replicator->state == REPLICATOR_IDLE && primary->state == PRIMARY_RECOVERING &&
               may_have_keeper(primary)) {
        /* A promoted keeper started as the only replica, so it may go on without a keeper. Other
         * nodes are waiting for its hand-overs. */
        ask(primary, CHANGE_DISMISS, "");
    }
}

static void advance_sequences(struct primary *primary, uint64_t now_ms)
{
    const struct replicator *replicator = &primary->replicator;
    uint64_t acknowledged = primary->sequences.acknowledged, complete = primary->sequences.complete;
    uint64_t logged = stream_logged_sequence(primary->stream), written = primary->sequences.written;

    if (replicator->state == REPLICATOR_CONFIRMED) {
        acknowledged = replicator->acked_sequence;
        complete = replicator_lags(replicator) ? complete : logged;
    } else if (!may_have_keeper(primary) && primary->replica_set.state != REPLICA_SET_OPENING) {
        acknowledged = primary->stream->last_sequence;
        complete = logged;
    }
    /* Checkpoints take sequence numbers too, but help no request. */
    if (min_u64(acknowledged, written) > primary->sequences.acknowledged ||
        min_u64(complete, written) > primary->sequences.complete)
        primary->progress_ms = now_ms;
    primary->sequences.acknowledged = max_u64(primary->sequences.acknowledged, acknowledged);
    primary->sequences.complete = max_u64(primary->sequences.complete, complete);
    primary->progress_ms = max_u64(primary->progress_ms, primary->writeback.destage.progress_ms);
}

/* Checkpoints. */

/* Parity cannot rebuild a block once two links of its stripe are lost. A writer cannot tell whether
 * its own link was the first. */
static bool lacks_parity_keeper(const struct primary *primary)
{
    return primary->replica_set.mode.protection == PROTECTION_PARITY &&
           primary->replicator.state != REPLICATOR_CONFIRMED;
}

/* Until the keeper has logged the last checkpoint, only the one that ends a resync may follow. */
static bool wants_checkpoint(const struct primary *primary, bool is_draining, uint64_t now_ms)
{
    const struct checkpointer *checkpointer = &primary->checkpointer;
    struct checkpoint_reasons reasons = {
        .wants_clean_records = !primary->writeback.destage.is_sweeping,
        .wants_writes = is_draining || primary->replicator.state == REPLICATOR_PROPOSED ||
                        lacks_parity_keeper(primary),
        .is_starved = primary->is_starved,
    };

    return !stream_is_checkpointing(primary->stream) &&
           (!replicator_lags(&primary->replicator) ||
            checkpointer->base_sequence > checkpointer->last_sequence) &&
           checkpointer_is_due(checkpointer, reasons, now_ms);
}

/* Under client logging, the keeper has gaps for the data in this log, and after a takeover this log
 * repairs them. The repair could then deliver a write that the keeper never received. The writer
 * considers such a write void and repeats it, so it would take effect twice. */
static bool keeper_has_gaps(const struct primary *primary)
{
    return primary->replica_set.state == REPLICA_SET_ACTIVE && wants_keeper(primary) &&
           !primary->replicator.keeper_logs;
}

static bool checkpoint_would_put_a_write_in_doubt(const struct primary *primary)
{
    const struct stream *stream = primary->stream;

    if (!keeper_has_gaps(primary) || !has_unacknowledged_writes(&primary->sequences))
        return false;
    /* The keeper may still have a gap in a range that this replica has marked clean. */
    for (const struct extent *at = extent_map_from(&stream->frozen.map, 0); at;
         at = extent_map_next(at)) {
        if (at->sequence > primary->sequences.acknowledged &&
            (primary->sequences.cleaned > primary->sequences.acknowledged ||
             extent_map_touches(&stream->logged, extent_range(at))))
            return true;
    }
    return false;
}

/* A checkpoint that would put a write in doubt waits for the keeper's acknowledgement. Without a
 * keeper, it waits until the server confirms that it can still hear this node. Its writes are then
 * in doubt at a takeover. */
static void log_checkpoint(struct primary *primary, bool can_destage)
{
    if (checkpoint_would_put_a_write_in_doubt(primary)) {
        if (!is_final(primary) &&
            (primary->replicator.state == REPLICATOR_CONFIRMED || !can_destage))
            return;
        primary->in_doubt_sequence = primary->checkpointer.last_sequence;
    }
    stream_log_frozen(primary->stream);
}

/* The task. */

static uint64_t idle_deadline(const struct primary *primary)
{
    const struct conf *conf = primary->context->conf;

    return primary->last_write_ms + 2 * max_u64(conf->log_interval_ms, conf->lease_ms);
}

static void set_timer(struct primary *primary, uint64_t now_ms)
{
    const uint64_t deadlines[] = {
        checkpointer_deadline_ms(&primary->checkpointer),
        writeback_deadline_ms(&primary->writeback),
        keeper_selection_deadline_ms(&primary->keeper_selection, now_ms),
        idle_deadline(primary),
    };

    for (size_t i = 0; i < COUNT_OF(deadlines); i++) {
        if (deadlines[i] > now_ms)
            io_timer_by(io_of(primary), &primary->timer, deadlines[i]);
    }
}

static void pump(struct io_task *task)
{
    struct primary *primary = container_of(task, struct primary, pump);
    struct stream *stream = primary->stream;
    uint64_t now_ms = io_now_ms(io_of(primary));
    struct keeper_link *best = keeper_selection_best(&primary->keeper_selection, now_ms);
    bool lacks_keeper = wants_keeper(primary) && !best, is_draining, can_destage;

    keeper_selection_review(&primary->keeper_selection, best, primary->change.is_pending, now_ms);
    replicator_advance(&primary->replicator, &primary->replica_set);
    writeback_mark_clean(&primary->writeback);
    advance_sequences(primary, now_ms);
    if (stream_is_empty(stream)) {
        writeback_note_empty(&primary->writeback);
        if (lacks_keeper || keeper_selection_has_given_up(&primary->keeper_selection) ||
            (now_ms >= idle_deadline(primary) && !primary->change.is_pending) ||
            log_is_unfit(primary))
            primary_finish(primary);
    }

    can_destage = writeback_is_allowed(&primary->writeback, primary->is_deposed, now_ms);
    is_draining = is_final(primary) || lacks_keeper || primary->writeback.drain_id;
    handovers_advance(&primary->handovers, can_destage);
    if (can_destage)
        writeback_sweep(&primary->writeback, is_draining, now_ms);
    if (writeback_answer_drain(&primary->writeback))
        primary_finish(primary);

    if (wants_checkpoint(primary, is_draining, now_ms))
        checkpointer_freeze(&primary->checkpointer, is_final(primary));
    if (stream->checkpoint_state == CHECKPOINT_HELD)
        log_checkpoint(primary, can_destage);
    replicator_send_checkpoint(&primary->replicator);
    change_replica_set(primary, best);

    if (!is_final(primary) || stream->logged.gap_count > 0)
        stream_top_up(stream);
    if (primary->is_starved)
        primary_has_credit(primary);
    set_timer(primary, now_ms);
    if (primary->observer)
        primary->observer->changed(primary->observer);
    if (primary->reviewed)
        primary->reviewed(primary->user);
}

static void timer_fired(struct io_timer *timer)
{
    wake(container_of(timer, struct primary, timer));
}

/* Events. */

bool primary_has_credit(struct primary *primary)
{
    const struct replicator *replicator = &primary->replicator;
    bool keeper_has_none =
        replicator->state == REPLICATOR_CONFIRMED && replicator_credit(replicator) == 0;
    /* The keeper's credit may only be late, which is no reason to checkpoint or destage. */
    bool is_starved =
        (primary->stream->account.credit == 0 && stream_top_up(primary->stream) == 0) ||
        (keeper_has_none && replicator->acked_sequence >= primary->sequences.written);

    if (is_starved && !primary->is_starved)
        wake(primary);
    primary->is_starved = is_starved;
    return primary->stream->account.credit > 0 && !keeper_has_none;
}

bool primary_can_write(struct primary *primary)
{
    bool takes_writes =
        primary->state == PRIMARY_UNPROTECTED ||
        (primary->state == PRIMARY_REPLICATING && primary->replicator.keeper->is_available);

    return takes_writes && !should_resign(primary) && primary_has_credit(primary);
}

uint64_t primary_write(struct primary *primary, struct record record)
{
    record.sequence = primary->sequences.written = primary->stream->last_sequence + 1;
    stream_write(primary->stream, &record);
    replicator_send(&primary->replicator, record.sequence, &record);
    primary->last_write_ms = io_recent_ms(io_of(primary));
    keeper_selection_note_write(&primary->keeper_selection);
    checkpointer_note_write(&primary->checkpointer);
    writeback_note_dirty(&primary->writeback, primary->last_write_ms);
    wake(primary);
    return record.sequence;
}

void primary_want_complete(struct primary *primary, uint64_t sequence)
{
    checkpointer_want(&primary->checkpointer, sequence);
}

void primary_finish(struct primary *primary)
{
    if (is_final(primary))
        return;
    take_event(primary, PRIMARY_FINISHED);
    stream_withdraw_credit(primary->stream);
    checkpointer_force(&primary->checkpointer);
}

enum handler_result primary_take_message(struct primary *primary, const struct message *message)
{
    wake(primary);
    if (message->type == MESSAGE_HAND_OVER)
        return handovers_add(&primary->handovers, &message->hand_over);
    writeback_begin_drain(&primary->writeback, message->drain.drain_id);
    return HANDLER_DONE;
}

void primary_begin_session(struct primary *primary)
{
    handovers_clear(&primary->handovers);
    writeback_begin_drain(&primary->writeback, 0);
    primary->change.is_pending = false;
    if (primary->replicator.state == REPLICATOR_PROPOSED)
        replicator_detach(&primary->replicator);
}

void primary_set_replica_set(struct primary *primary, const struct replica_set *replica_set)
{
    struct replicator *replicator = &primary->replicator;

    /* The time that the server takes to save a change does not count as idle time. Nor does it
     * count against a candidate, which only learns of the change at this point. */
    if (replica_set->generation != primary->replica_set.generation && primary->change.is_pending) {
        uint64_t now_ms = io_now_ms(io_of(primary));

        primary->change.is_pending = false;
        keeper_selection_note_saved(&primary->keeper_selection, now_ms);
        primary->last_write_ms =
            min_u64(now_ms, primary->last_write_ms + now_ms - primary->change.asked_ms);
    }
    primary->replica_set = *replica_set;
    if (replica_set->state == REPLICA_SET_ACTIVE)
        take_event(primary, wants_keeper(primary) ? PRIMARY_OPENED : PRIMARY_OPENED_UNPROTECTED);
    if (replicator->state == REPLICATOR_IDLE)
        take_event(primary, PRIMARY_KEEPER_LOST);
    if (replicator->replica_id && replica_set->generation >= replicator->replica_id &&
        !replica_set_find_slot(replica_set, replicator->replica_id))
        replicator_detach(replicator);
    wake(primary);
}

void primary_set_deposed(struct primary *primary, bool is_deposed)
{
    primary->is_deposed = is_deposed;
}

void primary_set_observer(struct primary *primary, struct primary_observer *observer)
{
    primary->observer = observer;
}

void primary_set_hook(struct primary *primary, void (*reviewed)(void *user), void *user)
{
    primary->reviewed = reviewed;
    primary->user = user;
}

bool primary_has_void_writes(const struct primary *primary, const struct replica_set *replica_set)
{
    return keeper_has_gaps(primary) && primary->sequences.written > replica_set->sealed_sequence;
}

bool primary_is_protected(const struct primary *primary)
{
    return stream_is_empty(primary->stream) ||
           (wants_keeper(primary) ? primary->replicator.state == REPLICATOR_CONFIRMED
                                  : primary->stream->logged.gap_count == 0);
}

void primary_wake(struct primary *primary)
{
    wake(primary);
}

static void start_parts(struct primary *primary)
{
    checkpointer_init(&primary->checkpointer, primary->stream,
                      primary->context->conf->log_interval_ms);
    replicator_init(&primary->replicator, &primary->checkpointer, primary->replica_set.stream_id,
                    primary->replica_set.mode, replicator_changed);
    primary->keeper_selection = (struct keeper_selection){.context = primary->context,
                                                          .replica_set = &primary->replica_set,
                                                          .replicator = &primary->replicator};
    primary->writeback = (struct writeback){.context = primary->context,
                                            .replica_set = &primary->replica_set,
                                            .sequences = &primary->sequences,
                                            .checkpointer = &primary->checkpointer,
                                            .replicator = &primary->replicator,
                                            .observer = &primary->observer};
    writeback_start(&primary->writeback, primary->volume_name);
    primary->handovers = (struct handovers){.sequences = &primary->sequences,
                                            .checkpointer = &primary->checkpointer,
                                            .destage = &primary->writeback.destage,
                                            .observer = &primary->observer};
}

void primary_start(struct primary *primary, struct primary_context *context, struct stream *stream,
                   const struct replica_set *replica_set, const char *volume_name)
{
    primary->state =
        replica_set->state == REPLICA_SET_PROMOTED ? PRIMARY_RECOVERING : PRIMARY_OPENING;
    primary->context = context;
    primary->stream = stream;
    primary->replica_set = *replica_set;
    primary->volume_name = volume_name;
    primary->pump.run = pump;
    primary->timer.fire = timer_fired;
    stream->watcher = &primary->pump;
    start_parts(primary);
    primary->last_write_ms = io_now_ms(io_of(primary));
    primary->sequences.written = stream->last_sequence;
    /* A writer's first checkpoint shows a recovery that its log has the stream. A promoted keeper's
     * first checkpoint makes the log agree with what it found there, before anything is handed
     * over. */
    checkpointer_force_base(&primary->checkpointer);
    if (primary->state == PRIMARY_RECOVERING) {
        primary->sequences.cleaned = primary->checkpointer.base_sequence;
        writeback_note_dirty(&primary->writeback, primary->last_write_ms);
    }
}

void primary_stop(struct primary *primary, const struct replica_set *last)
{
    struct stream_ending ending = {primary->sequences.acknowledged, UINT64_MAX};

    if (last && last->sealed_sequence) {
        ending.kept_sequence = max_u64(ending.kept_sequence, last->sealed_sequence);
        ending.void_sequence =
            max_u64(ending.kept_sequence,
                    max_u64(primary->writeback.destage.sent_sequence, primary->in_doubt_sequence));
    }
    if (primary->observer)
        primary->observer->ended(primary->observer, &ending);
    replicator_detach(&primary->replicator);
    writeback_stop(&primary->writeback);
    io_timer_cancel(io_of(primary), &primary->timer);
    io_task_cancel(&primary->pump);
    primary->stream->watcher = NULL;
    stream_withdraw_credit(primary->stream);
}
