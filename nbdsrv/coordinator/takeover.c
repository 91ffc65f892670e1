#include "nbdsrv/coordinator/takeover.h"

static struct member *member_at(const struct stream_table *table, const struct slot *slot)
{
    return slot->replica_id ? members_find(table->members, slot->node) : NULL;
}

static struct replica_facts facts_of(const struct slot *slot, const struct seal_report *sealed,
                                     bool is_giving_up)
{
    bool is_given_up = is_giving_up && sealed->is_given_up && sealed->facts.state == REPLICA_SILENT;

    return slot->replica_id == 0 || is_given_up ? (struct replica_facts){.state = REPLICA_MISSING}
                                                : sealed->facts;
}

static struct recovery_plan decide(const struct open_stream *stream, bool is_giving_up)
{
    return recovery_decide(
        facts_of(&stream->replica_set.primary, &stream->primary_report, is_giving_up),
        facts_of(&stream->replica_set.keeper, &stream->keeper_report, is_giving_up));
}

static void seal(struct stream_table *table, struct open_stream *stream, const struct slot *slot,
                 struct seal_report *sealed)
{
    struct member *member = member_at(table, slot);

    if (sealed->is_asked || !member || !member->is_synced)
        return;
    sealed->is_asked = true;
    member_send(member, MESSAGE(seal, .stream_id = stream->replica_set.stream_id,
                                .replica_id = slot->replica_id));
}

static void promote(struct stream_table *table, struct open_stream *stream,
                    struct recovery_plan plan)
{
    const struct replica_set *replica_set = &stream->replica_set;
    bool uses_primary = plan.decision == DECISION_USE_PRIMARY;
    const struct slot *promoted = uses_primary ? &replica_set->primary : &replica_set->keeper;
    const struct slot *other = uses_primary ? &replica_set->keeper : &replica_set->primary;
    const struct seal_report *sealed =
        uses_primary ? &stream->primary_report : &stream->keeper_report;
    const struct seal_report *other_report =
        uses_primary ? &stream->keeper_report : &stream->primary_report;
    struct replica_set *next = stream_table_change(table, stream);

    next->epoch = next->generation;
    next->primary = *promoted;
    next->primary_incarnation = member_at(table, promoted)->incarnation;
    next->keeper = next->candidate = (struct slot){0};
    /* Keep the other replica as a repair source. A log that seems lost may reappear, and the
     * promoted replica's log may have undetected damage. */
    if (other->replica_id && (sealed->has_gaps || other_report->facts.state != REPLICA_MISSING))
        next->repair_source = *other;
    if (replica_set->state == REPLICA_SET_ACTIVE)
        next->sealed_sequence = sealed->facts.sequence;
    next->state = REPLICA_SET_PROMOTED;
    stream->primary_report = stream->keeper_report = (struct seal_report){0};
    if (!plan.rolls_back) {
        diag(table->io, DIAG_INFO, "volume %s: %s takes the stream of %s over",
             stream->volume->info.name, promoted->node, replica_set->writer);
        return;
    }
    diag(table->io, DIAG_WARNING,
         "volume %s: every replica of the stream of %s has lost its RAM; it rolls back to the last "
         "checkpoint in the log of %s, and writes acknowledged after that are lost",
         stream->volume->info.name, replica_set->writer, promoted->node);
    stream_table_note_loss(table, stream);
}

static bool plan_promotes(struct recovery_plan plan)
{
    return plan.decision == DECISION_USE_PRIMARY || plan.decision == DECISION_USE_KEEPER;
}

static void complain_if_blocked(struct stream_table *table, struct open_stream *stream)
{
    struct failure advice;

    if (stream->has_warned || takeover_state(table, stream, &advice) != VOLUME_BLOCKED)
        return;
    stream->has_warned = true;
    diag(table->io, DIAG_ERROR, "volume %s is blocked: %s", stream->volume->info.name, advice.text);
}

void takeover_review(struct stream_table *table, struct open_stream *stream)
{
    struct member *primary = stream_table_live_primary(table, stream);
    const struct replica_set *replica_set = &stream->replica_set;

    leases_set_primary(&stream->volume->leases, &stream->holder,
                       primary && primary->is_synced ? primary : NULL,
                       replica_set->state != REPLICA_SET_PROMOTED);
    if (!stream->holder.member) /* the next primary must be asked again */
        stream->drain_asked_id = stream->discard_asked_id = 0;
    if (primary || open_stream_is_changing(stream) || table->members->is_paused) {
        stream->primary_report = stream->keeper_report = (struct seal_report){0};
        stream->has_warned = false;
        return;
    }
    if (replica_set->state == REPLICA_SET_OPENING) {
        replica_set_close(stream_table_change(table, stream));
        return;
    }
    seal(table, stream, &replica_set->primary, &stream->primary_report);
    seal(table, stream, &replica_set->keeper, &stream->keeper_report);
    if (plan_promotes(decide(stream, false)))
        promote(table, stream, decide(stream, false));
    else
        complain_if_blocked(table, stream);
}

void takeover_forget(struct open_stream *stream, const struct member *member)
{
    if (slot_is(&stream->replica_set.primary, member->name))
        stream->primary_report = (struct seal_report){0};
    if (slot_is(&stream->replica_set.keeper, member->name))
        stream->keeper_report = (struct seal_report){0};
}

static enum replica_state judge(const struct replica_set *replica_set,
                                const struct seal_report_message *report)
{
    /* A promoted stream takes no more writes, so a replica that has reached its seal is final. */
    bool is_promoted = replica_set->state == REPLICA_SET_PROMOTED;

    if (report->result < 0 ||
        (is_promoted && report->logged_sequence < replica_set->sealed_sequence))
        return REPLICA_MISSING;
    if (!is_promoted && !report->is_final)
        return REPLICA_LOGGED;
    return report->has_gaps ? REPLICA_GAPPED : REPLICA_WHOLE;
}

void takeover_take_report(struct stream_table *table, struct open_stream *stream,
                          const struct member *member, const struct seal_report_message *report)
{
    const struct replica_set *replica_set = &stream->replica_set;
    bool is_primary = report->replica_id == replica_set->primary.replica_id;
    const struct slot *slot = is_primary ? &replica_set->primary : &replica_set->keeper;
    struct seal_report *sealed = is_primary ? &stream->primary_report : &stream->keeper_report;

    if (!sealed->is_asked || report->replica_id != slot->replica_id || !slot_is(slot, member->name))
        return;
    sealed->facts = (struct replica_facts){judge(replica_set, report), report->logged_sequence};
    sealed->has_gaps = report->has_gaps;
    takeover_review(table, stream);
}

/* Whether the slot's node has not reported yet, but still may without the operator's help. */
static bool is_expected(const struct stream_table *table, const struct slot *slot,
                        const struct seal_report *sealed)
{
    const struct member *member = member_at(table, slot);

    return member && member->has_lease && sealed->facts.state == REPLICA_SILENT;
}

static const char *silent_node(const struct open_stream *stream, bool is_giving_up)
{
    const struct replica_set *replica_set = &stream->replica_set;

    return facts_of(&replica_set->primary, &stream->primary_report, is_giving_up).state ==
                   REPLICA_SILENT
               ? replica_set->primary.node
               : replica_set->keeper.node;
}

enum volume_state takeover_state(const struct stream_table *table, const struct open_stream *stream,
                                 struct failure *advice)
{
    const struct replica_set *replica_set = &stream->replica_set;
    const struct member *primary = stream_table_live_primary(table, stream);

    if (replica_set->state < REPLICA_SET_ACTIVE ||
        (primary && primary->is_synced && replica_set->state == REPLICA_SET_ACTIVE))
        return VOLUME_OK;
    if (primary && replica_set->state == REPLICA_SET_PROMOTED) {
        failure_set(advice, "%s is destaging what %s left", primary->name, replica_set->writer);
        return VOLUME_RECOVERING;
    }
    if (primary || open_stream_is_changing(stream) ||
        is_expected(table, &replica_set->primary, &stream->primary_report) ||
        is_expected(table, &replica_set->keeper, &stream->keeper_report)) {
        failure_set(advice, "%s is away; its stream is taken over when its lease has run out",
                    replica_set->primary.node);
        return VOLUME_RECOVERING;
    }
    if (decide(stream, false).decision == DECISION_WAIT)
        failure_set(advice,
                    "the newest writes of %s may be with %s alone; start that node, or run "
                    "`deferctl recover %s` with --log or --discard",
                    replica_set->writer, silent_node(stream, false), silent_node(stream, false));
    else
        failure_set(advice,
                    "no node has the writes of %s any more; bring its log back, or run `deferctl "
                    "recover %s --discard`",
                    replica_set->writer, replica_set->writer);
    return VOLUME_BLOCKED;
}

bool takeover_give_up(struct stream_table *table, struct open_stream *stream, const char *node,
                      struct failure *outcome)
{
    struct recovery_plan plan;
    const char *volume = stream->volume->info.name, *writer = stream->replica_set.writer;

    stream->primary_report.is_given_up |= slot_is(&stream->replica_set.primary, node);
    stream->keeper_report.is_given_up |= slot_is(&stream->replica_set.keeper, node);
    plan = decide(stream, true);
    if (plan.decision == DECISION_WAIT)
        return FAIL(outcome,
                    "volume %s: the writes of %s may be with %s; start or discard that too", volume,
                    writer, silent_node(stream, true));
    if (plan_promotes(plan)) {
        promote(table, stream, plan);
        failure_set(outcome,
                    "volume %s: gave up what %s wrote after the last checkpoint in the log of %s",
                    volume, writer, stream->next.primary.node);
        return true;
    }
    failure_set(outcome,
                "volume %s: gave up all that %s had not destaged; no node knows which bytes those "
                "were, so check the whole volume",
                volume, writer);
    diag(table->io, DIAG_WARNING, "%s", outcome->text);
    stream_table_abandon(table, stream);
    stream_table_note_loss(table, stream);
    return true;
}
