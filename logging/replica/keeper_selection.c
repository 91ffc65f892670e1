#include "logging/replica/keeper_selection.h"

enum {
    PROPOSALS_MAX = 2
};

/* When an authority comes back, its nodes rejoin in any order. Until this time, a keeper that seems
 * to be missing may only be late. */
static uint64_t rejoined_ms(const struct keeper_choice *choice)
{
    const struct session *session = choice->context->session;

    return session->is_up ? session->since_ms + choice->context->conf->lease_ms / 4 : IO_NEVER;
}

static uint64_t offer_deadline_ms(const struct keeper_choice *choice)
{
    return choice->proposed_ms + choice->context->conf->lease_ms;
}

struct peer *keeper_choice_best(const struct keeper_choice *choice, uint64_t now_ms)
{
    const struct roster *roster = choice->roster;
    const struct mirror *mirror = choice->mirror;

    /* A heir finds a keeper only where that is cheap: it has all the data, and peers log. */
    if (roster->state == ROSTER_INHERITED &&
        (roster->mode.logging != LOGGING_PEER || mirror->stream->logged.gap_count > 0))
        return NULL;
    if (mirror->state == MIRROR_CONFIRMED && mirror->peer->is_available &&
        now_ms < rejoined_ms(choice))
        return mirror->peer;
    if (roster->mode.protection == PROTECTION_NONE)
        return NULL;
    return peers_choose(choice->context->peers, &choice->context->authority, roster->mode,
                        mirror->epoch ? mirror->peer : NULL);
}

void keeper_choice_review(struct keeper_choice *choice, const struct peer *best,
                          bool is_change_pending, uint64_t now_ms)
{
    struct mirror *mirror = choice->mirror;
    bool has_no_offer = mirror->state == MIRROR_PROPOSED && mirror->epoch == 0 &&
                        !is_change_pending && now_ms >= offer_deadline_ms(choice);

    /* A writer stays with a keeper that is leaving, if there is no other, while it destages. */
    if (has_no_offer || (best != mirror->peer &&
                         (best || choice->roster->state == ROSTER_INHERITED || !mirror->epoch)))
        mirror_detach(mirror);
}

void keeper_choice_propose(struct keeper_choice *choice, struct peer *best)
{
    choice->proposal_count++;
    mirror_propose(choice->mirror, best, choice->roster->generation);
}

void keeper_choice_note_saved(struct keeper_choice *choice, uint64_t now_ms)
{
    choice->proposed_ms = now_ms;
}

void keeper_choice_note_write(struct keeper_choice *choice)
{
    choice->proposal_count = 0;
}

bool keeper_choice_has_given_up(const struct keeper_choice *choice)
{
    return choice->mirror->state == MIRROR_IDLE && choice->proposal_count >= PROPOSALS_MAX;
}

uint64_t keeper_choice_deadline_ms(const struct keeper_choice *choice, uint64_t now_ms)
{
    uint64_t offer_ms = offer_deadline_ms(choice) > now_ms ? offer_deadline_ms(choice) : IO_NEVER;
    uint64_t deadline_ms =
        rejoined_ms(choice) > now_ms ? min_u64(offer_ms, rejoined_ms(choice)) : offer_ms;

    return deadline_ms == IO_NEVER ? 0 : deadline_ms;
}
