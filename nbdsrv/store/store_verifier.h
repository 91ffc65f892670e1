/*
 * Lets a volume use its file, device or NBD store only while that is known to be the volume's
 * (identity.h). It opens the store in the background, goes on checking that the path still leads to
 * it, and keeps its mark up to date. In any phase but VERIFIER_SERVING, the volume's I/O waits.
 */
#pragma once

#include "nbdsrv/state/state_verifier.h"
#include "nbdsrv/store/identity.h"

enum verifier_phase {
    VERIFIER_OPENING,   /* it has not seen the store yet */
    VERIFIER_BLOCKED,   /* the store is missing, away or foreign; it looks again and again */
    VERIFIER_RECORDING, /* the store is accepted, and the state does not say so yet */
    VERIFIER_SERVING,
};

struct store_verifier {
    /* The user's, before store_verifier_start(). */
    struct state_verifier *state;
    struct server_volume *volume;
    struct store_driver *driver;
    struct store_record record;
    int handle;     /* that the backing has; -1 for none */
    bool has_moved; /* as in `struct store_expectation` */
    /* For a volume that `is_unopened`. `found` hears of the first store that can be opened. Unless
     * it refuses that, it sets `record` and the volume's size, and ends `is_unopened`. */
    bool may_create;
    bool (*found)(struct store_verifier *verifier, const struct store_facts *facts,
                  struct failure *failure);
    void *user;

    enum verifier_phase phase;
    struct health fault;    /* while it is blocked; ok for an NBD store that is away */
    enum store_match match; /* while that fault is HEALTH_FOREIGN */
    struct store_mark mark; /* as last seen */
    uint64_t seen_size;     /* of a file or device, at the last inspection that accepted it */
    bool is_busy, is_accepting, is_settled, was_served, cannot_mark;
    uint64_t job_since_ms, pause_ms, awaited_save, accepted_ms;
    uint64_t begun_inspections, ended_inspections;
    struct store_job job;
    struct io_timer timer, opening_deadline;
};

/* After the authority has taken its state up. The volume is announced once its store has been seen,
 * or after a lease. */
void store_verifier_start(struct store_verifier *verifier);

/* The state has been saved, or service has begun. */
void store_verifier_review(struct store_verifier *verifier);

/* Has it look at a file or device soon. The registry's `watcher` runs after each inspection.
 * Returns the number of the first that begins after this call. */
uint64_t store_verifier_inspect(struct store_verifier *verifier);

static inline bool store_verifier_has_inspected(const struct store_verifier *verifier,
                                                uint64_t number)
{
    return verifier->ended_inspections >= number;
}

/* The operator says that what is at the volume's `backing` is its store. Returns 0, -EBUSY if it
 * should be asked again, or an error. `outcome` says what will be done, or why not. */
int store_verifier_accept(struct store_verifier *verifier, struct failure *outcome);

/* The operator has given a lost state up. Accepts the store if that state has marked it. */
void store_verifier_accept_former_mark(struct store_verifier *verifier);

/* Whether each of these volumes, which have guards, has been served by this process. */
bool store_verifiers_have_served(const struct server_volumes *volumes);
