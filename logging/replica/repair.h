/*
 * Repairs the gaps in a heir's copy from a donor's (repair_source.h). The donor is the writer's log
 * under client logging, or the other log after damage.
 *
 * The heir takes only what falls into a gap, so an old log can never undo what has been handed over
 * since. A gap for which the donor has nothing was destaged.
 */
#pragma once

#include "logging/replica/primary.h"

enum repair_state {
    REPAIR_IDLE, /* it has not asked this link's donor */
    REPAIR_RUNNING,
    REPAIR_DONE,
};

/* Ready when zeroed. */
struct repair {
    enum repair_state state;
    struct primary *promoted;
    struct link *link;
    uint64_t damage_count; /* the stream's, when it asked */
};

/* Takes a LINK_REPAIR whose first message has named this heir. */
void repair_attach(struct repair *repair, struct primary *promoted, struct link *link);

/* Before the heir stops. */
void repair_stop(struct repair *repair);
