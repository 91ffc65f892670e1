/*
 * Repairs the gaps in a heir's copy from a donor's (repair_source.h). The donor is the writer's log
 * under client logging, or the other log after damage.
 *
 * The heir takes only what falls into a gap, so an old log can never undo what has been handed over
 * since. A gap for which the donor has nothing was destaged.
 */
#pragma once

#include "logging/replica/primary.h"

enum supply_state {
    SUPPLY_IDLE, /* it has not asked this link's donor */
    SUPPLY_RUNNING,
    SUPPLY_DONE,
};

/* Ready when zeroed. */
struct supply {
    enum supply_state state;
    struct owner *heir;
    struct link *link;
    uint64_t damage_count; /* the stream's, when it asked */
};

/* Takes a LINK_SUPPLY whose first message has named this heir. */
void supply_attach(struct supply *supply, struct owner *heir, struct link *link);

/* Before the heir stops. */
void supply_stop(struct supply *supply);
