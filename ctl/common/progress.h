/* Shows the progress of a drain or a recovery, and detects when it has stalled. */
#pragma once

#include "ctl/common/query.h"

enum {
    PROGRESS_EVERY_MS = 250
};

struct progress {
    struct admin_client *admin;
    const char *volume; /* "" for all */
    bool is_on_terminal, has_printed;
    uint64_t started_ms, printed_ms, progress_ms, unblocked_ms;
    /* While a watched store is unhealthy, destage of other volumes does not count as progress. */
    uint64_t stores_healthy_ms;
    uint64_t destaged_bytes, first_destaged_bytes;
    bool has_polled;
};

void progress_begin(struct progress *progress, struct admin_client *admin, const char *volume);

/* Polls the cluster status. Fails after `io_timeout` without progress, or if a volume stays
 * blocked. */
bool progress_poll(struct progress *progress, struct failure *failure);

void progress_end(struct progress *progress);
