/*
 * Keeps a coordinator from serving with an empty or outdated state, which cannot tell it what is
 * dirty. After loading a state, the coordinator *listens*: it welcomes the clients but grants
 * nothing, until each has agreed or one lease period has passed. A client or a store's mark that
 * contradicts the state *disputes* it, then or later. A dispute stops all service.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/coordinator/stream_table.h"

/* The levels from TRUST_NEW_IMAGE on are disputes, the most serious last. The values are saved in
 * the state. */
enum trust_level {
    TRUST_UNCONFIRMED = 0, /* it began empty, and not every client has agreed to it yet */
    TRUST_CONFIRMED = 1,
    /* These two end once every client has agreed. */
    TRUST_NEW_IMAGE = 2, /* the server knew another record for this volume on Ceph */
    TRUST_FOREIGN_TO_CLIENT = 3,
    /* These end only with the right state, or when the operator accepts this one. */
    TRUST_FOREIGN_TO_STORE = 4,
    TRUST_OLDER_THAN_STORE = 5,
    TRUST_OLDER_THAN_CLIENT = 6,
};

/* The part of the verifier that is saved in the state. */
struct trust {
    enum trust_level level;
    char reporter[NAME_BYTES]; /* the client or the volume that has caused the dispute */
    /* The coordinator id that a client or store knew; if there is no dispute, the one that the
     * operator gave up. */
    uint64_t other_id;
    uint64_t newest_id; /* the highest id that a client or store has shown */
};

struct state_verifier {
    /* Set by the user. It runs when service has begun or stopped, and when a save has ended. */
    struct io_task *watcher;

    struct trust trust;
    uint64_t first_id; /* the id counter when the state was loaded or accepted */

    struct stream_table *table;
    const bool *has_replica_node;
    const char *place;
    bool is_listening;
    size_t opening_count; /* stores whose mark it has yet to see */
    uint64_t awaited_save;
    struct io_timer deadline;
    struct io_task review;
};

/* `verifier` must be zeroed. If `*has_replica_node`, this server must agree to the state too.
 * `place` names the state in messages. */
void state_verifier_init(struct state_verifier *verifier, struct stream_table *table,
                         const bool *has_replica_node, const char *place);

/* Call this when the stream table has loaded a state. */
void state_verifier_begin(struct state_verifier *verifier, struct trust trust, bool listens);

/* Call this when the coordinator has its leader lease, so that clients can connect. */
void state_verifier_listen(struct state_verifier *verifier);

/* Call the first when a store is being opened, as its mark may dispute the state. Call the second
 * when the store has been inspected, or the wait for it has ended. */
void state_verifier_await_store(struct state_verifier *verifier);
void state_verifier_end_store_wait(struct state_verifier *verifier);

/* Call this when a member has agreed, or a save has ended. */
void state_verifier_review(struct state_verifier *verifier);

/* `other_id` and `newest_id` are what the disputing client or store knows, or 0. */
void state_verifier_dispute(struct state_verifier *verifier, enum trust_level level,
                            const char *reporter, uint64_t other_id, uint64_t newest_id);

/* Call this when a client expects another coordinator. `other_id` is 0 if its id is unknown. */
void state_verifier_note_foreign_client(struct state_verifier *verifier, const char *client,
                                        uint64_t other_id, bool is_rejoining);

/* Accepts the state, at the operator's request. Returns 0, -EBUSY if the caller should try again,
 * or another error. `outcome` says what was done, or why nothing was. */
int state_verifier_accept(struct state_verifier *verifier, struct failure *outcome);

/* Adds the state's health to `status`, and the reason for each volume that is not served. */
void state_verifier_report(const struct state_verifier *verifier, struct node_status *status);

static inline bool trust_is_disputed(const struct trust *trust)
{
    return trust->level >= TRUST_NEW_IMAGE;
}
