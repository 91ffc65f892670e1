#include "logging/replica/keeper_selection.h"

enum {
    PROPOSALS_MAX = 2
};

/* When an authority comes back, its nodes rejoin in any order. Until this time, a keeper that seems
 * to be missing may only be late. */
static uint64_t rejoined_ms(const struct keeper_selection *choice)
{
    const struct session *session = choice->context->session;

    return session->is_up ? session->since_ms + choice->context->conf->lease_ms / 4 : IO_NEVER;
}

static uint64_t offer_deadline_ms(const struct keeper_selection *choice)
{
    return choice->proposed_ms + choice->context->conf->lease_ms;
}

struct keeper_link *keeper_selection_best(const struct keeper_selection *choice, uint64_t now_ms)
{
    const struct replica_set *replica_set = choice->replica_set;
    const struct replicator *replicator = choice->replicator;

    /* A heir finds a keeper only where that is cheap: it has all the data, and peers log. */
    if (replica_set->state == REPLICA_SET_PROMOTED &&
        (replica_set->mode.logging != LOGGING_PEER || replicator->stream->logged.gap_count > 0))
        return NULL;
    if (replicator->state == REPLICATOR_CONFIRMED && replicator->keeper->is_available &&
        now_ms < rejoined_ms(choice))
        return replicator->keeper;
    if (replica_set->mode.protection == PROTECTION_NONE)
        return NULL;
    return keeper_links_choose(choice->context->keeper_links, &choice->context->coordinator,
                               replica_set->mode,
                               replicator->replica_id ? replicator->keeper : NULL);
}

void keeper_selection_review(struct keeper_selection *choice, const struct keeper_link *best,
                             bool is_change_pending, uint64_t now_ms)
{
    struct replicator *replicator = choice->replicator;
    bool has_no_offer = replicator->state == REPLICATOR_PROPOSED && replicator->replica_id == 0 &&
                        !is_change_pending && now_ms >= offer_deadline_ms(choice);

    /* A writer stays with a keeper that is leaving, if there is no other, while it destages. */
    if (has_no_offer ||
        (best != replicator->keeper &&
         (best || choice->replica_set->state == REPLICA_SET_PROMOTED || !replicator->replica_id)))
        replicator_detach(replicator);
}

void keeper_selection_propose(struct keeper_selection *choice, struct keeper_link *best)
{
    choice->proposal_count++;
    replicator_propose(choice->replicator, best, choice->replica_set->generation);
}

void keeper_selection_note_saved(struct keeper_selection *choice, uint64_t now_ms)
{
    choice->proposed_ms = now_ms;
}

void keeper_selection_note_write(struct keeper_selection *choice)
{
    choice->proposal_count = 0;
}

bool keeper_selection_has_given_up(const struct keeper_selection *choice)
{
    return choice->replicator->state == REPLICATOR_IDLE && choice->proposal_count >= PROPOSALS_MAX;
}

uint64_t keeper_selection_deadline_ms(const struct keeper_selection *choice, uint64_t now_ms)
{
    uint64_t offer_ms = offer_deadline_ms(choice) > now_ms ? offer_deadline_ms(choice) : IO_NEVER;
    uint64_t deadline_ms =
        rejoined_ms(choice) > now_ms ? min_u64(offer_ms, rejoined_ms(choice)) : offer_ms;

    return deadline_ms == IO_NEVER ? 0 : deadline_ms;
}
