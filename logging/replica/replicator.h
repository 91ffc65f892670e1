/*
 * The owner's side of one keeper's copy. The first keeper and every later one go the same way:
 *
 *     PROPOSED   the server names a candidate, which offers an empty copy
 *     FILLING    the owner sends what it has logged, and takes no write
 *     FILLED     a cut follows; once both have it, the owner asks the server to confirm
 *     CONFIRMED  the roster names the keeper, and its acks answer writes
 *
 * Any failure goes back to IDLE. Until the confirmation, the roster names the old keeper, which
 * has every answered write.
 */
#pragma once

#include "cluster/messages/replica_set.h"
#include "logging/replica/checkpointer.h"
#include "logging/replica/keeper_links.h"
#include "logging/stream/stream_sender.h"

enum mirror_state {
    MIRROR_IDLE,
    MIRROR_PROPOSED,
    MIRROR_FILLING,
    MIRROR_FILLED,
    MIRROR_CONFIRMED,
};

struct mirror {
    /* The user's: the state has become IDLE, PROPOSED or CONFIRMED. */
    void (*changed)(struct mirror *mirror);

    enum mirror_state state;
    struct peer *peer;
    uint64_t epoch; /* of the keeper's copy; 0 until it is offered */
    uint64_t acked_sequence, logged_sequence;
    bool is_crowded;

    struct stream *stream;
    struct checkpointer *checkpointer;
    struct mode mode;
    bool keeper_logs;
    struct peer_user user;
    uint64_t older_epoch; /* offers up to this one belong to earlier attempts */
    uint64_t credit_total, credit_used;
    uint64_t told_sequence; /* of the last cut that the keeper was told of */
    struct fill fill;
};

/* The stream's watcher runs whenever the keeper has said something. */
void mirror_init(struct mirror *mirror, struct checkpointer *checkpointer, uint64_t stream_id,
                 struct mode mode, void (*changed)(struct mirror *mirror));

void mirror_propose(struct mirror *mirror, struct peer *peer, uint64_t roster_generation);
void mirror_detach(struct mirror *mirror);

/* Takes the steps from PROPOSED to CONFIRMED that it can. */
void mirror_advance(struct mirror *mirror, const struct roster *roster);

/* Whether the candidate of that roster has logged all that it was sent, so that it may become the
 * keeper. */
bool mirror_is_ready(const struct mirror *mirror, const struct roster *roster);

static inline uint64_t mirror_credit(const struct mirror *mirror)
{
    return mirror->credit_total - mirror->credit_used;
}

/* Each does nothing while the keeper has no use for it. */
void mirror_send(struct mirror *mirror, uint64_t number, const struct record *record);
void mirror_send_cut(struct mirror *mirror);

/* Whether the keeper has yet to catch up with the owner's last logged cut. */
static inline bool mirror_lags(const struct mirror *mirror)
{
    return mirror->state >= MIRROR_FILLED &&
           mirror->logged_sequence < stream_logged_sequence(mirror->stream);
}
