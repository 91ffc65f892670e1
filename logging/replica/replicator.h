/*
 * The primary's side of replication to one keeper. The first keeper and every later one go through
 * the same states:
 *
 *     PROPOSED   the server names a candidate, which offers an empty replica
 *     RESYNCING  the primary sends what it has logged, and takes no writes
 *     RESYNCED   a checkpoint follows; when both have it, the primary asks the server to confirm
 *     CONFIRMED  the replica set names the keeper, and its ACKs let writes be acknowledged
 *
 * Any failure returns to IDLE. Until the confirmation, the replica set names the old keeper, which
 * has every acknowledged write.
 */
#pragma once

#include "cluster/messages/replica_set.h"
#include "logging/replica/checkpointer.h"
#include "logging/replica/keeper_links.h"
#include "logging/stream/stream_sender.h"

enum replicator_state {
    REPLICATOR_IDLE,
    REPLICATOR_PROPOSED,
    REPLICATOR_RESYNCING,
    REPLICATOR_RESYNCED,
    REPLICATOR_CONFIRMED,
};

struct replicator {
    /* Set by the user. Called when the state has become IDLE, PROPOSED or CONFIRMED. */
    void (*changed)(struct replicator *replicator);

    enum replicator_state state;
    struct keeper_link *keeper;
    uint64_t replica_id; /* of the keeper's replica; 0 until it is offered */
    uint64_t acked_sequence, logged_sequence;
    bool is_crowded;

    struct stream *stream;
    struct checkpointer *checkpointer;
    struct mode mode;
    bool keeper_logs;
    struct keeper_link_user user;
    uint64_t older_id; /* offers up to this one belong to earlier attempts */
    uint64_t credit_total, credit_used;
    uint64_t told_sequence; /* of the last checkpoint that was sent to the keeper */
    struct stream_sender sender;
};

/* The stream's watcher runs whenever a message from the keeper has arrived. */
void replicator_init(struct replicator *replicator, struct checkpointer *checkpointer,
                     uint64_t stream_id, struct mode mode,
                     void (*changed)(struct replicator *replicator));

void replicator_propose(struct replicator *replicator, struct keeper_link *keeper,
                        uint64_t replica_set_generation);
void replicator_detach(struct replicator *replicator);

/* Advances from PROPOSED towards CONFIRMED as far as it can. */
void replicator_advance(struct replicator *replicator, const struct replica_set *replica_set);

/* Whether the replica set's candidate has logged all that it was sent, so that it may become the
 * keeper. */
bool replicator_is_ready(const struct replicator *replicator,
                         const struct replica_set *replica_set);

static inline uint64_t replicator_credit(const struct replicator *replicator)
{
    return replicator->credit_total - replicator->credit_used;
}

/* These send nothing until the keeper is in a state to use it. */
void replicator_send(struct replicator *replicator, uint64_t number, const struct record *record);
void replicator_send_checkpoint(struct replicator *replicator);

/* Whether the keeper has yet to catch up with the primary's last logged checkpoint. */
static inline bool replicator_lags(const struct replicator *replicator)
{
    return replicator->state >= REPLICATOR_RESYNCED &&
           replicator->logged_sequence < stream_logged_sequence(replicator->stream);
}
