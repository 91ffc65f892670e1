/*
 * Lets a volume use its file, device or NBD store only while that is known to be the right store
 * (identity.h). The verifier opens the store in the background, keeps checking that the path still
 * leads to it, and keeps its mark up to date. In any phase but VERIFIER_SERVING, the volume's I/O
 * waits.
 */
#pragma once

#include "nbdsrv/coordinator/changes/store_watch.h"
#include "nbdsrv/state/state_verifier.h"
#include "nbdsrv/store/identity.h"

enum verifier_phase {
    VERIFIER_OPENING,   /* it has not seen the store yet */
    VERIFIER_BLOCKED,   /* the store is missing, away or foreign; it keeps checking */
    VERIFIER_RECORDING, /* the store is accepted, but that is not saved in the state yet */
    VERIFIER_SERVING,
};

struct store_verifier {
    /* Set by the user before store_verifier_start(). */
    struct state_verifier *state;
    struct server_volume *volume;
    struct store_driver *driver;
    struct store_record record;
    int handle;     /* the backing's handle; -1 for none */
    bool has_moved; /* as in `struct store_expectation` */
    /*
     * These are for a volume that `is_unopened`. `found` is called for the first store that can be
     * opened. Unless it refuses the store, it sets `record` and the volume's size, and clears
     * `is_unopened`.
     */
    bool may_create;
    bool (*found)(struct store_verifier *verifier, const struct store_facts *facts,
                  struct failure *failure);
    void *user;
    uint64_t map_term; /* as the state had it at startup */

    enum verifier_phase phase;
    struct health fault;    /* valid while blocked; HEALTH_OK for an NBD store that is away */
    enum store_match match; /* valid while `fault` is HEALTH_FOREIGN */
    struct store_mark mark; /* as last seen */
    uint64_t seen_size;     /* of a file or device, at the last inspection that accepted it */
    bool is_busy, is_accepting, is_settled, was_served, cannot_mark;
    uint64_t job_since_ms, pause_ms, awaited_save, accepted_ms;
    uint64_t begun_inspections, ended_inspections;
    struct store_watch watch;
    struct store_job job;
    struct io_timer timer, opening_deadline;
};

/* Call this after the coordinator has loaded its state. The volume is announced once its store has
 * been inspected, or after one lease period. */
void store_verifier_start(struct store_verifier *verifier);

/* Call this when the state has been saved, or service has begun. */
void store_verifier_review(struct store_verifier *verifier);

/* Requests an inspection of a file or device. Returns the number of the first inspection that
 * begins after this call. The stream table's `watcher` runs after each inspection. */
uint64_t store_verifier_inspect(struct store_verifier *verifier);

static inline bool store_verifier_has_inspected(const struct store_verifier *verifier,
                                                uint64_t number)
{
    return verifier->ended_inspections >= number;
}

/*
 * Accepts whatever is at the volume's `backing` as its store, at the operator's request. Returns 0,
 * -EBUSY if the caller should try again, or another error. `outcome` says what will be done, or why
 * nothing will.
 */
int store_verifier_accept(struct store_verifier *verifier, struct failure *outcome);

/* Call this when the operator has given up a lost state. Accepts the store if it has a mark of that
 * state. */
void store_verifier_accept_former_mark(struct store_verifier *verifier);

/* For a server that is stopping. Holds the store, and ties the change map to it as it is left. Call
 * it until it returns true. */
bool store_verifier_park(struct store_verifier *verifier);

/* Whether this process has served each of these volumes. All must have a store verifier. */
bool store_verifiers_have_served(const struct server_volumes *volumes);
