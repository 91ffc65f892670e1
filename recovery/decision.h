/* Which copy of a stream to recover from, once its owner is gone. A pure function. */
#pragma once

#include "base/util.h"

enum copy_state {
    COPY_SILENT,  /* its node has not reported, and may hold anything */
    COPY_MISSING, /* there is none, or its node has lost it */
    COPY_LOGGED,  /* its node lost its RAM, and has the copy up to a cut */
    COPY_GAPPED,  /* it has every answered write, but lacks the data of some */
    COPY_WHOLE,
};

struct copy_facts {
    enum copy_state state;
    uint64_t sequence; /* of its last cut */
};

enum decision {
    DECISION_WAIT,
    DECISION_USE_OWNER,
    DECISION_USE_KEEPER,
    DECISION_ALL_LOST,
};

struct recovery_plan {
    enum decision decision;
    bool goes_back; /* answered writes after the chosen cut may be lost */
};

struct recovery_plan recovery_decide(struct copy_facts owner, struct copy_facts keeper);
