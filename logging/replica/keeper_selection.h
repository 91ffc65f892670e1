/* Chooses the keeper for one stream: when to stay with one, when to change, and when to give up. */
#pragma once

#include "logging/replica/primary_context.h"
#include "logging/replica/replicator.h"

/* Ready when it has the first three fields, and the rest is zeroed. */
struct keeper_choice {
    const struct owner_context *context;
    const struct roster *roster;
    struct mirror *mirror;

    unsigned proposal_count; /* since the last write */
    uint64_t proposed_ms;    /* when the candidate has heard of the proposal */
};

/* The keeper that the stream should have now, or NULL. */
struct peer *keeper_choice_best(const struct keeper_choice *choice, uint64_t now_ms);

/* Leaves a keeper that is not `best`, and a candidate that has offered no copy within a lease. That
 * lease does not run while the server is saving a change. */
void keeper_choice_review(struct keeper_choice *choice, const struct peer *best,
                          bool is_change_pending, uint64_t now_ms);

/* The caller asks the server for the same. */
void keeper_choice_propose(struct keeper_choice *choice, struct peer *best);

/* The server has saved a change that the owner asked for. */
void keeper_choice_note_saved(struct keeper_choice *choice, uint64_t now_ms);
void keeper_choice_note_write(struct keeper_choice *choice);

/* Whether an empty stream should close. Where keepers are short of room, it could otherwise try
 * them for ever. */
bool keeper_choice_has_given_up(const struct keeper_choice *choice);

/* The next time at which the choice may change by itself, or 0. */
uint64_t keeper_choice_deadline_ms(const struct keeper_choice *choice, uint64_t now_ms);
