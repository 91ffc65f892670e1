#include "nbdsrv/coordinator/takeover.h"

static struct member *member_at(const struct registry *registry, const struct seat *seat)
{
    return seat->epoch ? members_find(registry->members, seat->node) : NULL;
}

static struct copy_facts facts_of(const struct seat *seat, const struct testimony *says,
                                  bool is_giving_up)
{
    bool is_given_up = is_giving_up && says->is_given_up && says->facts.state == COPY_SILENT;

    return seat->epoch == 0 || is_given_up ? (struct copy_facts){.state = COPY_MISSING}
                                           : says->facts;
}

static struct recovery_plan decide(const struct open_stream *stream, bool is_giving_up)
{
    return recovery_decide(facts_of(&stream->roster.owner, &stream->owner_says, is_giving_up),
                           facts_of(&stream->roster.keeper, &stream->keeper_says, is_giving_up));
}

static void seal(struct registry *registry, struct open_stream *stream, const struct seat *seat,
                 struct testimony *says)
{
    struct member *member = member_at(registry, seat);

    if (says->is_asked || !member || !member->is_synced)
        return;
    says->is_asked = true;
    member_send(member,
                MESSAGE(seal, .stream_id = stream->roster.stream_id, .replica_id = seat->epoch));
}

static void appoint(struct registry *registry, struct open_stream *stream,
                    struct recovery_plan plan)
{
    const struct roster *roster = &stream->roster;
    bool uses_owner = plan.decision == DECISION_USE_OWNER;
    const struct seat *heir = uses_owner ? &roster->owner : &roster->keeper;
    const struct seat *other = uses_owner ? &roster->keeper : &roster->owner;
    const struct testimony *says = uses_owner ? &stream->owner_says : &stream->keeper_says;
    const struct testimony *other_says = uses_owner ? &stream->keeper_says : &stream->owner_says;
    struct roster *next = registry_change(registry, stream);

    next->epoch = next->generation;
    next->owner = *heir;
    next->owner_life = member_at(registry, heir)->life;
    next->keeper = next->candidate = (struct seat){0};
    /* A log that seems lost may turn up, and the heir's may have damage that nobody has found. */
    if (other->epoch && (says->has_gaps || other_says->facts.state != COPY_MISSING))
        next->donor = *other;
    if (roster->state == ROSTER_ACTIVE)
        next->sealed_sequence = says->facts.sequence;
    next->state = ROSTER_INHERITED;
    stream->owner_says = stream->keeper_says = (struct testimony){0};
    if (!plan.goes_back) {
        diag(registry->io, DIAG_INFO, "volume %s: %s takes the stream of %s over",
             stream->volume->info.name, heir->node, roster->writer);
        return;
    }
    diag(registry->io, DIAG_WARNING,
         "volume %s: every holder of the stream of %s has lost its RAM; it goes back to the last "
         "cut in the log of %s, and writes answered after that cut are lost",
         stream->volume->info.name, roster->writer, heir->node);
    registry_note_loss(registry, stream);
}

static bool has_heir(struct recovery_plan plan)
{
    return plan.decision == DECISION_USE_OWNER || plan.decision == DECISION_USE_KEEPER;
}

static void complain_if_blocked(struct registry *registry, struct open_stream *stream)
{
    struct failure advice;

    if (stream->has_complained || takeover_state(registry, stream, &advice) != VOLUME_BLOCKED)
        return;
    stream->has_complained = true;
    diag(registry->io, DIAG_ERROR, "volume %s is blocked: %s", stream->volume->info.name,
         advice.text);
}

void takeover_review(struct registry *registry, struct open_stream *stream)
{
    struct member *owner = registry_live_owner(registry, stream);
    const struct roster *roster = &stream->roster;

    leases_set_owner(&stream->volume->leases, &stream->tenant,
                     owner && owner->is_synced ? owner : NULL, roster->state != ROSTER_INHERITED);
    if (!stream->tenant.member) /* the next owner must be asked again */
        stream->drain_asked_id = stream->discard_asked_id = 0;
    if (owner || open_stream_is_changing(stream) || registry->members->is_paused) {
        stream->owner_says = stream->keeper_says = (struct testimony){0};
        stream->has_complained = false;
        return;
    }
    if (roster->state == ROSTER_OPENING) {
        roster_close(registry_change(registry, stream));
        return;
    }
    seal(registry, stream, &roster->owner, &stream->owner_says);
    seal(registry, stream, &roster->keeper, &stream->keeper_says);
    if (has_heir(decide(stream, false)))
        appoint(registry, stream, decide(stream, false));
    else
        complain_if_blocked(registry, stream);
}

void takeover_forget(struct open_stream *stream, const struct member *member)
{
    if (seat_is(&stream->roster.owner, member->name))
        stream->owner_says = (struct testimony){0};
    if (seat_is(&stream->roster.keeper, member->name))
        stream->keeper_says = (struct testimony){0};
}

static enum copy_state judge(const struct roster *roster, const struct seal_report_message *report)
{
    /* An inherited stream takes no more writes, so reaching its seal is the same as being final. */
    bool is_inherited = roster->state == ROSTER_INHERITED;

    if (report->result < 0 || (is_inherited && report->logged_sequence < roster->sealed_sequence))
        return COPY_MISSING;
    if (!is_inherited && !report->is_final)
        return COPY_LOGGED;
    return report->has_gaps ? COPY_GAPPED : COPY_WHOLE;
}

void takeover_take_report(struct registry *registry, struct open_stream *stream,
                          const struct member *member, const struct seal_report_message *report)
{
    const struct roster *roster = &stream->roster;
    bool is_owner = report->replica_id == roster->owner.epoch;
    const struct seat *seat = is_owner ? &roster->owner : &roster->keeper;
    struct testimony *says = is_owner ? &stream->owner_says : &stream->keeper_says;

    if (!says->is_asked || report->replica_id != seat->epoch || !seat_is(seat, member->name))
        return;
    says->facts = (struct copy_facts){judge(roster, report), report->logged_sequence};
    says->has_gaps = report->has_gaps;
    takeover_review(registry, stream);
}

/* Whether a silent seat's node may yet speak without the operator's help. */
static bool is_expected(const struct registry *registry, const struct seat *seat,
                        const struct testimony *says)
{
    const struct member *member = member_at(registry, seat);

    return member && member->has_lease && says->facts.state == COPY_SILENT;
}

static const char *silent_node(const struct open_stream *stream, bool is_giving_up)
{
    const struct roster *roster = &stream->roster;

    return facts_of(&roster->owner, &stream->owner_says, is_giving_up).state == COPY_SILENT
               ? roster->owner.node
               : roster->keeper.node;
}

enum volume_state takeover_state(const struct registry *registry, const struct open_stream *stream,
                                 struct failure *advice)
{
    const struct roster *roster = &stream->roster;
    const struct member *owner = registry_live_owner(registry, stream);

    if (roster->state < ROSTER_ACTIVE ||
        (owner && owner->is_synced && roster->state == ROSTER_ACTIVE))
        return VOLUME_OK;
    if (owner && roster->state == ROSTER_INHERITED) {
        failure_set(advice, "%s is destaging what %s left", owner->name, roster->writer);
        return VOLUME_RECOVERING;
    }
    if (owner || open_stream_is_changing(stream) ||
        is_expected(registry, &roster->owner, &stream->owner_says) ||
        is_expected(registry, &roster->keeper, &stream->keeper_says)) {
        failure_set(advice, "%s is away; its stream is taken over when its lease has run out",
                    roster->owner.node);
        return VOLUME_RECOVERING;
    }
    if (decide(stream, false).decision == DECISION_WAIT)
        failure_set(advice,
                    "the newest writes of %s may be with %s alone; start that node, or run "
                    "`deferctl recover %s` with --log or --discard",
                    roster->writer, silent_node(stream, false), silent_node(stream, false));
    else
        failure_set(advice,
                    "no node has the writes of %s any more; bring its log back, or run `deferctl "
                    "recover %s --discard`",
                    roster->writer, roster->writer);
    return VOLUME_BLOCKED;
}

bool takeover_give_up(struct registry *registry, struct open_stream *stream, const char *node,
                      struct failure *outcome)
{
    struct recovery_plan plan;
    const char *volume = stream->volume->info.name, *writer = stream->roster.writer;

    stream->owner_says.is_given_up |= seat_is(&stream->roster.owner, node);
    stream->keeper_says.is_given_up |= seat_is(&stream->roster.keeper, node);
    plan = decide(stream, true);
    if (plan.decision == DECISION_WAIT)
        return FAIL(outcome,
                    "volume %s: the writes of %s may be with %s; start or discard that too", volume,
                    writer, silent_node(stream, true));
    if (has_heir(plan)) {
        appoint(registry, stream, plan);
        failure_set(outcome, "volume %s: gave up what %s wrote after the last cut in the log of %s",
                    volume, writer, stream->next.owner.node);
        return true;
    }
    failure_set(outcome,
                "volume %s: gave up all that %s had not destaged; no node knows which bytes those "
                "were, so check the whole volume",
                volume, writer);
    diag(registry->io, DIAG_WARNING, "%s", outcome->text);
    registry_abandon(registry, stream);
    registry_note_loss(registry, stream);
    return true;
}
