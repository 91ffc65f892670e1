/*
 * Keeps an authority from serving on a state that is empty or old, and so cannot know what is
 * dirty. After taking a state up it *listens*: it welcomes the clients but grants nothing, until
 * each has agreed or a lease has passed. A client or a store's mark that contradicts the state
 * *disputes* it, then or later, and that stops all service.
 */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/coordinator/stream_table.h"

/* From TRUST_NEW_IMAGE on, they are disputes, the gravest last. The numbers are in the state. */
enum trust_level {
    TRUST_UNCONFIRMED = 0, /* it began empty, and not every client has agreed to it yet */
    TRUST_CONFIRMED = 1,
    /* These two end once every client has agreed. */
    TRUST_NEW_IMAGE = 2, /* the server knew another record for this volume on Ceph */
    TRUST_FOREIGN_TO_CLIENT = 3,
    /* These need the right state, or the operator. */
    TRUST_FOREIGN_TO_STORE = 4,
    TRUST_OLDER_THAN_STORE = 5,
    TRUST_OLDER_THAN_CLIENT = 6,
};

/* The durable part. */
struct trust {
    enum trust_level level;
    char reporter[NAME_BYTES]; /* the client or the volume that has caused the dispute */
    uint64_t other_id;  /* the authority that a witness knew; given up if there is no dispute */
    uint64_t newest_id; /* the highest that a witness has shown */
};

struct state_verifier {
    /* The user's. It runs when service has begun or stopped, and when a save has ended. */
    struct io_task *watcher;

    struct trust trust;
    uint64_t first_id; /* of the state as it was taken up, or accepted */

    struct stream_table *table;
    const bool *has_replica_node;
    const char *place;
    bool is_listening;
    size_t opening_count; /* stores whose mark it has yet to see */
    uint64_t awaited_save;
    struct io_timer deadline;
    struct io_task review;
};

/* Needs a zeroed one. `*has_replica_node`: this server joins too. `place` names the state in
 * messages. */
void state_verifier_init(struct state_verifier *verifier, struct stream_table *table,
                         const bool *has_replica_node, const char *place);

/* The registry has taken a state up. */
void state_verifier_begin(struct state_verifier *verifier, struct trust trust, bool listens);

/* The authority has its mandate, so the clients can be heard from now on. */
void state_verifier_listen(struct state_verifier *verifier);

/* A store is being opened, and its mark may dispute the state. The second call follows when it has
 * been seen, or is given up on. */
void state_verifier_await_store(struct state_verifier *verifier);
void state_verifier_end_store_wait(struct state_verifier *verifier);

/* A member has agreed, or a save has ended. */
void state_verifier_review(struct state_verifier *verifier);

/* `other_id` and `newest_id` are what the witness knows, or 0. */
void state_verifier_dispute(struct state_verifier *verifier, enum trust_level level,
                            const char *reporter, uint64_t other_id, uint64_t newest_id);

/* A client knows another authority in this one's place. `other_id` is 0 if it cannot say which. */
void state_verifier_note_foreign_client(struct state_verifier *verifier, const char *client,
                                        uint64_t other_id, bool is_rejoining);

/* The operator's word. Returns 0, -EBUSY if it should be asked again, or an error. `outcome` says
 * what was done, or why not. */
int state_verifier_accept(struct state_verifier *verifier, struct failure *outcome);

/* Adds the state's health, and for each volume why it is not served, if it is not. */
void state_verifier_report(const struct state_verifier *verifier, struct node_status *status);

static inline bool trust_is_disputed(const struct trust *trust)
{
    return trust->level >= TRUST_NEW_IMAGE;
}
