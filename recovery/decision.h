/* Decides which replica of a stream to recover from when its primary is gone. A pure function. */
#pragma once

#include "base/util.h"

enum replica_state {
    REPLICA_SILENT,  /* its node has not reported, and may hold anything */
    REPLICA_MISSING, /* there is no replica, or its node has lost it */
    REPLICA_LOGGED,  /* its node lost its RAM, and has the replica up to a checkpoint */
    REPLICA_GAPPED,  /* it has every acknowledged write, but lacks the data of some */
    REPLICA_WHOLE,
};

struct replica_facts {
    enum replica_state state;
    uint64_t sequence; /* of its last checkpoint */
};

enum decision {
    DECISION_WAIT,
    DECISION_USE_PRIMARY,
    DECISION_USE_KEEPER,
    DECISION_ALL_LOST,
};

struct recovery_plan {
    enum decision decision;
    bool rolls_back; /* acknowledged writes after the chosen checkpoint may be lost */
};

struct recovery_plan recovery_decide(struct replica_facts primary, struct replica_facts keeper);
