/*
 * Repairs the gaps in a promoted keeper's replica with data from a repair source (repair_source.h).
 * The source is the writer's log under client logging, or the other log after damage.
 *
 * The promoted keeper takes only data that falls into a gap, so an old log can never overwrite a
 * range that has been handed over since. If the source has no data for a gap, that data was
 * destaged.
 */
#pragma once

#include "logging/replica/primary.h"

enum repair_state {
    REPAIR_IDLE, /* no request has been sent on this link */
    REPAIR_RUNNING,
    REPAIR_DONE,
};

/* Ready when zeroed. */
struct repair {
    enum repair_state state;
    struct primary *promoted;
    struct link *link;
    uint64_t damage_count; /* the stream's `damage_count` at the time of the request */
};

/* Takes a LINK_REPAIR whose first message named this promoted keeper. */
void repair_attach(struct repair *repair, struct primary *promoted, struct link *link);

/* Call before the promoted keeper stops. */
void repair_stop(struct repair *repair);
