#include "logging/owner.h"

#include "logging/credit.h"

#include <errno.h>

enum {
    RELEASES_PER_CUT = STREAM_RELEASES_MAX / 2,
    /* An empty stream then closes. Where keepers are short of room, it could try them for ever. */
    PROPOSALS_MAX = 2,
};

static struct io *io_of(const struct owner *owner)
{
    return owner->stream->streams->io;
}

static void wake(struct owner *owner)
{
    io_soon(io_of(owner), &owner->pump);
}

static bool is_inherited(const struct owner *owner)
{
    return owner->roster.state == ROSTER_INHERITED;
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

/* When an authority comes back, its nodes rejoin in any order. */
static uint64_t rejoined_ms(const struct owner *owner)
{
    const struct session *session = owner->context->session;

    return session->is_up ? session->since_ms + owner->context->conf->lease_ms / 4 : IO_NEVER;
}

static struct peer *best_keeper(const struct owner *owner, uint64_t now_ms)
{
    const struct owner_context *context = owner->context;
    const struct mirror *mirror = &owner->mirror;

    /* A heir finds a second holder too where that is cheap: it has all the data, and peers log. */
    if (is_inherited(owner) &&
        (owner->roster.mode.logging != LOGGING_PEER || owner->stream->logged.gap_count > 0))
        return NULL;
    if (mirror->state == MIRROR_CONFIRMED && mirror->peer->is_available &&
        now_ms < rejoined_ms(owner))
        return mirror->peer;
    return wants_keeper(owner)
               ? peers_choose(context->peers, &context->authority, owner->roster.mode,
                              mirror->epoch ? mirror->peer : NULL)
               : NULL;
}

/* Whether the roster names a keeper, or might by now. */
static bool is_bound(const struct owner *owner)
{
    return owner->roster.keeper.epoch != 0 || owner->mirror.state >= MIRROR_FILLED ||
           owner->confirm_generation == owner->roster.generation;
}

/* Numbers nothing, so that the next cut is told apart from all before it. */
static uint64_t force_cut(struct owner *owner)
{
    stream_advance(owner->stream, owner->stream->last_sequence + 1);
    owner_want_complete(owner, owner->stream->last_sequence);
    return owner->stream->last_sequence;
}

static void note_unlogged(struct owner *owner)
{
    if (owner->open_since_ms == 0)
        owner->open_since_ms = io_now_ms(io_of(owner));
}

/* The keeper. */

static void ask(struct owner *owner, enum roster_change change, const char *node)
{
    struct set_change_message message = {.stream_id = owner->roster.stream_id,
                                         .generation = owner->roster.generation,
                                         .change = change,
                                         .has_unacknowledged_writes =
                                             owner->answered_sequence < owner->write_sequence};

    text_copy(message.candidate, sizeof message.candidate, node);
    owner->awaits_roster = true;
    owner->asked_ms = io_now_ms(io_of(owner));
    session_send(owner->context->session, MESSAGE_FROM(set_change, message));
}

static void steer_mirror(struct owner *owner, const struct peer *best, uint64_t now_ms)
{
    struct mirror *mirror = &owner->mirror;
    bool has_no_offer = mirror->state == MIRROR_PROPOSED && mirror->epoch == 0 &&
                        !owner->awaits_roster &&
                        now_ms >= owner->proposed_ms + owner->context->conf->lease_ms;

    /* A writer stays with a keeper that is leaving, if there is no other, while it destages. */
    if (has_no_offer || (best != mirror->peer && (best || is_inherited(owner) || !mirror->epoch)))
        mirror_detach(mirror);
    if (mirror_fill(mirror))
        owner->filled_sequence = force_cut(owner);
    if (mirror->state == MIRROR_FILLED && owner->roster.keeper.epoch == mirror->epoch)
        mirror->state = MIRROR_CONFIRMED;
}

static bool is_ready_to_confirm(const struct owner *owner)
{
    const struct mirror *mirror = &owner->mirror;

    if (stream_logged_sequence(owner->stream) < owner->filled_sequence)
        return false;
    if (!wants_keeper(owner))
        return owner->roster.state == ROSTER_OPENING;
    return mirror->state == MIRROR_FILLED && mirror->logged_sequence >= owner->filled_sequence &&
           owner->roster.candidate.epoch == mirror->epoch;
}

/* One change at a time, each against the generation that it was decided on. */
static void change_roster(struct owner *owner, struct peer *best)
{
    struct mirror *mirror = &owner->mirror;

    if (owner->awaits_roster || !owner->context->session->is_up)
        return;
    if (owner->is_final && stream_is_empty(owner->stream) && destage_is_idle(&owner->destage)) {
        ask(owner, CHANGE_CLOSE, "");
    } else if (should_resign(owner)) {
        /* For good, even if the log recovers: a write in flight at the change would be in doubt. */
        owner_finish(owner);
        if (owner->answered_sequence >= owner->write_sequence || mirror->state != MIRROR_CONFIRMED)
            ask(owner, CHANGE_RESIGN, "");
    } else if (is_ready_to_confirm(owner)) {
        owner->confirm_generation = owner->roster.generation;
        ask(owner, CHANGE_CONFIRM, "");
    } else if (mirror->state == MIRROR_IDLE && best) {
        owner->proposal_count++;
        mirror_propose(mirror, best, owner->roster.generation);
        ask(owner, CHANGE_PROPOSE, best->dialer.name);
    } else if (mirror->state == MIRROR_IDLE && is_inherited(owner) && is_bound(owner)) {
        /* A heir began with one copy, and others are waiting for its hand-overs. */
        ask(owner, CHANGE_DISMISS, "");
    }
}

static void advance_sequences(struct owner *owner, uint64_t now_ms)
{
    const struct mirror *mirror = &owner->mirror;
    uint64_t answered = owner->answered_sequence, complete = owner->complete_sequence;
    uint64_t logged = stream_logged_sequence(owner->stream);

    if (mirror->state == MIRROR_CONFIRMED) {
        answered = mirror->acked_sequence;
        complete = mirror_lags(mirror) ? complete : logged;
    } else if (!is_bound(owner) && owner->roster.state != ROSTER_OPENING) {
        answered = owner->stream->last_sequence;
        complete = logged;
    }
    if (answered > owner->answered_sequence || complete > owner->complete_sequence)
        owner->progress_ms = now_ms;
    owner->answered_sequence = max_u64(owner->answered_sequence, answered);
    owner->complete_sequence = max_u64(owner->complete_sequence, complete);
    owner->progress_ms = max_u64(owner->progress_ms, owner->destage.progress_ms);
}

/* Releases and destage. */

static void release(struct owner *owner, const struct record *record)
{
    struct stream *stream = owner->stream;

    owner->release_sequence = stream->last_sequence + 1;
    owner->releases_since_cut++;
    stream_advance(stream, owner->release_sequence);
    stream_release(stream, record);
    mirror_send(&owner->mirror, owner->release_sequence, record);
    note_unlogged(owner);
    if (owner->observer)
        owner->observer->released(owner->observer,
                                  (struct range){record->offset, record->offset + record->length});
}

/* Waits until nothing is unlogged: what replaces a gap must be durable before the gap may go. */
static void void_gaps(struct owner *owner)
{
    struct stream *stream = owner->stream;
    const struct extent *extent;

    if (stream_unlogged_count(stream) > 0 || mirror_lags(&owner->mirror)) {
        owner_want_complete(owner, owner->write_sequence);
        return;
    }
    while (stream->damage_count == owner->void_gaps_damage &&
           (extent = layer_from(&stream->logged, owner->void_gaps_offset))) {
        struct record record = extent_record(extent);

        if (owner->releases_since_cut >= RELEASES_PER_CUT)
            return;
        owner->void_gaps_offset = extent_end(extent);
        record.kind = RECORD_RELEASE;
        if (extent->kind == RECORD_GAP && extent->sequence <= owner->void_gaps_sequence)
            release(owner, &record);
    }
    owner->void_gaps_sequence = 0;
}

static void take_releases(struct owner *owner)
{
    struct record record;

    while (owner->releases_since_cut < RELEASES_PER_CUT &&
           destage_take_release(&owner->destage, &record))
        release(owner, &record);
    if (owner->void_gaps_sequence)
        void_gaps(owner);
}

/*
 * Only cuts that every holder has may reach the backing store. Otherwise a recovery from the other
 * log would mix two cuts.
 *
 * Without its keeper, an owner destages writes that are not answered yet. If it is taken over after
 * that, they are in doubt and must fail. So it first makes sure that it is not the one cut off,
 * nor back too late.
 */
static bool may_destage(struct owner *owner, uint64_t now_ms)
{
    struct session *session = owner->context->session;
    bool has_orphans = owner->mirror.state != MIRROR_CONFIRMED &&
                       owner->roster.state == ROSTER_ACTIVE &&
                       owner->answered_sequence < owner->write_sequence;

    if (!has_orphans)
        owner->orphaned_ms = 0;
    else if (owner->orphaned_ms == 0)
        owner->orphaned_ms = now_ms;
    return !mirror_lags(&owner->mirror) && !owner->is_deposed && session->is_up &&
           session_has_lease(session) && session_was_heard_since(session, owner->orphaned_ms);
}

static void sweep(struct owner *owner, bool is_draining, uint64_t now_ms)
{
    struct destage *destage = &owner->destage;
    bool was_sweeping = destage->is_sweeping;
    bool is_old = owner->dirty_since_ms &&
                  now_ms >= owner->dirty_since_ms + owner->context->conf->log_interval_ms;

    destage_sweep(destage, is_draining || is_old || owner->mirror.is_crowded ||
                               credit_is_crowded(owner->stream));
    if (!was_sweeping && destage->is_sweeping)
        owner->unswept_since_ms =
            owner->stream->frozen.layer.count ? owner->frozen_since_ms : owner->open_since_ms;
    if (was_sweeping && !destage->is_sweeping && !destage->sweep_has_skipped)
        owner->dirty_since_ms = owner->unswept_since_ms;
}

static void answer_drain(struct owner *owner)
{
    const struct stream *stream = owner->stream;

    if (!owner->drain_id || owner->destage.swept_sequence < owner->drain_sequence)
        return;
    /* With nothing left, closing is better: then nobody needs this node or its keeper. */
    if (stream_is_empty(stream)) {
        owner_finish(owner);
    } else {
        session_send(owner->context->session, MESSAGE(drained, .stream_id = owner->roster.stream_id,
                                                      .drain_id = owner->drain_id));
        owner->drain_id = 0;
    }
}

/* Cuts. */

/* Parity is of no use once two links have gone, and a writer cannot tell if its own was the first.
 */
static bool has_left_its_lines(const struct owner *owner)
{
    return owner->roster.mode.protection == PROTECTION_PARITY &&
           owner->mirror.state != MIRROR_CONFIRMED;
}

static bool wants_cut(const struct owner *owner, bool is_draining, uint64_t now_ms)
{
    const struct stream *stream = owner->stream;
    const struct cut *open = &stream->open;
    uint64_t half_window = stream->streams->window / 2;

    if (stream->last_sequence == owner->cut_sequence)
        return false;
    if (owner->wanted_sequence > owner->cut_sequence ||
        now_ms >= owner->open_since_ms + owner->context->conf->log_interval_ms)
        return true;
    if (owner->releases_since_cut > 0 &&
        (owner->releases_since_cut >= RELEASES_PER_CUT / 2 ||
         open->released_extents >= half_window || !owner->destage.is_sweeping || owner->is_starved))
        return true;
    return open->layer.count >= half_window ||
           (open->layer.count > 0 &&
            (is_draining || owner->is_starved || owner->mirror.state == MIRROR_PROPOSED ||
             has_left_its_lines(owner)));
}

static void cut(struct owner *owner)
{
    owner->cut_sequence = owner->stream->last_sequence;
    owner->frozen_since_ms = owner->open_since_ms;
    owner->releases_since_cut = owner->open_since_ms = 0;
    stream_freeze(owner->stream, owner->is_final);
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

static bool cut_would_expose_a_write(const struct owner *owner)
{
    const struct stream *stream = owner->stream;

    if (!keeper_has_gaps(owner) || owner->answered_sequence >= owner->write_sequence)
        return false;
    /* The keeper may still have a gap where this copy has nothing any more. */
    for (const struct extent *at = layer_from(&stream->frozen.layer, 0); at; at = layer_next(at)) {
        if (at->sequence > owner->answered_sequence &&
            (owner->release_sequence > owner->answered_sequence ||
             layer_touches(&stream->logged, extent_range(at))))
            return true;
    }
    return false;
}

/* Such a cut waits for the keeper's acknowledgement. Without a keeper, it waits until the server
 * shows that this node is not the one cut off, and its writes are then in doubt at a takeover. */
static void log_cut(struct owner *owner, bool can_destage)
{
    if (cut_would_expose_a_write(owner)) {
        if (!owner->is_final && (owner->mirror.state == MIRROR_CONFIRMED || !can_destage))
            return;
        owner->exposed_sequence = owner->cut_sequence;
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
    const struct conf *conf = owner->context->conf;
    const uint64_t deadlines[] = {
        owner->open_since_ms ? owner->open_since_ms + conf->log_interval_ms : 0,
        owner->dirty_since_ms ? owner->dirty_since_ms + conf->log_interval_ms : 0,
        owner->proposed_ms + conf->lease_ms,
        idle_deadline(owner),
        owner->context->session->is_up ? rejoined_ms(owner) : 0,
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
    struct peer *best = best_keeper(owner, now_ms);
    bool lacks_keeper = wants_keeper(owner) && !best, is_draining, can_destage;

    steer_mirror(owner, best, now_ms);
    take_releases(owner);
    advance_sequences(owner, now_ms);
    if (stream_is_empty(stream)) {
        owner->dirty_since_ms = 0;
        if (lacks_keeper ||
            (owner->mirror.state == MIRROR_IDLE && owner->proposal_count >= PROPOSALS_MAX) ||
            (now_ms >= idle_deadline(owner) && !owner->awaits_roster) || log_is_unfit(owner))
            owner_finish(owner);
    }
    can_destage = may_destage(owner, now_ms);
    is_draining = owner->is_final || lacks_keeper || owner->drain_id;
    owner_hand_over(owner, can_destage);
    if (can_destage)
        sweep(owner, is_draining, now_ms);
    answer_drain(owner);
    if (!stream->is_cutting &&
        (!mirror_lags(&owner->mirror) || owner->filled_sequence > owner->cut_sequence) &&
        wants_cut(owner, is_draining, now_ms))
        cut(owner);
    if (stream->is_held)
        log_cut(owner, can_destage);
    if (owner->cut_sequence >= owner->filled_sequence &&
        (owner->mirror.keeper_logs || stream_logged_sequence(stream) >= owner->filled_sequence))
        mirror_send_cut(&owner->mirror);
    change_roster(owner, best);
    if (!owner->is_final || stream->logged.gap_count > 0)
        credit_top_up(stream);
    if (owner->is_starved)
        owner_has_credit(owner);
    set_timer(owner, now_ms);
    if (owner->observer)
        owner->observer->changed(owner->observer);
    supply_review(owner);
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
    bool is_starved = (owner->stream->credit == 0 && credit_top_up(owner->stream) == 0) ||
                      (keeper_has_none && mirror->acked_sequence >= owner->write_sequence);

    if (is_starved && !owner->is_starved)
        wake(owner);
    owner->is_starved = is_starved;
    return owner->stream->credit > 0 && !keeper_has_none;
}

bool owner_can_write(struct owner *owner)
{
    const struct mirror *mirror = &owner->mirror;

    if (owner->is_final || owner->roster.state != ROSTER_ACTIVE || should_resign(owner))
        return false;
    if (wants_keeper(owner) && (mirror->state != MIRROR_CONFIRMED || !mirror->peer->is_available))
        return false;
    return owner_has_credit(owner);
}

uint64_t owner_write(struct owner *owner, struct record record)
{
    record.sequence = owner->write_sequence = owner->stream->last_sequence + 1;
    stream_write(owner->stream, &record);
    mirror_send(&owner->mirror, record.sequence, &record);
    owner->last_write_ms = io_recent_ms(io_of(owner));
    owner->proposal_count = 0;
    note_unlogged(owner);
    if (owner->dirty_since_ms == 0)
        owner->dirty_since_ms = owner->last_write_ms;
    if (owner->unswept_since_ms == 0)
        owner->unswept_since_ms = owner->last_write_ms;
    wake(owner);
    return record.sequence;
}

void owner_want_complete(struct owner *owner, uint64_t sequence)
{
    if (sequence > owner->wanted_sequence) {
        owner->wanted_sequence = sequence;
        wake(owner);
    }
}

void owner_finish(struct owner *owner)
{
    if (owner->is_final)
        return;
    owner->is_final = true;
    credit_withdraw(owner->stream);
    force_cut(owner);
}

void owner_void_gaps(struct owner *owner, uint64_t sequence)
{
    owner->void_gaps_sequence = sequence;
    owner->void_gaps_offset = 0;
    owner->void_gaps_damage = owner->stream->damage_count;
    wake(owner);
}

enum verdict owner_take_message(struct owner *owner, const struct message *message)
{
    wake(owner);
    if (message->type == MESSAGE_HAND_OVER)
        return owner_take_hand_over(owner, &message->hand_over);
    owner->drain_id = message->drain.drain_id;
    owner->drain_sequence = owner->write_sequence;
    return VERDICT_TAKEN;
}

void owner_begin_session(struct owner *owner)
{
    memset(owner->handovers, 0, sizeof owner->handovers);
    owner->handover_count = 0;
    owner->drain_id = 0;
    owner->awaits_roster = false;
    if (owner->mirror.state == MIRROR_PROPOSED)
        mirror_detach(&owner->mirror);
}

void owner_set_roster(struct owner *owner, const struct roster *roster)
{
    struct mirror *mirror = &owner->mirror;

    /* The time that the server takes to save a change counts neither against a candidate, which
     * hears of it only now, nor as idleness. */
    if (roster->generation != owner->roster.generation && owner->awaits_roster) {
        uint64_t now_ms = io_now_ms(io_of(owner));

        owner->awaits_roster = false;
        owner->proposed_ms = now_ms;
        owner->last_write_ms = min_u64(now_ms, owner->last_write_ms + now_ms - owner->asked_ms);
    }
    owner->roster = *roster;
    if (mirror->epoch && roster->generation >= mirror->epoch &&
        !roster_find_seat(roster, mirror->epoch))
        mirror_detach(mirror);
    wake(owner);
}

bool owner_has_void_writes(const struct owner *owner, const struct roster *roster)
{
    return keeper_has_gaps(owner) && owner->write_sequence > roster->sealed_sequence;
}

bool owner_is_protected(const struct owner *owner)
{
    return stream_is_empty(owner->stream) ||
           (wants_keeper(owner) ? owner->mirror.state == MIRROR_CONFIRMED
                                : owner->stream->logged.gap_count == 0);
}

static struct page *cached_block(struct destage *destage, uint64_t block)
{
    struct owner_observer *observer = container_of(destage, struct owner, destage)->observer;

    return observer ? observer->cached(observer, block) : NULL;
}

static bool is_being_read(struct destage *destage, struct range range)
{
    struct owner_observer *observer = container_of(destage, struct owner, destage)->observer;

    return observer && observer->needs(observer, range);
}

void owner_wake(struct owner *owner)
{
    wake(owner);
}

void owner_start(struct owner *owner, struct owner_context *context, struct stream *stream,
                 const struct roster *roster, const char *volume_name)
{
    owner->context = context;
    owner->stream = stream;
    owner->roster = *roster;
    owner->volume_name = volume_name;
    owner->pump.run = pump;
    owner->timer.fire = timer_fired;
    stream->watcher = &owner->pump;
    mirror_init(&owner->mirror, stream, roster->stream_id, roster->mode);
    destage_init(&owner->destage, context->destage, context->session, stream, &owner->roster,
                 volume_name);
    owner->destage.cached = cached_block;
    owner->destage.is_being_read = is_being_read;
    owner->last_write_ms = owner->progress_ms = io_now_ms(io_of(owner));
    owner->is_final = is_inherited(owner);
    owner->write_sequence = stream->last_sequence;
    /* A writer's first cut shows a recovery that its log has the stream. A heir's makes the log
     * agree with what it found there, before anything is handed over. */
    owner->filled_sequence = force_cut(owner);
    if (is_inherited(owner)) {
        owner->release_sequence = owner->filled_sequence;
        owner->dirty_since_ms = owner->last_write_ms;
    }
}

void owner_stop(struct owner *owner, const struct roster *last)
{
    struct stream_ending ending = {owner->answered_sequence, UINT64_MAX};

    if (last && last->sealed_sequence) {
        ending.kept_sequence = max_u64(ending.kept_sequence, last->sealed_sequence);
        ending.void_sequence = max_u64(
            ending.kept_sequence, max_u64(owner->destage.sent_sequence, owner->exposed_sequence));
    }
    if (owner->observer)
        owner->observer->ended(owner->observer, &ending);
    link_close(owner->supply.link);
    mirror_detach(&owner->mirror);
    destage_stop(&owner->destage);
    io_timer_cancel(io_of(owner), &owner->timer);
    io_task_cancel(&owner->pump);
    owner->stream->watcher = NULL;
    credit_withdraw(owner->stream);
}
