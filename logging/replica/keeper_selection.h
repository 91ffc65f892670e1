/* Chooses the keeper for one stream: when to stay with one, when to change, and when to give up. */
#pragma once

#include "logging/replica/primary_context.h"
#include "logging/replica/replicator.h"

/* To initialise it, set the first three fields and zero the rest. */
struct keeper_selection {
    const struct primary_context *context;
    const struct replica_set *replica_set;
    struct replicator *replicator;

    unsigned proposal_count; /* since the last write */
    uint64_t proposed_ms;    /* when the candidate was told of the proposal */
};

/* The keeper that the stream should have now, or NULL. */
struct keeper_link *keeper_selection_best(const struct keeper_selection *selection,
                                          uint64_t now_ms);

/* Detaches from a keeper that is not `best`, and from a candidate that has offered no replica
 * within one lease period. That timeout does not run while the server is saving a change. */
void keeper_selection_review(struct keeper_selection *selection, const struct keeper_link *best,
                             bool is_change_pending, uint64_t now_ms);

/* Proposes `best` as the keeper. The caller must send the same proposal to the server. */
void keeper_selection_propose(struct keeper_selection *selection, struct keeper_link *best);

/* The server has saved a change that the primary asked for. */
void keeper_selection_note_saved(struct keeper_selection *selection, uint64_t now_ms);
void keeper_selection_note_write(struct keeper_selection *selection);

/* Whether an empty stream should close because its proposals have failed. If keepers are short of
 * room, it could otherwise retry them for ever. */
bool keeper_selection_has_given_up(const struct keeper_selection *selection);

/* The next time at which the choice may change by itself, or 0. */
uint64_t keeper_selection_deadline_ms(const struct keeper_selection *selection, uint64_t now_ms);
