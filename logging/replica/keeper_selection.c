#include "logging/replica/keeper_selection.h"

enum {
    PROPOSALS_MAX = 2
};

/* When a coordinator comes back, its nodes rejoin in any order. Until the returned time, a keeper
 * that seems to be missing may only be late. */
static uint64_t rejoined_ms(const struct keeper_selection *selection)
{
    const struct session *session = selection->context->session;

    return session->is_up ? session->since_ms + selection->context->conf->lease_ms / 4 : IO_NEVER;
}

static uint64_t offer_deadline_ms(const struct keeper_selection *selection)
{
    return selection->proposed_ms + selection->context->conf->lease_ms;
}

struct keeper_link *keeper_selection_best(const struct keeper_selection *selection, uint64_t now_ms)
{
    const struct replica_set *replica_set = selection->replica_set;
    const struct replicator *replicator = selection->replicator;

    /* A promoted keeper gets a keeper of its own only where that is cheap: under peer logging, and
     * if it has no gaps. */
    if (replica_set->state == REPLICA_SET_PROMOTED &&
        (replica_set->mode.logging != LOGGING_PEER || replicator->stream->logged.gap_count > 0))
        return NULL;
    if (replicator->state == REPLICATOR_CONFIRMED && replicator->keeper->is_available &&
        now_ms < rejoined_ms(selection))
        return replicator->keeper;
    if (replica_set->mode.protection == PROTECTION_NONE)
        return NULL;
    return keeper_links_choose(selection->context->keeper_links, &selection->context->coordinator,
                               replica_set->mode,
                               replicator->replica_id ? replicator->keeper : NULL);
}

void keeper_selection_review(struct keeper_selection *selection, const struct keeper_link *best,
                             bool is_change_pending, uint64_t now_ms)
{
    struct replicator *replicator = selection->replicator;
    bool has_no_offer = replicator->state == REPLICATOR_PROPOSED && replicator->replica_id == 0 &&
                        !is_change_pending && now_ms >= offer_deadline_ms(selection);

    /* If its keeper is leaving and there is no other, a writer stays with it while it destages. */
    if (has_no_offer || (best != replicator->keeper &&
                         (best || selection->replica_set->state == REPLICA_SET_PROMOTED ||
                          !replicator->replica_id)))
        replicator_detach(replicator);
}

void keeper_selection_propose(struct keeper_selection *selection, struct keeper_link *best)
{
    selection->proposal_count++;
    replicator_propose(selection->replicator, best, selection->replica_set->generation);
}

void keeper_selection_note_saved(struct keeper_selection *selection, uint64_t now_ms)
{
    selection->proposed_ms = now_ms;
}

void keeper_selection_note_write(struct keeper_selection *selection)
{
    selection->proposal_count = 0;
}

bool keeper_selection_has_given_up(const struct keeper_selection *selection)
{
    return selection->replicator->state == REPLICATOR_IDLE &&
           selection->proposal_count >= PROPOSALS_MAX;
}

uint64_t keeper_selection_deadline_ms(const struct keeper_selection *selection, uint64_t now_ms)
{
    uint64_t offer_ms =
        offer_deadline_ms(selection) > now_ms ? offer_deadline_ms(selection) : IO_NEVER;
    uint64_t deadline_ms =
        rejoined_ms(selection) > now_ms ? min_u64(offer_ms, rejoined_ms(selection)) : offer_ms;

    return deadline_ms == IO_NEVER ? 0 : deadline_ms;
}
